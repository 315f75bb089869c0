"""List what an HDF5 or NetCDF file holds, in the same terms for both, without reading it."""

import posixpath
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.errors import FileFormatError, parsing
from napari_stnltv.io.formats.hdf.attributes import Attributes, text, words
from napari_stnltv.io.formats.hdf.storage import Dataset, Storage, h5, open_hdf5

_NETCDF_MARKS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
# What NetCDF leaves where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric array.

    `dimensions` has the name of each axis, which may be empty, and `scales` its coordinates, if
    the format ties any to it. `unwritten` is the value of samples that were never written, if it
    tells them apart. `identity` is the same for all the names of one array.
    """

    name: str
    source: Source
    attributes: Attributes
    dimensions: tuple[str, ...] = ()
    scales: tuple["Variable | None", ...] = ()
    unwritten: float | None = None
    identity: str = ""

    @property
    def group(self) -> str:
        return posixpath.dirname(self.name)


@dataclass
class Contents:
    """A file's arrays, the attributes of everything in it, and the links that lead nowhere."""

    path: Path
    variables: dict[str, Variable] = field(default_factory=dict)
    attributes: dict[str, Attributes] = field(default_factory=dict)
    broken: dict[str, Storage] = field(default_factory=dict)
    others: list[Path] = field(default_factory=list)

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(dict.fromkeys([self.path, *self.others]))

    def named(self, owner: Variable, key: str) -> list[str]:
        """What an attribute refers to. A name is looked for in its group, then in those above."""
        found = []
        parts = owner.group.split("/")
        for name in words(owner.attributes.get(key, "")):
            places = (posixpath.join("/", *parts[:n], name) for n in range(len(parts), -1, -1))
            paths = (posixpath.normpath(place).lstrip("/") for place in places)
            found += [each for each in paths if each in self.attributes or each in self.broken][:1]
        return found

    def coordinates(self, owner: Variable) -> list[Variable]:
        """Its auxiliary coordinates."""
        return [self.variables[n] for n in self.named(owner, "coordinates") if n in self.variables]


def contents_of(path: Path) -> Contents:
    """List a file."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\5":
        raise FileFormatError(f"{path} is NetCDF-5, which is not read: convert it with nccopy -4.")
    if start.startswith(b"CDF"):
        with _open_classic(path) as file:
            return _classic_contents(path, file)
    with open_hdf5(path) as file:
        return _hdf5_contents(path, file)


def linked_files(path: Path) -> tuple[Path, ...]:
    """An HDF5 file, and all the files that anything in it lies in."""
    with open_hdf5(path) as file:
        return (path, *Storage(path, file, (name for name, _ in _walk(file))).files)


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


def _classic_contents(path: Path, file: Any) -> Contents:
    contents, plain = Contents(path), {}
    for name, own in file.variables.items():
        attributes = contents.attributes[name] = dict(own._attributes)
        if own.shape and own.data.size and own.typecode() != "c":
            source = _Classic(path, name, own)
            fill = _default_fill(source, attributes)
            plain[name] = Variable(name, source, attributes, own.dimensions, (), fill, name)
    scales = {name: each for name, each in plain.items() if each.dimensions == (name,)}
    for name, each in plain.items():
        contents.variables[name] = replace(each, scales=tuple(map(scales.get, each.dimensions)))
    return contents


def _default_fill(source: Source, attributes: Attributes) -> float | None:
    return None if "_FillValue" in attributes else _DEFAULT_FILLS.get(source.dtype.str[1:])


def _walk(file: Any) -> Iterator[tuple[str, Any]]:
    """Every name with its object, which is None if its link is broken. Hard links come first."""
    h5py = h5()
    seen, waiting = set(), deque([(file, "/", "")])
    while waiting:
        parent, part, name = waiting.popleft()
        try:
            item = parent[part]
        except (KeyError, OSError, RuntimeError):
            if isinstance(parent.get(part, getlink=True), h5py.HardLink):
                raise
            item = None
        yield name, item
        if isinstance(item, h5py.Group) and item not in seen:
            seen.add(item)
            inner = [(item, each, posixpath.join(name, each)) for each in sorted(item)]
            hard = [isinstance(item.get(each, getlink=True), h5py.HardLink) for _, each, _ in inner]
            waiting.extendleft([each for each, own in zip(inner, hard, strict=True) if own][::-1])
            waiting.extend(each for each, own in zip(inner, hard, strict=True) if not own)


def _hdf5_contents(path: Path, file: Any) -> Contents:
    contents = Contents(path)
    first_names: dict[Any, str] = {}
    netcdf = path.suffix.lower() in (".nc", ".nc4") or bool(_NETCDF_MARKS & set(file.attrs))
    for name, item in _walk(file):
        storage = Storage(path, file, [name])
        contents.others += storage.files
        if item is not None:
            contents.attributes[name] = _attributes(item)
        if _is_array(item):
            variable = _variable(storage, name, item, netcdf)
            dimensions = [_dimension(item, n, netcdf) for n in range(item.ndim)]
            contents.variables[name] = replace(
                variable,
                dimensions=tuple(label for label, _ in dimensions),
                scales=tuple(scale for _, scale in dimensions),
                identity=first_names.setdefault(item, name),
            )
        elif storage.faults and storage.files:
            contents.broken[name] = storage
    return contents


def _is_array(item: Any) -> bool:
    if not (getattr(item, "shape", None) and item.dtype.kind in "buif" and item.size):
        return False
    # NetCDF-4 keeps an empty scale for a dimension that has no coordinates.
    return "not a netCDF variable" not in text(item.attrs.get("NAME", ""))


def _attributes(item: Any) -> dict[str, Any]:
    readable = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # NumPy has no match for some of HDF5's types.
            readable[key] = item.attrs[key]
    return readable


def _variable(storage: Storage, name: str, item: Any, netcdf: bool) -> Variable:
    source, attributes = Dataset(storage, name, item), _attributes(item)
    unwritten = None
    if netcdf or _NETCDF_MARKS & set(attributes):
        unwritten = _default_fill(source, attributes)
    elif item.is_virtual or item.id.get_space_status() != h5().h5d.SPACE_STATUS_ALLOCATED:
        with suppress(RuntimeError):  # It may be undefined.
            unwritten = item.fillvalue.item() or None
    return Variable(name, source, attributes, unwritten=unwritten)


def _dimension(item: Any, axis: int, netcdf: bool) -> tuple[str, Variable | None]:
    dimension = item.dims[axis]
    with suppress(RuntimeError, OSError, KeyError):
        if len(dimension) and (scale := dimension[0]).name:
            name = dimension.label or posixpath.basename(scale.name)
            if not _is_array(scale):
                return name, None
            storage = Storage(Path(scale.file.filename).absolute(), scale.file, [scale.name])
            return name, _variable(storage, scale.name.lstrip("/"), scale, netcdf)
    return dimension.label, None
