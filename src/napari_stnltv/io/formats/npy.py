"""NumPy's .npy files, with their metadata in a JSON file beside them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileFormatError
from napari_stnltv.io.common.raw import RawArray, fill
from napari_stnltv.scene import Scene


def _side_file(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _read(path: Path, request: Request) -> Scene:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.kind not in "buif":
        raise FileFormatError(f"{path} holds {dtype}, not real numbers: save a numeric array.")

    # The side file is applied to a stand-in first, because the axes decide how to cut the data.
    side = _side_file(path)
    record = side.read_text(encoding="utf-8-sig") if side.is_file() else None
    ours = record is not None and f'"{envelope.KEY}"' in record
    scene = envelope.apply(Scene(np.broadcast_to(0, shape)), record if ours else None, side)
    axes = request.axes or scene.axes or ""
    if fortran:
        data = load(RawArray(path, offset, shape[::-1], dtype), axes[::-1], request.lazy).T
    else:
        data = load(RawArray(path, offset, shape, dtype), axes, request.lazy)
    return replace(scene, data=data)


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    side, path = paths
    shape = tuple(int(size) for size in scene.data.shape)
    header = {"descr": encoder.dtype.newbyteorder("<").str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
    fill(path, offset, shape, encoder.pieces())
    side.write_text(envelope.dumps(scene) + "\n", encoding="ascii")


READER = Reader("NumPy", (".npy",), _read, files=lambda path: (_side_file(path), path))
WRITER: Writer = Writer(
    "NumPy", (".npy",), _write, axes=None, files=lambda path: (_side_file(path), path)
)
