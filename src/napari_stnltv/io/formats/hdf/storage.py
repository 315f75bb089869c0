"""HDF5 datasets, and the other files in which their samples may lie.

HDF5 gives fill values, and no error, for a virtual dataset whose source is gone and for raw
storage that is cut short. So every link is followed here before anything is read.
"""

import itertools
import os
import posixpath
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.errors import FileFormatError, parsing, require

_LZF = 32000
# HDF5 itself follows no more links than this in a row.
_MOST_LINKS = 16
# A gap in a numbered series of files is noticed up to this length. Each costs a look at the disk.
_LONGEST_GAP = 100
# The environment variables that tell HDF5 where to look for each kind of file.
_LINKED, _VIRTUAL, _RAW = "HDF5_EXT_PREFIX", "HDF5_VDS_PREFIX", "HDF5_EXTFILE_PREFIX"


def h5(purpose: str = "An HDF5 file") -> Any:
    """Import h5py, or say how to install it."""
    return require("h5py", purpose, "hdf5")


def open_hdf5(path: Path, purpose: str = "An HDF5 file") -> Any:
    """Open a file for reading, also on a network drive that has no locks."""
    return h5(purpose).File(path, "r", locking="best-effort")


def _locate(owner: Path, name: str, kind: str) -> Path:
    """The file that `owner` calls `name`, in HDF5's order of search; else where it should be."""
    given = Path(name)
    listed = os.environ.get(kind, "").replace("${ORIGIN}", str(owner.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, listed)), owner.parent, Path.cwd(), owner.resolve().parent]
    if not given.is_absolute():
        places = [folder / given for folder in folders]
    else:
        places = [given, *(folder / given.name for folder in folders if kind != _RAW)]
    return next((place.absolute() for place in places if place.is_file()), owner.parent / given)


class Storage:
    """What it takes to read some objects of an open file.

    `files` are the other files that they lie in, and `faults` tell which of those are not whole.
    """

    def __init__(self, path: Path, file: Any, keys: Iterable[str]):
        self.path = path
        self.faults: list[str] = []
        self._found: dict[tuple[Path, str, str], Path] = {}
        self._seen: set[tuple[Path, str]] = set()
        self._plugins = False
        self._raw_folder: Path | None = None
        self._virtual = False
        for key in keys:
            self._follow(path, file, key, 0)

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(dict.fromkeys(self._found.values()))

    def check(self) -> None:
        """Refuse samples that are not all there. A file may go while an image is open lazily."""
        faults = self.faults or [
            f"{other}, which is missing"
            for wanted, other in self._found.items()
            if not other.is_file() or _locate(*wanted) != other
        ]
        if faults:
            faults = list(dict.fromkeys(faults))
            more = f" (and {len(faults) - 3} more)" if len(faults) > 3 else ""
            raise FileFormatError(
                f"{self.path} keeps data in {'; '.join(faults[:3])}{more}. "
                "Copy the whole set of files again, under their own names."
            )

    def read(self, boxes: Iterable[tuple[str, Box]]) -> Iterable[np.ndarray]:
        """Yield a box of each of these datasets."""
        self.check()
        if self._plugins:
            require("hdf5plugin", f"The compression of {self.path.name}")
        h5py = h5()
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        if self._raw_folder is not None:
            # HDF5 would look for raw storage in the working folder alone.
            access.set_efile_prefix(os.fsencode(self._raw_folder))
        with parsing(self.path, "HDF5"), open_hdf5(self.path) as file:
            for key, box in boxes:
                yield h5py.Dataset(h5py.h5d.open(file.id, key.encode(), access))[box]

    def _follow(self, owner: Path, file: Any, key: str, depth: int) -> None:
        h5py = h5()
        if depth > _MOST_LINKS:
            self.faults.append(f"{owner}, whose links go round in a circle")
            return
        parts = [part for part in key.split("/") if part not in ("", ".")]
        item = file
        for n, part in enumerate(parts):
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                if depth:
                    self.faults.append(f"{owner}, which has no {key!r}")
                return
            if isinstance(link, h5py.ExternalLink):
                inner = posixpath.join(link.path, *parts[n + 1 :])
                self._enter(owner, link.filename, _LINKED, inner, depth)
                return
            if isinstance(link, h5py.SoftLink):
                inner = posixpath.join(*parts[:n], link.path, *parts[n + 1 :])
                self._follow(owner, file, inner, depth + 1)
                return
            item = item[part]
        if isinstance(item, h5py.Dataset) and (owner, item.name) not in self._seen:
            self._seen.add((owner, item.name))
            self._inspect(owner, item, depth)

    def _find(self, owner: Path, name: str, kind: str) -> Path | None:
        other = self._found[owner, name, kind] = _locate(owner, name, kind)
        if other.is_file():
            return other
        self.faults.append(f"{other}, which is missing")
        return None

    def _enter(
        self, owner: Path, name: str, kind: str, key: str, depth: int, part: Any = None
    ) -> None:
        other = owner if name == "." else self._find(owner, name, kind)
        if other is None:
            return
        try:
            with open_hdf5(other) as file:
                known = len(self.faults)
                self._follow(other, file, key, depth + 1)
                if part and len(self.faults) == known and not _covers(file[key], part):
                    self.faults.append(f"{other}, whose {key!r} is too small")
        except OSError as error:
            self.faults.append(f"{other}, which cannot be opened ({error})")

    def _inspect(self, owner: Path, dataset: Any, depth: int) -> None:
        creation = dataset.id.get_create_plist()
        # Blosc, LZ4 and the like: filters that h5py itself lacks.
        codes = (creation.get_filter(n)[0] for n in range(creation.get_nfilters()))
        self._plugins |= any(code > 255 and code != _LZF for code in codes)
        for part in dataset.virtual_sources() if dataset.is_virtual else ():
            for name, key in _numbered(owner, part.file_name, part.dset_name):
                outer, self._virtual = self._virtual, True
                self._enter(owner, name, _VIRTUAL, key, depth, part)
                self._virtual = outer
        left = dataset.nbytes if dataset.external else 0
        for name, offset, size in dataset.external or ():
            size, left = min(size, left), left - min(size, left)
            if size and (other := self._find(owner, os.fsdecode(name), _RAW)):
                if other.stat().st_size < offset + size:
                    self.faults.append(f"{other}, which is truncated")
                given = Path(os.fsdecode(name))
                if not given.is_absolute():
                    folder = self._raw_folder = other.parents[len(given.parts) - 1]
                    # The sources of a virtual dataset cannot be told where to look.
                    if self._virtual and _RAW not in os.environ and not folder.samefile("."):
                        self.faults.append(f"{other}, which HDF5 finds only when run in {folder}")


