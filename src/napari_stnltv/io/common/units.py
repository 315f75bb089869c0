"""The many spellings of units of length."""

from collections.abc import Sequence

import numpy as np

# Symbol, as OME-XML has it: size in nanometres, and name, as OME-Zarr has it.
_LENGTHS = {
    "Å": (0.1, "angstrom"),
    "nm": (1.0, "nanometer"),
    "µm": (1e3, "micrometer"),
    "mm": (1e6, "millimeter"),
    "cm": (1e7, "centimeter"),
    "in": (2.54e7, "inch"),
    "ft": (3.048e8, "foot"),
    "m": (1e9, "meter"),
    "km": (1e12, "kilometer"),
}
_SPELLINGS = {
    **{symbol.lower(): symbol for symbol in _LENGTHS},
    **{
        spelling + plural: symbol
        for symbol, (_, name) in _LENGTHS.items()
        for spelling in (name, name.replace("meter", "metre"))
        for plural in ("", "s")
    },
    # The Greek letter is not the micro sign, and ImageJ writes the sign as an escape.
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "microns"), "µm"),
    "feet": "ft",
    "degrees": "degree",
}


def symbol(unit: str | None) -> str | None:
    """Return the usual symbol of a unit, the text itself if unknown, or None if it says nothing."""
    key = (unit or "").strip().lower()
    if key in ("", "unknown", "<unspecified>", "pixel", "pixels"):
        return None
    return _SPELLINGS.get(key, unit)


def name(unit: str | None) -> str | None:
    """Return the spelled-out name of a unit of length, or None for anything else."""
    entry = _LENGTHS.get(symbol(unit) or "")
    return entry[1] if entry else None


def convert(value: float, unit: str | None, to: str | None) -> float:
    """Convert a length; it is left alone unless both units are lengths."""
    source, target = (_LENGTHS.get(symbol(each) or "") for each in (unit, to))
    return value * source[0] / target[0] if source and target and source != target else value


def nanometres(wavelengths: Sequence[float] | np.ndarray, unit: str | None) -> np.ndarray:
    """Convert wavelengths to nm. Without a unit, values under 100 can only be µm."""
    values = np.asarray(wavelengths, dtype=float)
    unit = symbol(unit) or ("µm" if np.nanmax(values) < 100 else "nm")
    if unit.lower() == "wavenumber":
        return 1e7 / values
    if unit not in _LENGTHS:
        raise ValueError(f"Cannot compare wavelengths in {unit!r}: give them in nm or µm.")
    return values * _LENGTHS[unit][0]


def envi_name(unit: str | None) -> str | None:
    """Spell a unit as ENVI and GDAL do."""
    spelled = name(unit)
    if spelled is None:
        return unit
    return {"foot": "Feet", "inch": "Inches"}.get(spelled, spelled.capitalize() + "s")
