"""Whole numbers that stand for a wider range of values, by a factor that the file records."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.io.common.envelope import PACKING, UNPACKED
from napari_stnltv.io.common.errors import FileFormatError
from napari_stnltv.io.common.layout import channel_count, per_channel
from napari_stnltv.io.derived import without
from napari_stnltv.scene import Scene


def fitting(low: float, high: float, dtype: DTypeLike) -> tuple[int, int]:
    """The least whole factor, and an offset if one is needed, with which a type holds a range."""
    limits = np.iinfo(dtype)
    offset = math.floor(low) if limits.min == 0 and low < -0.5 else 0
    ratios = (high - offset) / limits.max, low / limits.min if limits.min else 0
    return max(math.ceil(max(ratios)), 1), offset


def in_words(factor: float, offset: float) -> str:
    shift = f" and {'add' if offset > 0 else 'subtract'} {abs(offset)}" if offset else ""
    return f"For the true values, multiply by {factor}{shift}."


def percent(count: int, total: int) -> str:
    """The share of the samples that a type clips."""
    share = 100 * count / total
    return f"{share:.1f} %" if share >= 0.1 else "under 0.1 %"


def pack(scene: Scene, factor: int, offset: int) -> Scene:
    """The scene to write, so that value = sample × factor + offset. `read` undoes it."""
    import dask.array as da

    data = da.asarray(scene.data)
    if scene.nodata is not None:
        data = da.where(data == scene.nodata, np.nan, data)
    own = {key: per_channel(scene, key) for key in ("scales", "offsets")}
    scales = own["scales"] or [1] * channel_count(scene)
    offsets = own["offsets"] or [0] * len(scales)
    extra = {
        **scene.extra,
        PACKING: {"factor": factor, "offset": offset, "note": in_words(factor, offset), **own},
        # GeoTIFF and ENVI have a place for them, where other programs look.
        "scales": [scale * factor for scale in scales],
        "offsets": [old + scale * offset for old, scale in zip(offsets, scales, strict=True)],
    }
    return replace(scene, data=(data - offset) / factor, extra=extra)


def unpack(scene: Scene, path: Path) -> Scene:
    """In the true units, as float32 with NaN for nodata, if the file records a factor."""
    packing: Any = scene.extra.get(PACKING)
    if packing is None:
        return scene
    try:
        factor, offset = (np.float32(float(packing[key])) for key in ("factor", "offset"))
        own = {key: packing[key] for key in ("scales", "offsets") if packing[key]}
    except (KeyError, TypeError, ValueError):
        raise FileFormatError(
            f"The scale factor in {path} is damaged: write the file again."
        ) from None
    data = scene.data.astype(np.float32) * factor + offset
    if scene.nodata is not None:
        data = np.where(scene.data == scene.nodata, np.float32("nan"), data)
    extra = {**without(scene, PACKING, "scales", "offsets").extra, **own, UNPACKED: True}
    return replace(scene, data=data, nodata=None if scene.nodata is None else np.nan, extra=extra)
