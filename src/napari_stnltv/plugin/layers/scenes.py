"""A scene as layers, for the reader and the samples."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.catalog import KEY
from napari_stnltv.plugin.layers.output import COLORS, display_range, image_record
from napari_stnltv.scene import Scene

LayerData = tuple[Any, dict[str, Any], str]

_MOST_SEPARATE_CHANNELS = 6
_UNITS = ("Å", "nm", "µm", "mm", "cm", "m", "km", "in", "ft")


def layer_data(scene: Scene, name: str) -> list[LayerData]:
    """Colour as one RGB layer, a few channels as a layer each, and more under a slider."""
    if scene.axes is None:
        return [(scene.data, {"name": name, "rgb": False}, "image")]
    sizes = dict(zip(scene.axes, scene.data.shape, strict=True))
    channels = sizes.get("C", 1)
    rgb = scene.axes.endswith("C") and channels == 3 and scene.data.dtype == np.uint8
    apart = not rgb and channels <= _MOST_SEPARATE_CHANNELS
    # With C first, a layer that has no channels still lines up along the other axes.
    grid = "".join(letter for letter in "CTZYX"[rgb or apart :] if letter in sizes)
    axes = grid + "C" * rgb

    steps = dict(zip((a for a in scene.axes if a in "ZYX"), scene.spacing or (), strict=False))
    place: dict[str, Any] = {
        "scale": tuple(steps.get(a, 1.0) for a in grid),
        "axis_labels": tuple(grid),
    }
    if steps and scene.unit in _UNITS:
        place["units"] = tuple(scene.unit if a in steps else "pixel" for a in grid)
    about = replace(scene, spacing=tuple(steps[a] for a in grid if a in steps) or None)

    if apart and channels > 1:
        arrays = list(arrange(scene.data, scene.axes, "C" + axes))
        titles = scene.channel_names or [f"{name} {index}" for index in range(channels)]
        looks = [
            {"name": title, "colormap": color, "blending": "additive"}
            for title, color in zip(titles, COLORS, strict=False)
        ]
    else:
        arrays, looks = [arrange(scene.data, scene.axes, axes)], [{"name": name}]
    shared = image_record(name, about, axes, channels, len(arrays))
    layers = []
    for index, (array, look) in enumerate(zip(arrays, looks, strict=True)):
        limits = (0, 255) if rgb else display_range(array, scene.nodata)
        record = {**shared, "channel": index, "scale": place["scale"]}
        options = {"rgb": rgb, "contrast_limits": limits, "metadata": {KEY: record}}
        layers.append((array, {**look, **place, **options}, "image"))
    return layers
