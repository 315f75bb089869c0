"""The many spellings of units of length and time."""

from collections.abc import Sequence

import numpy as np

_PREFIXES = {
    "Y": (24, "yotta"),
    "Z": (21, "zetta"),
    "E": (18, "exa"),
    "P": (15, "peta"),
    "T": (12, "tera"),
    "G": (9, "giga"),
    "M": (6, "mega"),
    "k": (3, "kilo"),
    "h": (2, "hecto"),
    "da": (1, "deca"),
    "": (0, ""),
    "d": (-1, "deci"),
    "c": (-2, "centi"),
    "m": (-3, "milli"),
    "µ": (-6, "micro"),
    "n": (-9, "nano"),
    "p": (-12, "pico"),
    "f": (-15, "femto"),
    "a": (-18, "atto"),
    "z": (-21, "zepto"),
    "y": (-24, "yocto"),
}
# Symbol, as OME-XML has it: size in nanometres or seconds, and name, as OME-Zarr has it.
_LENGTHS = {
    **{f"{p}m": (10.0 ** (power + 9), f"{word}meter") for p, (power, word) in _PREFIXES.items()},
    "Å": (0.1, "angstrom"),
    "thou": (2.54e4, "thou"),
    "pt": (2.54e7 / 72, "point"),
    "li": (2.54e7 / 12, "line"),
    "in": (2.54e7, "inch"),
    "ft": (3.048e8, "foot"),
    "yd": (9.144e8, "yard"),
    "mi": (1.609344e12, "mile"),
    "ua": (1.495978707e20, "astronomical unit"),
    "ly": (9.4607304725808e24, "light year"),
    "pc": (3.0856775814913674e25, "parsec"),
}
_TIMES = {
    **{f"{p}s": (10.0**power, f"{word}second") for p, (power, word) in _PREFIXES.items()},
    "min": (60.0, "minute"),
    "h": (3600.0, "hour"),
    "d": (86400.0, "day"),
}
NOT_IN_OME_ZARR = ("dam", "thou", "pt", "li", "ua", "ly")
_SPELLINGS = {
    # Where only the case tells two symbols apart, the later and smaller is the one meant.
    **{symbol.lower(): symbol for symbol in (*_LENGTHS, *_TIMES)},
    **{
        spelling + plural: symbol
        for symbol, (_, name) in (_LENGTHS | _TIMES).items()
        for spelling in (name, name.replace("meter", "metre"))
        for plural in ("", "s")
    },
    # The Greek letter is not the micro sign, and ImageJ writes the sign as an escape.
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "microns"), "µm"),
    **dict.fromkeys(("us", "μs", "\\u00b5s", "usec", "µsec", "\\u00b5sec"), "µs"),
    **dict.fromkeys(("\\u00c5", "\\u212b", "ångström"), "Å"),
    **dict.fromkeys(("sec", "secs", "sec."), "s"),
    **dict.fromkeys(("hr", "hrs"), "h"),
    "msec": "ms",
    "nsec": "ns",
    "mins": "min",
    "feet": "ft",
    "inches": "in",
    "degrees": "degree",
}


def symbol(unit: str | None) -> str | None:
    """Return the usual symbol of a unit, the text itself if unknown, or None if it says nothing."""
    if unit in _LENGTHS or unit in _TIMES:
        return unit
    key = (unit or "").strip().lower()
    if key in ("", "unknown", "<unspecified>", "<undefined>", "pixel", "pixels", "reference frame"):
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


def seconds(value: float, unit: str | None) -> float | None:
    """Convert a time; None if `unit` is no unit of time."""
    entry = _TIMES.get(symbol(unit) or "")
    return value * entry[0] if entry else None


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
