"""The list of formats, and the choice of one by a file's name.

To add a format, give it a module with a `Reader` or a `Writer` and list that here.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.common.contract import Reader, Request, Writer
from napari_stnltv.io.common.errors import FileFormatError
from napari_stnltv.io.formats import envi, hdf5, lan, matlab, npy, picture
from napari_stnltv.io.formats.gdal import reader as gdal
from napari_stnltv.io.formats.microscopes import czi, imaris, lif, mrc, nd2
from napari_stnltv.io.formats.rosetta import reader as rosetta
from napari_stnltv.io.formats.rosetta.signals import marked
from napari_stnltv.io.formats.tiffs import folder, geotiff, ometiff
from napari_stnltv.io.formats.tiffs.reader import READER as TIFF
from napari_stnltv.io.formats.zarrs.reader import READER as ZARR
from napari_stnltv.io.formats.zarrs.writer import WRITER as OME_ZARR
from napari_stnltv.scene import Scene

# These open what no other reader claims.
_ADAPTERS = (gdal.READER, rosetta.READER)
READERS = (
    TIFF,
    ZARR,
    *(module.READER for module in (envi, lan, matlab, npy, picture, hdf5)),
    *(module.READER for module in (nd2, czi, lif, mrc, imaris)),
    *_ADAPTERS,
)
WRITERS = (ometiff.WRITER, OME_ZARR, envi.WRITER, npy.WRITER, picture.WRITER)

READ_SUFFIXES = tuple(suffix for reader in READERS for suffix in reader.suffixes)
WRITE_SUFFIXES = tuple(suffix for writer in WRITERS for suffix in writer.suffixes)

# Many programs give these formats an extension of their own.
_SIGNATURES = (
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), TIFF),
    (0, (b"\x89HDF", b"CDF\1", b"CDF\2"), hdf5.READER),
    (208, (b"MAP ",), mrc.READER),
    (0, (gdal.ERDAS_MARK,), gdal.READER),
)
# Their endings are used for other formats too, so the content comes before the name.
_UNSURE = (None, envi.READER, *_ADAPTERS)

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
    if rosetta.knows_more_of(path):
        return rosetta.READER
    if reader in _UNSURE:
        reader = _by_content(path) or reader or (envi.READER if envi.header_for(path) else None)
    if reader is not None:
        return reader
    if objection := gdal.objection(path):
        raise FileFormatError(
            f"{path} cannot be opened by GDAL ({objection}). Copy it again, with all its files."
        )
    raise FileFormatError(
        f"{path} is of no known format, or lacks a file that goes with it. "
        f"The formats read are {', '.join(READ_SUFFIXES)}, "
        "any ENVI data file with its .hdr beside it, and the other local files that GDAL and "
        'RosettaSciIO open, after: pip install "napari-stnltv[geo,rosetta]"'
    )


def counts_in_a_batch(path: Path) -> bool:
    """Judge an entry of a folder by its name, or by its content if the name does not tell."""
    reader = by_suffix(path, READERS)
    if reader is ZARR:
        return path.is_dir()
    if not path.is_file():
        return False
    if reader in _ADAPTERS:
        apart = gdal.has_only_features(path) or rosetta.is_part_of_another(path)
        return not (apart or _is_envi_data(path))
    if reader not in (None, envi.READER) or envi.is_image_header(path):
        return True
    with suppress(OSError):
        if path.suffix.lower() == ".xml":
            # GDAL's XML files describe products, whose images count by themselves.
            return marked(path) is not None
        if path.suffix.lower() in gdal.SHARED_SUFFIXES:
            return _by_content(path) not in (None, envi.READER)
    return False


def _by_content(path: Path) -> Reader | None:
    """ENVI's header comes first, then a signature, and then what an adapter makes of the file."""
    if path.suffix.lower() == ".hdr" or _is_envi_data(path):
        return envi.READER
    start = _start(path)
    for offset, marks, known in _SIGNATURES:
        if start.startswith(marks, offset):
            return known
    if by_suffix(path, _ADAPTERS):
        return None
    if not marked(path) and gdal.recognises(path):
        return gdal.READER
    return rosetta.READER if marked(path) or rosetta.is_listed(path) else None


def _is_envi_data(path: Path) -> bool:
    """Whether the header beside a file is ENVI's and describes it, not another of its stem.

    ESRI's headers end in .hdr too, and a result in ENVI's format may have its input's stem.
    """
    header = envi.header_for(path)
    if header is None or _start(path).startswith(gdal.ERDAS_MARK):
        return False
    if by_suffix(path, READERS) is envi.READER:
        # The zero bytes are those of UTF-16.
        return b"ENVI" in _start(header).replace(b"\0", b"").upper()
    with warnings.catch_warnings(action="ignore"):
        with suppress(OSError, ValueError):
            return path in envi.READER.files(header)
        with suppress(OSError, ValueError):
            return envi.READER.read(path, Request(lazy=True)) is not None
    return False


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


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
