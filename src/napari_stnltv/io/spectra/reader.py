"""Reference spectra for unmixing."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.errors import FileFormatError, existing, parsing, warn
from napari_stnltv.io.formats import envi
from napari_stnltv.io.formats.matlab import MatFile, is_wavelength_name
from napari_stnltv.io.spectra.bands import Spectra, fill_gaps, resample
from napari_stnltv.io.spectra.table import Table, read_table

_UNIT = re.compile(
    r"(?<![a-z])(nm|[µμu]m|(?:nano|micro)met(?:er|re)s?|microns?|k?ev|1/cm|cm\^?-1|cm⁻¹)(?![a-z])",
    re.I,
)
_SHIFT = re.compile(r"wave.?num|raman.?shift", re.I)
_WAVELENGTH = re.compile(
    rf"wave.?len|{_SHIFT.pattern}|^\W*energy.*ev\W*$"
    r"|^\W*(lambda|λ|wl|wvl|nm|[µμu]m)[\W_]*(nm|[µμu]m)?\W*$",
    re.I,
)
_BAND = re.compile(r"(band|channel|index|ch)s?( ?(no\.?|number|#))?", re.I)
_WIDTH = re.compile(r"fwhm\b.*", re.I)
_NAME = re.compile(r"(name|spectrum|spectra|material|dye|endmember|class|sample|label)?s?", re.I)


def read_spectra(
    path: str | os.PathLike[str],
    *,
    wavelengths: Sequence[float] | None = None,
    wavelength_unit: str | None = None,
    channels: int | None = None,
    variable: str | None = None,
) -> Spectra:
    """Read spectra, and fit them to an image's channels.

    Parameters
    ----------
    path
        An ENVI spectral library, a CSV, TSV or TXT table in either orientation, or a matrix in a
        .npy or .mat file.
    wavelengths, wavelength_unit
        Those of the image. If the file has wavelengths too, the spectra are interpolated linearly
        at these. Without a unit, values under 100 are µm and others nm.
    channels
        The image's number of channels. It tells which way round a bare matrix is, and the
        spectra must end up with this many bands.
    variable
        The variable of a .mat file that has several candidates.

    Returns
    -------
    Spectra

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous, or the spectra do not fit the image.

    Warns
    -----
    FileWarning
        For whatever had to be assumed or filled in.
    """
    path = existing(path)
    if wavelengths is not None:
        if channels not in (None, len(wavelengths)):
            raise ValueError(f"There are {len(wavelengths)} wavelengths for {channels} channels.")
        channels = len(wavelengths)
    with parsing(path, "spectra"):
        spectra = fill_gaps(_load(path, channels, variable), path)
    if wavelengths is not None and spectra.wavelengths is not None:
        spectra = resample(spectra, wavelengths, wavelength_unit, path)
    count, bands = spectra.values.shape
    if channels not in (None, bands):
        lacking = "the file" if spectra.wavelengths is None else "the image"
        raise FileFormatError(
            f"{path} holds {count} spectra of {bands} bands, but the image has {channels} "
            f"channels, and {lacking} has no wavelengths to resample by. Add wavelengths, or give "
            "one value for each channel."
        )
    return spectra


def _load(path: Path, channels: int | None, variable: str | None) -> Spectra:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return _from_matlab(path, channels, variable)
    if variable is not None:
        raise FileFormatError(f"variable does not apply to {path.name}: omit it.")
    if suffix in (".csv", ".tsv", ".txt"):
        return _from_table(read_table(path), channels, path)
    if suffix == ".npy":
        return _named(_orient(np.load(path, allow_pickle=False), channels, path))
    if suffix == ".sli" or envi.header_for(path) is not None:
        library = envi.read_library(path)
        values = np.where(library.data == library.nodata, np.nan, library.data)
        return _named(values, library.extra["names"], library.wavelengths, library.wavelength_unit)
    raise FileFormatError(
        f"{path} is of no known format for spectra: use .csv, .tsv, .txt, .npy, .mat "
        "or an ENVI library (.sli with its .hdr)."
    )


def _named(
    values: np.ndarray,
    names: Sequence[str] | None = None,
    wavelengths: Sequence[float] | np.ndarray | None = None,
    unit: str | None = None,
) -> Spectra:
    names = [name or f"spectrum {i}" for i, name in enumerate(names or [""] * len(values), 1)]
    positions = None if wavelengths is None else tuple(map(float, wavelengths))
    return Spectra(np.array(values, dtype=float, order="C"), tuple(names), positions, unit)


def _rows_are_spectra(
    shape: tuple[int, ...], channels: int | None, path: Path, hint: bool | None = None
) -> bool:
    rows, columns = shape
    if rows != columns and channels in shape:
        return columns == channels
    if hint is not None:
        return hint
    if rows == columns > 1:
        warn(path, "the matrix is square, so each row was taken as a spectrum.")
    # Unmixing needs at least as many bands as spectra.
    return rows <= columns


def _orient(matrix: np.ndarray, channels: int | None, path: Path) -> np.ndarray:
    matrix = np.atleast_2d(matrix)
    if matrix.ndim != 2 or matrix.size == 0 or matrix.dtype.kind not in "buif":
        raise FileFormatError(
            f"{path} holds {matrix.dtype} of shape {matrix.shape}: spectra are a real matrix."
        )
    return matrix if _rows_are_spectra(matrix.shape, channels, path) else matrix.T


def _from_matlab(path: Path, channels: int | None, variable: str | None) -> Spectra:
    file = MatFile(path)
    shapes = {n: s for n, s in file.shapes.items() if len(s) == 2 and not is_wavelength_name(n)}
    matrices = [n for n, s in shapes.items() if min(s) > 1]
    matrices = matrices or [n for n, s in shapes.items() if max(s) > 1]
    fitting = [name for name in matrices if channels in shapes[name]]
    matrix = file.load(file.choose(fitting or matrices, variable, "the spectra"))
    bands = next((size for size in matrix.shape if file.wavelengths(size)), channels)
    values = _orient(matrix, bands, path)
    return _named(values, file.names(len(values)), file.wavelengths(values.shape[1]))


def _from_table(table: Table, channels: int | None, path: Path) -> Spectra:
    values, across, down = table.values, table.column_labels, table.row_labels
    # Each way round: the matrix with a spectrum in each row, their names, and the bands' labels.
    views = [(values.T, across, down), (values, down, across)]
    for matrix, names, labels in views:
        if labels and (found := _labelled_wavelengths(labels)):
            return _named(matrix, names, *found)
    # A line of the table may be wavelengths, unless the bands already have labels.
    lines = [(m, n, n[0] if n else None) for m, n, labels in views if len(m) > 1 and not labels]
    for matrix, names, _ in lines:
        if names and (spectra := _by_headings(matrix, names, path)):
            return spectra
    # An empty corner may head wavelengths, beside spectra that are named by numbers.
    for matrix, _, _ in lines if not (across or down) and np.isnan(values[0, 0]) else ():
        if _starts_with_wavelengths(matrix[:, 1:], expected=False):
            return _named(matrix[1:, 1:], [f"{n:g}" for n in matrix[1:, 0]], matrix[0, 1:])
    for matrix, names, label in lines:
        expected = label is not None and bool(_NAME.fullmatch(label))
        if _starts_with_wavelengths(matrix, expected):
            if not expected:
                span = f"{matrix[0, 0]:g} to {matrix[0, -1]:g}"
                warn(path, f"the values from {span} were taken as wavelengths, not as a spectrum.")
            return _named(matrix[1:], names and names[1:], matrix[0], _unit_in(label or ""))
        if expected and np.array_equal(matrix[0] - matrix[0, 0], np.arange(matrix.shape[1])):
            return _named(matrix[1:], names and names[1:])

    hint = None
    # Labels on both sides of an empty corner do not say which of them are the spectra.
    if table.corner or bool(across) != bool(down):
        hint = bool(down) and not _BAND.fullmatch(table.corner)
    matrix, names, _ = views[_rows_are_spectra(values.shape, channels, path, hint)]
    return _named(matrix, names)


def _by_headings(matrix: np.ndarray, names: Sequence[str], path: Path) -> Spectra | None:
    """Set apart the rows headed as wavelengths, band numbers or widths, if there are any."""
    marked = [i for i, name in enumerate(names) if _WAVELENGTH.search(name)]
    others = [i for i, name in enumerate(names) if _BAND.fullmatch(name) or _WIDTH.fullmatch(name)]
    kept = [i for i in range(len(names)) if i not in marked + others]
    if len(kept) in (0, len(names)):
        return None
    if any(not np.array_equal(matrix[i], matrix[marked[0]], equal_nan=True) for i in marked):
        raise FileFormatError(
            f"{path} has several differing lists of wavelengths: put the spectra on one."
        )
    found = (matrix[marked[0]], _unit_in(names[marked[0]])) if marked else (None, None)
    return _named(matrix[kept], [names[i] for i in kept], *found)


def _unit_in(label: str) -> str | None:
    found = _UNIT.search(label)
    return units.symbol(found[0]) if found else "1/cm" if _SHIFT.search(label) else None


def _labelled_wavelengths(labels: Sequence[str]) -> tuple[list[float], str | None] | None:
    """Read labels such as "450 nm"."""
    named = {_unit_in(label) for label in labels}
    if len(named) > 1 or None in named:
        return None
    try:
        return [float(_UNIT.sub("", label).replace(",", ".")) for label in labels], named.pop()
    except ValueError:
        return None


def _starts_with_wavelengths(matrix: np.ndarray, expected: bool) -> bool:
    """Judge a first row not labelled as wavelengths; `expected` if its label names no spectrum."""
    values = matrix[0][np.isfinite(matrix[0])]
    steps = np.diff(values)
    if len(values) < 3 - expected or not ((steps > 0).all() or (steps < 0).all()):
        return False
    low, high = values.min(), values.max()
    in_nm = low >= 200 and high <= 25_000
    in_um = low >= 0.2 and high <= 25 and not (values == values.round()).all()
    if expected:
        return in_nm or in_um
    # A spectrum may rise steadily too, but hardly in equal steps or far above all the others.
    tolerance = 0.25 if len(values) > 5 else 0.01
    even = np.mean(np.abs(steps / np.median(steps) - 1) < tolerance) >= 0.8
    apart = steps[0] > 0 and np.mean(matrix[1:] >= 200) < 0.25
    return bool((in_nm and (even or apart)) or (in_um and even and len(values) >= 20))
