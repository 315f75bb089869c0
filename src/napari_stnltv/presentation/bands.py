"""A spectral axis in words: what it measures, and its values without false precision."""

import re

from napari_stnltv import units

_QUANTITIES = {
    "Energy": r"[mkM]?eV",
    "Wavenumber": r"1 ?/ ?cm|cm ?(\^?-1|⁻¹)|wavenumbers?",
    "Frequency": r"[kMGT]?Hz",
}
# With its exponent, but not a part of a dotted code such as a version.
_LONG_NUMBER = re.compile(r"(?<![\d.])\d+\.\d{5,}(e[-+]\d+)?(?!\.?\d)")


def quantity(unit: str | None) -> str:
    """What an axis in this unit measures. Files keep all kinds where they keep wavelengths."""
    if not unit or units.name(unit):
        return "Wavelength"
    if units.seconds(1, unit) is not None:
        return "Time"
    known = (name for name, form in _QUANTITIES.items() if re.fullmatch(form, unit, re.I))
    return next(known, "Band position")


def rounded(text: str) -> str:
    """`text` with each number of many decimals cut to six digits, or to one decimal if large."""

    def shorter(found: re.Match[str]) -> str:
        value = float(found[0])
        return f"{value:.6g}" if value < 1e5 else f"{value:.1f}"

    return _LONG_NUMBER.sub(shorter, text)
