"""The arrays in HDF5 and NetCDF files, with the axes that CF, HyperSpy, NeXus or ilastik name."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.errors import FileFormatError, parsing, require

_LZF = 32000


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
class Axis:
    """A dimension, with its coordinates if it has any."""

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
class Variable:
    """A numeric variable of any size, described without reading it."""

    name: str
    source: Source
    attributes: Mapping[str, Any]
    axes: tuple[Axis, ...] = ()
    mapping: Mapping[str, Any] = field(default_factory=dict)


def text(value: Any) -> str:
    """An attribute as text, however it is stored: Imaris keeps an array of single characters."""
    if isinstance(value, np.ndarray):
        return "".join(map(text, value.ravel().tolist()))
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def unit_of(attributes: Mapping[str, Any]) -> str | None:
    return (
        text(attributes.get("units", attributes.get("Units", attributes.get("unit", "")))) or None
    )


def variables_in(path: Path) -> list[Variable]:
    """List every numeric array of a file."""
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
            found.append(Variable(name, Dataset(path, item), _attributes(item), axes, crs))

    with open_hdf5(path) as file:
        file.visititems(visit)
    return found


def _classic_array(path: Path, variables: Mapping[str, Any], name: str) -> Variable:
    own = variables[name]
    axes = tuple(
        Axis(axis, np.array(variables[axis][:]), unit_of(variables[axis]._attributes))
        if axis in variables and variables[axis].typecode() != "c"
        else Axis(axis)
        for axis in own.dimensions
    )
    mapping = variables.get(text(own._attributes.get("grid_mapping", "")))
    crs = {} if mapping is None else dict(mapping._attributes)
    return Variable(name, _Classic(path, name, own), dict(own._attributes), axes, crs)


def _axes(item: Any) -> tuple[Axis, ...]:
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
            axes.append(Axis(dimension.label or name))
            continue
        # NetCDF-4 keeps an empty scale for a dimension that has no coordinates.
        empty = "not a netCDF variable" in text(scale.attrs.get("NAME", ""))
        values = None if empty or scale.dtype.kind not in "uif" else scale[:]
        name = dimension.label or scale.name.rpartition("/")[2]
        axes.append(Axis(name, values, unit_of(scale.attrs)))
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


def _hyperspy_axis(group: Any, size: int) -> Axis:
    attributes = group.attrs
    values = attributes.get("offset", 0) + attributes.get("scale", 1) * np.arange(size)
    name = text(attributes.get("name", ""))
    return Axis(name, group["axis"][:] if "axis" in group else values, unit_of(attributes))
