"""Read and write images, with their metadata, and read spectra."""

from napari_stnltv.io.common.encode import encode
from napari_stnltv.io.common.errors import FileFormatError, FileWarning, MissingExtraError
from napari_stnltv.io.common.inputs import Inputs
from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.io.formats.zarrs.writer import (
    create_store,
    finish_store,
    open_store,
    store_order,
)
from napari_stnltv.io.neighbours import Neighbours
from napari_stnltv.io.reading import (
    input_files,
    is_image,
    list_images,
    read,
    read_levels,
    several_images,
)
from napari_stnltv.io.registry import READ_SUFFIXES, WRITE_SUFFIXES
from napari_stnltv.io.spectra.reader import Spectra, read_spectra
from napari_stnltv.io.writing import (
    WriteReport,
    check_writable,
    output_files,
    replaced_files,
    write,
)

__all__ = [
    "READ_SUFFIXES",
    "WRITE_SUFFIXES",
    "FileFormatError",
    "FileWarning",
    "ImageEntry",
    "Inputs",
    "MissingExtraError",
    "Neighbours",
    "Spectra",
    "WriteReport",
    "check_writable",
    "create_store",
    "encode",
    "finish_store",
    "input_files",
    "is_image",
    "list_images",
    "open_store",
    "output_files",
    "read",
    "read_levels",
    "read_spectra",
    "replaced_files",
    "several_images",
    "store_order",
    "write",
]
