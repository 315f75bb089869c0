"""The strength of the noise at each pixel of a plane, as layers."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.presentation.colors import display_range

# Of a larger plane only the middle is mapped, so that the map comes in seconds.
_MOST_SAMPLES = 1 << 24
# Each channel covers the one before. Added up, their maps would be white.
_LOOK = {"gamma": 1, "opacity": 1, "colormap": "inferno", "blending": "translucent_no_depth"}
# Over the strongest noise, so that an even one is not shown as burnt out.
_HEADROOM = 1.25


def noise_map(source: Source, used: Settings, place: Mapping[str, int]) -> Output:
    """Of the plane at this index along T and Z, with the noise that a run has chosen."""
    from napari_stnltv.pipeline.noise.field import noise_sizes

    assert used.chosen is not None
    spans = {a: (place[a], place[a] + 1) for a in "TZ" if a in source.sizes}
    side = math.isqrt(_MOST_SAMPLES // source.channels)
    for letter in "YX":
        start = max(source.sizes[letter] - side, 0) // 2
        spans[letter] = start, min(start + side, source.sizes[letter])
    part = source.part(spans)
    if used.nodata is not None:
        part = replace(part, about=replace(part.about, nodata=used.nodata))
    plane = arrange(part.samples(), part.axes, "YXC").astype(np.float32)
    sizes = np.where(np.isnan(plane), np.nan, noise_sizes(plane, used.chosen.noise))
    data = arrange(sizes.astype(np.float32), "YXC", part.axes)
    return Output(part, data, part.axes, "noise", look=_LOOK, contrast=_from_zero)


def _from_zero(sizes: Array) -> tuple[float, float]:
    """An even noise then looks even, and not like a pattern."""
    return 0.0, max(_HEADROOM * display_range(sizes)[1], float(np.finfo(np.float32).tiny))
