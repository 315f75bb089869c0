"""PNG and JPEG."""

import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import notices
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.blocks import box_at, check_fits
from napari_stnltv.io.common.contract import Reader, Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileWarning, require, warn
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    pixels_per,
    position_by_axis,
    sizes,
    split_alpha,
    with_position,
    with_spacing,
)
from napari_stnltv.io.common.limits import check_shape
from napari_stnltv.io.formats.sidecars import place_by_sidecars, sidecars, stale_sidecars
from napari_stnltv.scene import Scene

# A PNG starts with its signature and a header chunk of fixed size.
_PNG_HEADER_BYTES = 33
_MOST_PRINTED_DOTS = 1200


def _deep_codec() -> Any:
    # Pillow would quietly keep only the top 8 bits.
    return require("imagecodecs", "A 16-bit PNG with colour or alpha")


def _read(path: Path, request: Request) -> Scene:
    from PIL import ImageOps, JpegImagePlugin, PngImagePlugin

    content = path.read_bytes()
    # Pillow's `open` calls a sound picture of 180 megapixels an attack; our own limits apply.
    kind = PngImagePlugin.PngImageFile if content[1:4] == b"PNG" else JpegImagePlugin.JpegImageFile
    with kind(io.BytesIO(content)) as image:
        check_shape(path, image.size[::-1])
        check_fits(path, (*image.size, 2 * len(image.getbands())), np.dtype(np.uint8))
        image.load()
        density = image.info.get("dpi", (0, 0))
        record = image.info.get(envelope.KEY)
        if getattr(image, "n_frames", 1) > 1 and image.format == "PNG":
            warn(path, "only the first frame of the animation was read.")
        depth, colour_type = content[24:26] if image.format == "PNG" else (8, 0)
        if depth == 16 and colour_type != 0:
            data = _deep_codec().png_decode(content)
        elif depth == 16:
            data = np.array(image).astype(np.uint16)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            mode += "A" if image.has_transparency_data else ""
            # Cameras store a turned picture with a tag, which no output format would carry.
            data = np.array(ImageOps.exif_transpose(image).convert(mode))

    extra: dict[str, Any] = {}
    if data.ndim == 3 and data.shape[2] in (2, 4):
        data, extra = split_alpha(data, 2, data.shape[2] - 1)
        data = data[..., 0] if data.shape[2] == 1 else data
    scene = Scene(data, "YXC"[: data.ndim], extra=extra)
    scene = place_by_sidecars(scene, path)
    recorded = envelope.apply(scene, record, path)
    # The dots per inch of a screen or a printer say nothing, and our own are only rounded.
    per_metre = tuple(round(dots / 0.0254) for dots in density)
    if min(density) <= _MOST_PRINTED_DOTS or scene.transform or per_metre == _density(recorded):
        return recorded
    steps = {"X": 25400 / density[0], "Y": 25400 / density[1]}
    placed = with_spacing(replace(recorded, position=None), steps, "µm")
    return with_position(placed, position_by_axis(recorded), recorded.unit)


def _density(scene: Scene) -> tuple[int, ...] | None:
    """The whole pixels per metre that a PNG holds, if they are many enough to be exact."""
    density = pixels_per(scene, "m")
    fits = density is not None and all(1000 < each < 2**31 for each in density)
    return tuple(map(round, density or ())) if fits else None


def _samples(scene: Scene) -> int:
    return channel_count(scene) + (alpha_of(scene) is not None)


def _check(scene: Scene, dtype: np.dtype) -> None:
    if channel_count(scene) not in (1, 3):
        raise ValueError(
            f"PNG holds 1 or 3 channels, not {channel_count(scene)}: write .ome.tif instead."
        )
    if dtype == np.uint16 and _samples(scene) > 1:
        _deep_codec()


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    from PIL import Image, PngImagePlugin

    size = sizes(scene)
    data = np.empty((size["Y"], size["X"], _samples(scene)), encoder.dtype)
    for corner, block in encoder.pieces_with_alpha("YXC"):
        data[box_at(corner, block.shape)] = block
    if scene.data.dtype.kind == "f" and data[..., : channel_count(scene)].max() == 1:
        message = "Values are rounded and never rescaled, so this PNG holds only 0s and 1s."
        notices.warn(message, FileWarning)

    if data.shape[2] > 1 and data.dtype == np.uint16:
        content = bytes(_deep_codec().png_encode(data))
    else:
        buffer = io.BytesIO()
        Image.fromarray(data[..., 0] if data.shape[2] == 1 else data).save(buffer, "PNG")
        content = buffer.getvalue()
    with paths[0].open("wb") as file:
        file.write(content[:_PNG_HEADER_BYTES])
        text = f"{envelope.KEY}\0{envelope.dumps(scene)}"
        PngImagePlugin.putchunk(file, b"tEXt", text.encode("ascii"))
        if density := _density(scene):
            PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">2IB", *density, 1))
        file.write(content[_PNG_HEADER_BYTES:])


def _default_dtype(scene: Scene) -> str:
    return "uint16" if scene.extra.get("source_dtype") == "uint16" else "uint8"


READER = Reader(
    "PNG or JPEG", (".png", ".jpg", ".jpeg"), _read, files=lambda path: [path, *sidecars(path)]
)
WRITER: Writer = Writer(
    "PNG",
    (".png",),
    _write,
    dtypes=("uint8", "uint16"),
    axes="CYX",
    check=_check,
    default_dtype=_default_dtype,
    holds_alpha=lambda scene: True,
    stale=stale_sidecars,
)
