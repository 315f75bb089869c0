"""The list of formats, and the choice of one by a file's name.

To add a format, give it a module with a `Reader` or a `Writer` and list that here.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.common.contract import Reader, Writer
from napari_stnltv.io.common.errors import FileFormatError
from napari_stnltv.io.formats import envi, hdf5, lan, matlab, npy, picture
from napari_stnltv.io.formats.microscopes import czi, imaris, lif, mrc, nd2
from napari_stnltv.io.formats.tiffs import folder, geotiff, ometiff
from napari_stnltv.io.formats.tiffs.reader import READER as TIFF
from napari_stnltv.io.formats.zarrs.reader import READER as ZARR
from napari_stnltv.io.formats.zarrs.writer import WRITER as OME_ZARR
from napari_stnltv.scene import Scene

READERS = (
    TIFF,
    ZARR,
    *(module.READER for module in (envi, lan, matlab, npy, picture, hdf5)),
    *(module.READER for module in (nd2, czi, lif, mrc, imaris)),
)
WRITERS = (ometiff.WRITER, OME_ZARR, envi.WRITER, npy.WRITER, picture.WRITER)

READ_SUFFIXES = tuple(suffix for reader in READERS for suffix in reader.suffixes)
WRITE_SUFFIXES = tuple(suffix for writer in WRITERS for suffix in writer.suffixes)

# Many programs give these formats an extension of their own.
_SIGNATURES = (
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), TIFF),
    (0, (b"\x89HDF", b"CDF\1", b"CDF\2"), hdf5.READER),
    (208, (b"MAP ",), mrc.READER),
)

_Format = TypeVar("_Format", Reader, Writer)


def by_suffix(path: Path, formats: Sequence[_Format]) -> _Format | None:
    """Return the format that claims the end of this name, if any."""
    return next((each for each in formats if path.name.lower().endswith(each.suffixes)), None)


def reader_for(path: Path) -> Reader:
    """Choose how to read an existing path."""
    reader = by_suffix(path, READERS)
    if path.is_dir():
        if reader is ZARR or is_store(path):
            return ZARR
        if folder.planes_in(path):
            return folder.READER
        raise FileFormatError(
            f"{path} is a folder but not a Zarr store, and has no TIFFs: name a file in it."
        )
    if reader is not None:
        return reader
    # ENVI data files have any extension, or none.
    if envi.header_for(path) is not None:
        return envi.READER
    with path.open("rb") as file:
        start = file.read(256)
    for offset, marks, known in _SIGNATURES:
        if start.startswith(marks, offset):
            return known
    raise FileFormatError(
        f"{path} is of no known format. Those read are {', '.join(READ_SUFFIXES)}, "
        "and any ENVI data file with its .hdr beside it."
    )


def writer_for(path: Path, scene: Scene | None = None) -> Writer:
    """Choose how to write a path."""
    writer = by_suffix(path, WRITERS)
    if writer is None:
        raise ValueError(
            f"Cannot tell the format of {path.name!r} from its extension: "
            f"use one of {', '.join(WRITE_SUFFIXES)}."
        )
    plain_tiff = writer is ometiff.WRITER and not path.stem.lower().endswith(".ome")
    if plain_tiff and scene is not None and geotiff.is_georeferenced(scene):
        return geotiff.WRITER
    return writer
