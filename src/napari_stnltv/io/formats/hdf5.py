"""Cubes in HDF5 and NetCDF files, with the axes that CF, HyperSpy, NeXus or ilastik give them."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import instrument
from napari_stnltv.io.common.blocks import Box, Source, load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, parsing, require, warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.common.layout import (
    assumed,
    axis_letter,
    channel_count,
    with_position,
    with_spacing,
    with_time_step,
    with_transform,
)
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.scene import Scene

_WAVELENGTHS = re.compile(r"(^|/)(wavelengths?|wavelen|wl|wvl|lambda)$", re.IGNORECASE)
_COORDINATES = re.compile(r"(^|/)(lat|lon|latitude|longitude|\w*_(bnds|bounds))$", re.IGNORECASE)
_LZF = 32000
_FILL = ("_FillValue", "missing_value", "Data_Ignore_Value")


def open_hdf5(path: Path, purpose: str = "An HDF5 file") -> Any:
    """Open a file for reading, also on a network drive that has no locks."""
    return require("h5py", purpose, "hdf5").File(path, "r", locking="best-effort")


def needs_plugins(dataset: Any) -> bool:
    """Tell whether it is compressed with Blosc, LZ4 or another filter that h5py itself lacks."""
    pipeline = dataset.id.get_create_plist()
    codes = (pipeline.get_filter(n)[0] for n in range(pipeline.get_nfilters()))
    return any(code > 255 and code != _LZF for code in codes)


def _attributes(item: Any) -> dict[str, Any]:
    readable = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # NumPy has no match for some of HDF5's types.
            readable[key] = item.attrs[key]
    return readable


class Dataset(Source):
    """An HDF5 dataset."""

    def __init__(self, path: Path, dataset: Any):
        super().__init__(path, dataset.shape, dataset.dtype, dataset.chunks)
        self.key, self.plugins = dataset.name, needs_plugins(dataset)

    def read(self, box: Box) -> np.ndarray:
        if self.plugins:
            require("hdf5plugin", f"The compression of {self.path.name}")
        with parsing(self.path, "HDF5"), open_hdf5(self.path) as file:
            return file[self.key][box]


class _Classic(Source):
    """A variable of a NetCDF-3 file."""

    def __init__(self, path: Path, key: str, variable: Any):
        super().__init__(path, variable.shape, variable.data.dtype)
        self.key = key

    def read(self, box: Box) -> np.ndarray:
        with parsing(self.path, "NetCDF"), _open_classic(self.path) as file:
            return np.array(file.variables[self.key][box])


@contextmanager
def _open_classic(path: Path) -> Iterator[Any]:
    from scipy.io import netcdf_file

    with netcdf_file(path) as file:
        yield file


@dataclass(frozen=True)
class _Axis:
    name: str = ""
    values: Any = None
    unit: str | None = None

    @property
    def step(self) -> float | None:
        """The distance between its values, if they are evenly spaced."""
        if self.values is None or len(self.values) < 2:
            return None
        values = np.asarray(self.values, float)
        step = float(values[-1] - values[0]) / (len(values) - 1)
        return step if np.allclose(np.diff(values), step, rtol=0.05, atol=0) else None


@dataclass(frozen=True)
class _Array:
    """A numeric variable of any size, described without reading it."""

    name: str
    source: Source
    attributes: Mapping[str, Any]
    axes: tuple[_Axis, ...] = ()
    mapping: Mapping[str, Any] = field(default_factory=dict)


def text(value: Any) -> str:
    """An attribute as text, however it is stored: Imaris keeps an array of single characters."""
    if isinstance(value, np.ndarray):
        return "".join(map(text, value.ravel().tolist()))
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _unit(attributes: Mapping[str, Any]) -> str | None:
    return (
        text(attributes.get("units", attributes.get("Units", attributes.get("unit", "")))) or None
    )


def _arrays(path: Path) -> list[_Array]:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\5":
        raise FileFormatError(f"{path} is NetCDF-5, which is not read: convert it with nccopy -4.")
    if start.startswith(b"CDF"):
        with _open_classic(path) as file:
            names = [n for n, v in file.variables.items() if v.shape and v.typecode() != "c"]
            return [_classic_array(path, file.variables, name) for name in names]
    found = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) and item.dtype.kind in "buif" and item.size:
            mapping = item.parent.get(text(item.attrs.get("grid_mapping", "")) or "crs")
            axes = _axes(item) if item.ndim > 1 else ()
            crs = {} if mapping is None else _attributes(mapping)
            found.append(_Array(name, Dataset(path, item), _attributes(item), axes, crs))

    with open_hdf5(path) as file:
        file.visititems(visit)
    return found


def _classic_array(path: Path, variables: Mapping[str, Any], name: str) -> _Array:
    own = variables[name]
    axes = tuple(
        _Axis(axis, np.array(variables[axis][:]), _unit(variables[axis]._attributes))
        if axis in variables and variables[axis].typecode() != "c"
        else _Axis(axis)
        for axis in own.dimensions
    )
    mapping = variables.get(text(own._attributes.get("grid_mapping", "")))
    crs = {} if mapping is None else dict(mapping._attributes)
    return _Array(name, _Classic(path, name, own), dict(own._attributes), axes, crs)


def _axes(item: Any) -> tuple[_Axis, ...]:
    group = item.parent
    if all(f"axis-{n}" in group for n in range(item.ndim)):
        return tuple(_hyperspy_axis(group[f"axis-{n}"], size) for n, size in enumerate(item.shape))
    names = _listed_names(item)
    axes = []
    for name, dimension, size in zip(names, item.dims, item.shape, strict=True):
        scale = group.get(name or "?")
        with suppress(RuntimeError, OSError):
            scale = dimension[0] if len(dimension) else scale
        if getattr(scale, "shape", None) != (size,):
            axes.append(_Axis(dimension.label or name))
            continue
        # NetCDF-4 keeps an empty scale for a dimension that has no coordinates.
        empty = "not a netCDF variable" in text(scale.attrs.get("NAME", ""))
        values = None if empty or scale.dtype.kind not in "uif" else scale[:]
        name = dimension.label or scale.name.rpartition("/")[2]
        axes.append(_Axis(name, values, _unit(scale.attrs)))
    return tuple(axes)


def _listed_names(item: Any) -> list[str]:
    if "axistags" in item.attrs:
        return [axis["key"] for axis in json.loads(text(item.attrs["axistags"]))["axes"]]
    for owner, key in (
        (item, "axes"),
        (item, "dims"),
        (item, "DimensionNames"),
        (item.parent, "axes"),
    ):
        given = owner.attrs.get(key, "")
        if isinstance(given, np.ndarray):
            names = [text(name) for name in given.ravel().tolist()]
        else:
            names = re.split(r"[:, ]+", text(given))
            names = list(names[0]) if len(names) == 1 else names
        if len(names) == item.ndim:
            return names
    return [""] * item.ndim


def _hyperspy_axis(group: Any, size: int) -> _Axis:
    attributes = group.attrs
    values = attributes.get("offset", 0) + attributes.get("scale", 1) * np.arange(size)
    name = text(attributes.get("name", ""))
    return _Axis(name, group["axis"][:] if "axis" in group else values, _unit(attributes))


def _rank(array: _Array) -> int:
    return sum(size > 1 for size in array.source.shape)


def _letters(array: _Array) -> tuple[str | None, str | None]:
    """The axes, and the name of one that had to be taken for the channels."""
    letters = [axis_letter(axis.name) or "?" for axis in array.axes]
    guessed = None
    if letters.count("?") == 1 and {"Y", "X"} <= set(letters) and "C" not in letters:
        guessed = array.axes[letters.index("?")].name
        letters[letters.index("?")] = "C"
    if "?" in letters or len(set(letters)) < len(letters) or not {"Y", "X"} <= set(letters):
        return ("YX" if len(letters) == 2 else None), None
    return "".join(letters), guessed


def _entries(arrays: list[_Array]) -> tuple[list[_Array], list[ImageEntry]]:
    """The arrays that may be images, largest first. Beside a cube, a single plane is auxiliary."""
    images = [array for array in arrays if _rank(array) > 1]
    images.sort(key=lambda array: -math.prod(array.source.shape))
    cubes = any(_rank(array) > 2 for array in images)
    return images, [
        ImageEntry(
            array.name,
            array.name,
            _letters(array)[0],
            array.source.shape,
            (cubes and _rank(array) == 2) or bool(_COORDINATES.search(array.name)),
        )
        for array in images
    ]


def _read(path: Path, request: Request) -> Scene:
    arrays = _arrays(path)
    images, entries = _entries(arrays)
    array = images[choose(path, entries, request.variable and request.variable.lstrip("/"))]
    axes, guessed = _letters(array)
    if request.axes is not None and len(request.axes) == array.source.ndim:
        axes, guessed = request.axes, None
    scene = _unpacked(Scene(load(array.source, axes, request.lazy), axes), array.attributes)
    if axes is None:
        return scene
    if guessed is not None:
        warn(path, f"its axis {guessed!r} was read as channels. Give axes if it is Z or T.")
        scene = assumed(scene)
    along = dict(zip(axes, array.axes, strict=True))
    scene = _with_wavelengths(scene, along.get("C", _Axis()), arrays)
    if (time := along.get("T")) and time.values is not None:
        step = instrument.typical_step(np.asarray(time.values, float))
        scene = with_time_step(scene, step, (time.unit or "").partition(" since")[0])
    return _placed(scene, along, array)


def _unpacked(scene: Scene, attributes: Mapping[str, Any]) -> Scene:
    """Apply the CF conventions' fill value, scale and offset."""

    def first(*keys: str) -> Any:
        values = (np.ravel(attributes[key]) for key in keys if key in attributes)
        return next((float(v[0]) for v in values if v.size and v.dtype.kind in "uif"), None)

    data, nodata = scene.data, first(*_FILL)
    if text(attributes.get("_Unsigned", "")).lower() == "true" and data.dtype.kind == "i":
        data = data.astype(f"u{data.dtype.itemsize}")
        nodata = None if nodata is None else nodata % 2 ** (8 * data.dtype.itemsize)
    scale, offset = first("scale_factor"), first("add_offset")
    if scale in (None, 1) and not offset:
        return replace(scene, data=data, nodata=nodata)
    kind = np.promote_types(data.dtype, np.float32).type
    values = (data.astype(np.float64) * (scale or 1) + (offset or 0)).astype(kind)
    if nodata is None:
        return replace(scene, data=values)
    return replace(scene, data=np.where(data == nodata, kind(np.nan), values), nodata=math.nan)


