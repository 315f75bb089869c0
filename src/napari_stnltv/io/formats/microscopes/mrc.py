"""MRC through `mrcfile`, and its offspring DeltaVision through `mrc`. Their samples lie raw."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, require, warn
from napari_stnltv.io.common.instrument import Channel
from napari_stnltv.io.common.layout import assumed, with_position, with_spacing, with_time_step
from napari_stnltv.io.common.raw import RawArray
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.scene import Scene

_HEADER_BYTES = 1024
_TITLES = 224
_DELTAVISION_MARKS = (b"\xa0\xc0", b"\xc0\xa0")
_MULTIPOSITION = 20
_IMOD_STAMP = 1146047817


def _is_deltavision(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(98)[96:] in _DELTAVISION_MARKS


def _titles(path: Path) -> str:
    """The header's lines of text, to which softWoRx adds one for each step of processing."""
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)[_TITLES:].decode("latin-1")


def _tidy(value: Any) -> float:
    """A single-precision number, without the digits that widening it would add."""
    return float(str(np.float32(value)))


def _open_deltavision(path: Path) -> Any:
    return require("mrc", "Reading DeltaVision", "bioio").DVFile(path)


def _sizes(file: Any) -> dict[str, int]:
    # Such a file counts its positions where another counts time.
    words = {"T": "position"} if file.hdr.img_type == _MULTIPOSITION else {}
    return {words.get(axis, axis): size for axis, size in file.sizes.items()}


def _images(path: Path) -> list[ImageEntry]:
    if not _is_deltavision(path):
        scene = _read_mrc(path, Request(lazy=True))
        return [ImageEntry("0", "", scene.axes, scene.data.shape)]
    with _open_deltavision(path) as file:
        sizes = _sizes(file)
    return [
        ImageEntry(str(n), dimensions.part_name("", part, sizes), *dimensions.folded_layout(sizes))
        for n, part in enumerate(dimensions.parts(path, sizes))
    ]


def _read(path: Path, request: Request) -> Scene:
    with warnings.catch_warnings(action="ignore"):
        entries = _images(path)
    number = choose(path, entries, request.variable)
    if not _is_deltavision(path):
        return _read_mrc(path, request)
    with _open_deltavision(path) as file:
        header, sizes = file.hdr, _sizes(file)
        part = dimensions.parts(path, sizes)[number]
        source = RawArray(path, _HEADER_BYTES + header.ext_hdr_len, file.shape, file.dtype)
        scene = Scene(*dimensions.load_part(source, list(sizes), part, request.lazy))
        sections = np.arange(math.prod(file.shape[:3])).reshape(file.shape[:3])

        def notes(**index: int) -> Any:
            """The extended header of one plane, which newer files have."""
            if file.ext_hdr is None or header.n_floats < 14:
                return None
            return file.ext_hdr.frame(
                int(sections[*((part | index).get(a, 0) for a in list(sizes)[:3])])
            )

        lens = require("mrc.lenses", "Reading DeltaVision", "bioio").D.get(header.lens_num, {})
        channels = [
            Channel(
                emission=float(getattr(header, f"wave{c + 1}", 0)) or None,
                excitation=getattr(notes(C=c), "exWavelen", None),
            )
            for c in range(sizes["C"])
        ]
        # softWoRx gives transmitted light a negative wavelength.
        channels = [
            Channel(modality="brightfield") if (c.emission or 0) < 0 else c for c in channels
        ]
        depths = [getattr(notes(Z=z), "stageZCoord", 0) for z in range(sizes["Z"])]
        scene = light_path.with_optics(
            scene,
            path,
            channels,
            (_titles(path), path.name),
            na=lens.get("lensNA"),
            immersion=instrument.medium(lens.get("immersion")),
            direction=light_path.direction(depths),
        )
        steps = {axis: _tidy(getattr(header, f"d{axis.lower()}")) for axis in "ZYX"}
        places = {
            a: getattr(notes(), f"stage{a}Coord", getattr(header, f"{a.lower()}0")) for a in "ZYX"
        }
        scene = with_position(with_spacing(scene, steps, "µm"), places, "µm")
        times = [getattr(notes(T=t), "timeStampSeconds", 0) for t in range(sizes.get("T", 1))]
        return with_time_step(scene, instrument.typical_step(times))


def _read_mrc(path: Path, request: Request) -> Scene:
    mrcfile = require("mrcfile", "Reading MRC", "bioio")
    # Many programs write headers that are not quite MRC2014.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, "r", True, True) as file:
        header, voxel = file.header, file.voxel_size
        dtype = mrcfile.utils.data_dtype_from_header(header)
        shape = mrcfile.utils.data_shape_from_header(header)
    if dtype.kind == "c":
        raise FileFormatError(f"{path} holds a Fourier transform, which is not read.")
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    letters = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    separate = len(shape) == 3 and (
        path.suffix.lower() == ".mrcs" or (header.ispg == 0 and header.mz < 2)
    )
    letters = "TYX" if separate else "YX" if len(shape) == 2 else f"T{letters}"[-len(shape) :]
    source = RawArray(path, _HEADER_BYTES + int(header.nsymbt), shape, dtype)
    scene = Scene(*dimensions.load_part(source, letters, {}, request.lazy))
    if "T" in (scene.axes or "") and request.axes is None:
        warn(path, "it is a stack of separate images, which were read as time points.")
        scene = assumed(scene)
    scene = with_spacing(scene, {axis: _tidy(voxel[axis.lower()]) for axis in "ZYX"}, "Å")
    places = {axis: _tidy(header.origin[axis.lower()]) for axis in "ZYX"}
    return with_position(scene, places, "Å")


READER = Reader(
    "MRC or DeltaVision", (".dv", ".r3d", ".mrc", ".mrcs", ".rec"), _read, ("variable",), _images
)
