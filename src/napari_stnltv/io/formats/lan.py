"""ERDAS 7.x .lan files: a 128-byte header, then the bands interleaved by line."""

import math
import struct
from pathlib import Path

from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, check_size
from napari_stnltv.io.common.layout import arrange, with_transform
from napari_stnltv.io.common.raw import RawArray
from napari_stnltv.io.formats.sidecars import place_by_sidecars, sidecars
from napari_stnltv.scene import Scene

_HEADER_BYTES = 128
_PACKINGS = {0: "u1", 2: "i2"}


def _layout(header: bytes, order: str) -> tuple[int, int, int, int]:
    """The packing, and the numbers of bands, rows and columns."""
    packing, bands = struct.unpack_from(order + "2H", header, 6)
    sides = struct.unpack_from(order + ("2i" if header[:6] == b"HEAD74" else "2f"), header, 16)
    columns, rows = (int(side) if math.isfinite(side) else 0 for side in sides)
    return packing, bands, rows, columns


def _misfit(packing: int, bands: int, rows: int, columns: int, size: int) -> tuple[bool, int]:
    needed = _HEADER_BYTES + bands * rows * columns * (2 if packing == 2 else 1)
    return packing > 2 or min(bands, rows, columns) < 1, abs(needed - size)


def _read(path: Path, request: Request) -> Scene:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header[:6] not in (b"HEAD74", b"HEADER"):
        raise FileFormatError(
            f"{path} is not an ERDAS .lan file: it does not start with HEAD74 or HEADER."
        )
    check_size(path, _HEADER_BYTES)
    # The byte order is not stated. It is the one in which the header best accounts for the file.
    size = path.stat().st_size
    order = min("<>", key=lambda order: _misfit(*_layout(header, order), size))
    packing, bands, rows, columns = _layout(header, order)
    if packing not in _PACKINGS or min(rows, columns, bands) < 1:
        raise FileFormatError(
            f"{path} has packing {packing} and {rows} × {columns} × {bands} samples. Only 8-bit "
            "(0) and 16-bit (2) images are read: convert it, for example with gdal_translate."
        )
    source = RawArray(path, _HEADER_BYTES, (rows, bands, columns), order + _PACKINGS[packing])
    scene = Scene(arrange(load(source, "YCX", request.lazy), "YCX", "YXC"), "YXC")

    x, y, width, height = struct.unpack_from(order + "4f", header, 112)
    if width and height and all(map(math.isfinite, (x, y, width, height))):
        # The header gives the centre of the first pixel.
        return with_transform(
            scene, (width, 0.0, x - width / 2, 0.0, -height, y + height / 2), None
        )
    return place_by_sidecars(scene, path)


READER = Reader("ERDAS LAN", (".lan",), _read, files=lambda path: [path, *sidecars(path)])