def _with_wavelengths(scene: Scene, axis: _Axis, arrays: list[_Array]) -> Scene:
    if axis.values is None or not (axis.unit or _WAVELENGTHS.search(axis.name)):
        listed = [a for a in arrays if _WAVELENGTHS.search(a.name)]
        listed = [a for a in listed if a.source.shape == (channel_count(scene),)]
        if len(listed) != 1:
            return scene
        axis = _Axis("", listed[0].source[()], _unit(listed[0].attributes))
    wavelengths = tuple(np.asarray(axis.values, float).tolist())
    return replace(scene, wavelengths=wavelengths, wavelength_unit=units.symbol(axis.unit))


def _placed(scene: Scene, along: dict[str, _Axis], array: _Array) -> Scene:
    y, x = along["Y"], along["X"]
    crs = text(array.mapping.get("crs_wkt", array.mapping.get("spatial_ref", ""))) or None
    in_degrees = (x.unit or "").startswith("degree") or x.name.lower() in ("lon", "longitude")
    unit = "degree" if in_degrees else units.symbol(x.unit)
    if (crs or in_degrees or array.mapping) and y.step and x.step:
        # Coordinates are those of the pixels' centres.
        left, top = float(x.values[0]) - x.step / 2, float(y.values[0]) - y.step / 2
        return with_transform(replace(scene, crs=crs), (x.step, 0.0, left, 0.0, y.step, top), unit)
    if "element_size_um" in array.attributes:
        listed = np.ravel(array.attributes["element_size_um"])[::-1]
        return with_spacing(scene, dict(zip("XYZ", map(number, listed), strict=False)), "µm")
    if unit is None:
        return scene
    spatial = {a: along[a] for a in "ZYX" if a in along and along[a].step and along[a].unit}
    steps = {a: units.convert(abs(v.step or 0), v.unit, unit) for a, v in spatial.items()}
    places = {a: units.convert(float(v.values[0]), v.unit, unit) for a, v in spatial.items()}
    return with_position(with_spacing(scene, steps, unit), places, unit)


READER = Reader(
    "HDF5 or NetCDF",
    (".h5", ".hdf5", ".he5", ".hspy", ".nc", ".nc4"),
    _read,
    ("variable",),
    lambda path: _entries(_arrays(path))[1],
)
