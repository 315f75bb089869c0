"""A set of spectra, and bringing it onto an image's bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.errors import FileFormatError, warn

# By their spellings in lower case: the size of each in its base unit.
_NOT_LENGTHS = {
    **dict.fromkeys(("1/cm", "cm-1", "cm^-1", "cm⁻¹", "wavenumber"), (1, "1/cm")),
    "ev": (1, "eV"),
    "kev": (1e3, "eV"),
}


@dataclass(frozen=True, eq=False)
class Spectra:
    """A set of spectra sampled at the same bands.

    Attributes
    ----------
    values
        Shape (spectra, bands), float64.
    names
        One for each spectrum.
    wavelengths
        One for each band; None if the file has none.
    wavelength_unit
        The unit of `wavelengths`, where it is stated.
    """

    values: np.ndarray
    names: tuple[str, ...]
    wavelengths: tuple[float, ...] | None = None
    wavelength_unit: str | None = None


def fill_gaps(spectra: Spectra, path: Path) -> Spectra:
    values, known = spectra.values.copy(), np.isfinite(spectra.values)
    positions = np.arange(values.shape[1], dtype=float)
    if spectra.wavelengths is not None:
        positions = np.array(spectra.wavelengths)
        signed = str(spectra.wavelength_unit).lower() in _NOT_LENGTHS
        if not (positions > (-np.inf if signed else 0)).all():
            raise FileFormatError(f"In {path}, a wavelength is missing or not positive: mend it.")
    if known.all():
        return spectra
    order = np.argsort(positions)
    for name, row, present in zip(spectra.names, values, known, strict=True):
        if not present.any():
            raise FileFormatError(f"In {path}, {name!r} has no values: remove it.")
        kept = order[present[order]]
        row[~present] = np.interp(positions[~present], positions[kept], row[kept], left=0, right=0)
    warn(
        path,
        f"{np.count_nonzero(~known)} values are missing: they were interpolated within a "
        "spectrum, and taken as 0 beyond its ends.",
    )
    return replace(spectra, values=values)


def _in_one_unit(
    spectra: Spectra, wavelengths: Sequence[float], unit: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The positions of the spectra's bands and of the image's, and their unit."""
    own, own_unit = spectra.wavelengths or (), units.symbol(spectra.wavelength_unit)
    unit = units.symbol(unit)
    # A Raman shift or an energy loss is no wavelength, and compares only with its like.
    if unit and unit.lower() in _NOT_LENGTHS:
        size, base = _NOT_LENGTHS[unit.lower()]
        own_size, own_base = _NOT_LENGTHS.get((own_unit or unit).lower(), (1, None))
        # ENVI's wavenumbers are those of the light itself, so bare numbers are wavelengths.
        if own_base == base and (own_unit or unit.lower() != "wavenumber"):
            return np.multiply(own, own_size / size), np.asarray(wavelengths, float), unit
    return units.nanometres(own, own_unit), units.nanometres(wavelengths, unit), "nm"


def resample(
    spectra: Spectra, wavelengths: Sequence[float], unit: str | None, path: Path
) -> Spectra:
    own, wanted, common = _in_one_unit(spectra, wavelengths, unit)
    values = spectra.values
    # Overlapping detectors repeat wavelengths, which interpolation would merge.
    if own.shape != wanted.shape or not np.allclose(own, wanted, rtol=1e-6):
        order = np.argsort(own, kind="stable")
        own = own[order]
        slack = np.median(np.diff(own)) / 2 if len(own) > 1 else 0
        outside = np.count_nonzero((wanted < own[0] - slack) | (wanted > own[-1] + slack))
        ranges = (
            f"the spectra span {own[0]:g} to {own[-1]:g} {common} "
            f"and the image {wanted.min():g} to {wanted.max():g} {common}"
        )
        if 2 * outside > len(wanted):
            raise FileFormatError(f"{path} does not cover the image: {ranges}. Check the units.")
        if outside:
            warn(path, f"{ranges}, so {outside} channels took the value at the nearest end.")
        values = np.array([np.interp(wanted, own, row[order]) for row in values])
    return Spectra(values, spectra.names, tuple(map(float, wavelengths)), units.symbol(unit))