def _numbered(owner: Path, name: str, key: str) -> Iterable[tuple[str, str]]:
    """The sources of one part of a virtual dataset. With %b they are a series, counted from 0."""

    def spelled(pattern: str, n: int) -> str:
        return "%".join(piece.replace("%b", str(n)) for piece in pattern.split("%%"))

    for n in itertools.count():
        yield spelled(name, n), spelled(key, n)
        # HDF5 ends the series at a gap, which a file after it gives away.
        later = (spelled(name, n + ahead) for ahead in range(1, _LONGEST_GAP + 2))
        numbered = spelled(name, 0) != spelled(name, 1)
        if not (numbered and any(_locate(owner, each, _VIRTUAL).is_file() for each in later)):
            return


def _covers(dataset: Any, part: Any) -> bool:
    """Whether a source holds all that a virtual dataset takes from it."""
    spaces = h5().h5s
    for space in (part.vspace, part.src_space):
        regular = space.get_select_type() == spaces.SEL_HYPERSLABS and space.is_regular_hyperslab()
        if regular and spaces.UNLIMITED in itertools.chain(*space.get_regular_hyperslab()):
            return True
    if part.src_space.get_select_type() != spaces.SEL_HYPERSLABS:
        return dataset.size >= part.vspace.get_select_npoints()
    last = part.src_space.get_select_bounds()[1]
    return len(last) == dataset.ndim and all(np.less(last, dataset.shape))


class Dataset(Source):
    """The HDF5 dataset `item`, which is found at `key` in the file at `storage.path`."""

    def __init__(self, storage: Storage, key: str, item: Any):
        super().__init__(storage.path, item.shape, item.dtype, item.chunks)
        self.storage, self.key = storage, key

    def read(self, box: Box) -> np.ndarray:
        (block,) = self.storage.read([(self.key, box)])
        return block
