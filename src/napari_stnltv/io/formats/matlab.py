"""MATLAB files: up to v7 through SciPy, and v7.3 through h5py."""

import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import check_fits, load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, check_size, warn
from napari_stnltv.io.common.layout import assumed, channel_count
from napari_stnltv.io.common.limits import check_shape
from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.io.formats.hdf.contents import linked_files
from napari_stnltv.io.formats.hdf.storage import Dataset, Storage, open_hdf5
from napari_stnltv.scene import Scene

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# The names under which unmixing data sets keep the size of the image.
_SIZE_NAMES = (
    ("nrow", "ncol"),
    ("nrows", "ncols"),
    ("rows", "cols"),
    ("lines", "samples"),
    ("height", "width"),
    ("h", "w"),
    ("nl", "nc"),
)
_WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wavelen", "wl", "wvl", "lambda")
# A matrix this many times longer than wide is more likely a list of pixels than a picture.
_ELONGATED = 10


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF"))


class MatFile:
    """The numeric variables of a file: `shapes` has them all, and they are loaded one by one."""

    def __init__(self, path: Path):
        import scipy.io

        self.path = path
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.sources: dict[str, Dataset] = {}
        self._texts: list[str] = []
        if _is_hdf5(path):
            self._list_hdf5()
            return
        with path.open("rb") as file:
            start = file.read(128)
        if start[126:] in (b"IM", b"MI"):
            self._check_elements("<" if start[126:] == b"IM" else ">")
        for name, shape, kind in scipy.io.whosmat(path):
            if kind in _NUMERIC:
                self.shapes[name] = shape
            elif kind in ("cell", "char"):
                self._texts.append(name)

    def _check_elements(self, order: str) -> None:
        # SciPy lists the variables that it finds, and is silent about a cut in the last one.
        end, size = 128, self.path.stat().st_size
        with self.path.open("rb") as file:
            while end < size:
                check_size(self.path, end + 8)
                file.seek(end + 4)
                end += 8 + struct.unpack(order + "I", file.read(4))[0]
        check_size(self.path, end)

    def _list_hdf5(self) -> None:
        with open_hdf5(self.path, "A MATLAB v7.3 file") as file:
            for name in file:
                storage = Storage(self.path, file, [name])
                if storage.faults and file.get(name) is None:
                    storage.check()  # There is no telling whether a broken link is the image.
                item = file[name]
                kind = item.attrs.get("MATLAB_class", "double")
                kind = kind.decode() if isinstance(kind, bytes) else kind
                if kind in _NUMERIC and hasattr(item, "dtype") and item.dtype.kind in "buif":
                    self.shapes[name] = item.shape[::-1]
                    self.sources[name] = Dataset(storage, name, item)

    def load(self, name: str, axes: str = "", lazy: bool = False) -> Any:
        """Return a variable with its axes in MATLAB's order."""
        import scipy.io

        if name in self.sources:
            self.sources[name].storage.check()
            return load(self.sources[name], axes[::-1], lazy).T
        check_shape(self.path, self.shapes[name])
        check_fits(self.path, self.shapes[name], np.dtype(np.uint8))
        data = scipy.io.loadmat(self.path, variable_names=[name])[name]
        return data.astype(data.dtype.newbyteorder("="), copy=False)

    def choose(self, candidates: list[str], variable: str | None, what: str) -> str:
        """Return the variable that was asked for, or else the only candidate."""
        if variable is not None and variable in self.shapes:
            return variable
        if variable is None and len(candidates) == 1:
            return candidates[0]
        problem = f"has no numeric variable {variable!r}"
        if variable is None:
            problem = f"has {'several variables' if candidates else 'nothing'} that could be {what}"
        choices = ", ".join(
            f"{name} ({' × '.join(map(str, self.shapes[name]))})"
            for name in candidates or self.shapes
        )
        remedy = f"Give variable as one of: {choices}." if choices else "Save a numeric array."
        raise FileFormatError(f"{self.path} {problem}. {remedy}")

    def wavelengths(self, count: int) -> tuple[float, ...] | None:
        """Return the vector of this length that is named as wavelengths, if there is one."""
        for name, shape in self.shapes.items():
            if is_wavelength_name(name) and math.prod(shape) == max(shape, default=1) == count > 1:
                return tuple(self.load(name).astype(float).ravel().tolist())
        return None

    def names(self, count: int) -> tuple[str, ...] | None:
        """Return the only list of `count` strings, if there is one."""
        import scipy.io

        if not self._texts:
            return None
        loaded = scipy.io.loadmat(self.path, variable_names=self._texts, squeeze_me=True)
        lists = [np.ravel(loaded[name]).tolist() for name in self._texts]
        lists = [x for x in lists if len(x) == count and all(isinstance(s, str) for s in x)]
        return tuple(name.strip() for name in lists[0]) if len(lists) == 1 else None

    def image_size(self) -> tuple[int, int] | None:
        """Return the rows and columns that the file states in a pair of scalars, if it does."""
        scalars = {name.lower(): name for name, s in self.shapes.items() if math.prod(s) == 1}
        for rows, columns in _SIZE_NAMES:
            if rows in scalars and columns in scalars:
                return int(self.load(scalars[rows]).item()), int(self.load(scalars[columns]).item())
        return None


