"""Three bands of a cube as red, green and blue."""

from collections.abc import Sequence

import numpy as np

from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.catalog import KEY
from napari_stnltv.plugin.layers.output import Dressed
from napari_stnltv.plugin.layers.passing import PASSING
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.presentation import colors


def false_colors(sources: Sequence[Source], bands: Sequence[int], alike: bool) -> list[Dressed]:
    """An RGB layer for each source, with the contrast of the first if their levels are `alike`."""
    dressed: list[Dressed] = []
    limits = None
    for source in sources:
        # C stays as an axis of length one, so that the layer lines up with the cube's others.
        axes = source.layer_axes
        samples = source.scene().data
        picked = [samples[(np.s_[:],) * source.axes.index("C") + (slice(b, b + 1),)] for b in bands]
        stack = np.stack([arrange(band, source.axes, axes) for band in picked], axis=-1)
        stack = np.where(stack == source.about.nodata, np.nan, stack).astype(np.float32)
        if limits is None or not alike:
            limits = [colors.display_range(stack[..., index]) for index in range(3)]
        rgb = (255 * np.nan_to_num(colors.scaled(stack, limits)) + 0.5).astype(np.uint8)
        place = source.grids[0].spanning({"C": source.channels}).layer_options(axes)
        look = {"name": "false colour" + ", after" * bool(dressed), "rgb": True}
        dressed.append((rgb, {**place, **look, "metadata": {KEY: dict(PASSING)}}))
    return dressed
