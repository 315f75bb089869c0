"""ERDAS 7.x .lan files: a 128-byte header, then the bands interleaved by line."""

import struct
from pathlib import Path

from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, check_size
from napari_stnltv.io.common.layout import arrange, with_transform
from napari_stnltv.io.common.raw import RawArray
from napari_stnltv.scene import Scene

_HEADER_BYTES = 128
_PACKINGS = {0: "u1", 2: "i2"}


def _read(path: Path, request: Request) -> Scene:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header[:6] not in (b"HEAD74", b"HEADER"):
        raise FileFormatError(
            f"{path} is not an ERDAS .lan file: it does not start with HEAD74 or HEADER."
        )
    check_size(path, _HEADER_BYTES)
    # The byte order is not stated. It is the one that gives the smaller number of bands.
    order = min("<>", key=lambda order: struct.unpack_from(order + "H", header, 8))
    packing, bands = struct.unpack_from(order + "2H", header, 6)
    size_format = "2i" if header[:6] == b"HEAD74" else "2f"
    columns, rows = map(int, struct.unpack_from(order + size_format, header, 16))
    if packing not in _PACKINGS or min(rows, columns, bands) < 1:
        raise FileFormatError(
            f"{path} has packing {packing} and {rows} × {columns} × {bands} samples. Only 8-bit "
            "(0) and 16-bit (2) images are read: convert it, for example with gdal_translate."
        )
    source = RawArray(path, _HEADER_BYTES, (rows, bands, columns), order + _PACKINGS[packing])
    scene = Scene(arrange(load(source, "YCX", request.lazy), "YCX", "YXC"), "YXC")

    x, y, width, height = struct.unpack_from(order + "4f", header, 112)
    if width > 0 and height > 0:
        # The header gives the centre of the first pixel.
        return with_transform(
            scene, (width, 0.0, x - width / 2, 0.0, -height, y + height / 2), None
        )
    return scene


READER = Reader("ERDAS LAN", (".lan",), _read)
