"""Read and write images, with their metadata, and read spectra."""

from ._api import WriteReport, check_writable, is_image, output_files, read, write
from ._encode import encode
from ._errors import FileFormatError, FileWarning, MissingExtraError
from ._registry import READ_SUFFIXES, WRITE_SUFFIXES
from .omezarr import create_store, finish_store, open_store, store_order
from .spectra import Spectra, read_spectra

__all__ = [
    "READ_SUFFIXES",
    "WRITE_SUFFIXES",
    "FileFormatError",
    "FileWarning",
    "MissingExtraError",
    "Spectra",
    "WriteReport",
    "check_writable",
    "create_store",
    "encode",
    "finish_store",
    "is_image",
    "open_store",
    "output_files",
    "read",
    "read_spectra",
    "store_order",
    "write",
]