def is_wavelength_name(name: str) -> bool:
    """Tell whether a variable is named as a list of wavelengths."""
    return name.lower() in _WAVELENGTH_NAMES


def _arrays(file: MatFile) -> list[str]:
    return [name for name, shape in file.shapes.items() if sum(n > 1 for n in shape) > 1]


def _candidates(file: MatFile, size: tuple[int, int] | None) -> list[str]:
    """The variables that could be the image. A map of labels or a table cannot, beside a cube."""
    shapes, names = file.shapes, _arrays(file)
    if size is not None:
        names = [n for n in names if math.prod(size) in shapes[n] or shapes[n][:2] == size] or names
        return [n for n in names if math.prod(shapes[n]) > math.prod(size)] or names
    return [name for name in names if sum(n > 1 for n in shapes[name]) > 2] or names


def _images(path: Path) -> list[ImageEntry]:
    file = MatFile(path)
    size = file.image_size()
    candidates, entries = _candidates(file, size), []
    for name in _arrays(file):
        shape = file.shapes[name]
        if len(shape) == 2 and size is not None and math.prod(size) in shape:
            shape = (*size, math.prod(shape) // math.prod(size))
        axes = "YXC"[: len(shape)] if len(shape) < 4 else None
        entries.append(ImageEntry(name, name, axes, shape, name not in candidates))
    return entries


def _read(path: Path, request: Request) -> Scene:
    file = MatFile(path)
    size = request.shape or file.image_size()
    name = file.choose(_candidates(file, size), request.variable, "the image")
    shape = file.shapes[name]

    as_matrix = request.shape is None and request.axes is not None and len(request.axes) == 2
    if len(shape) == 2 and size is not None and math.prod(size) in shape and not as_matrix:
        scene = Scene(_unfold(file, name, size, request.lazy), "YXC")
    elif request.shape is not None and shape[:2] != request.shape:
        raise FileFormatError(
            f"In {path}, {name} has the shape {shape}, so it is not a matrix of "
            f"{request.shape[0]} × {request.shape[1]} pixels: correct shape or variable."
        )
    elif len(shape) == 2 and shape != size and not as_matrix and _is_elongated(shape):
        raise FileFormatError(
            f"In {path}, {name} ({shape[0]} × {shape[1]}) looks like a matrix of bands and pixels. "
            f"Give shape as the image's rows and columns{_suggestions(max(shape))}, "
            "or axes YX if it is itself the image."
        )
    elif len(shape) == 3 and request.axes is None:
        warn(path, f"{name} was read as rows × columns × bands. Give axes if it is not YXC.")
        scene = assumed(Scene(file.load(name, "YXC", request.lazy), "YXC"))
    else:
        axes = request.axes if request.axes and len(request.axes) == len(shape) else None
        scene = Scene(file.load(name, axes or "", request.lazy), axes)
    return replace(scene, wavelengths=file.wavelengths(channel_count(scene)))


def _is_elongated(shape: tuple[int, ...]) -> bool:
    return max(shape) >= _ELONGATED * min(shape)


def _suggestions(pixels: int) -> str:
    rows = [n for n in range(math.isqrt(pixels), 1, -1) if pixels % n == 0][:3]
    return " (such as " + ", ".join(f"{n} × {pixels // n}" for n in rows) + ")" if rows else ""


def _unfold(file: MatFile, name: str, size: tuple[int, int], lazy: bool) -> Any:
    """Turn a matrix of bands and pixels into YXC. MATLAB lists pixels column by column."""
    rows, columns = size
    pixels_last = file.shapes[name][1] == rows * columns
    if name in file.sources:
        # Blocks of whole columns can be reshaped without being moved.
        file.sources[name].grain = (rows, 1) if pixels_last else (1, rows)
    matrix = file.load(name, "CX" if pixels_last else "XC", lazy)
    return (matrix.T if pixels_last else matrix).reshape(columns, rows, -1).transpose(1, 0, 2)


def _files(path: Path) -> tuple[Path, ...]:
    return linked_files(path) if _is_hdf5(path) else (path,)


READER = Reader("MATLAB", (".mat",), _read, ("variable", "shape"), _images, _files)
