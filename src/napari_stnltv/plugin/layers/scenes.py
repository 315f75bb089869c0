"""A scene as layers and back, for the reader, the writer and the samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.layout import position_by_axis, spacing_by_axis
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers import looks
from napari_stnltv.plugin.layers.catalog import KEY, Layers, guess_axes
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.output import image_record
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.presentation import colors
from napari_stnltv.presentation.bands import rounded
from napari_stnltv.scene import Scene, stated_part

LayerData = tuple[Any, dict[str, Any], str]


def layer_data(
    scene: Scene, name: str, levels: Sequence[Any] = (), **noted: Any
) -> list[LayerData]:
    """Colour as one RGB layer, a few channels as a layer each, and more under a slider.

    `levels` are coarser copies of the scene's data. `noted` goes into each layer's record.
    """
    if scene.axes is None:
        if scene.data.ndim > 5:
            return [(scene.data, {"name": name, "rgb": False}, "image")]
        extra = {**scene.extra, "axes_guessed": True}
        scene = replace(scene, axes=guess_axes(scene.data.shape), extra=extra)
    stored, guessed = scene.axes or "", bool(scene.extra.get("axes_guessed"))
    sizes = dict(zip(stored, scene.data.shape, strict=True))
    channels = sizes.get("C", 1)
    display = looks.recalled_display(scene, channels)
    if display is not None:
        rgb, apart = display["rgb"], len(display["layers"]) == channels
    else:
        rgb = colors.is_photograph(scene, channels)
        # A guess stays in one layer, where it can be corrected.
        apart = channels == 1 or not (rgb or guessed or channels > colors.MOST_COLORED_CHANNELS)
    # With C first, a layer that has no channels still lines up along the other axes.
    grid = "".join(letter for letter in "CTZYX"[rgb or apart :] if letter in sizes)
    axes = grid + "C" * rgb

    place = _place(scene, grid, display)
    pyramid = [arrange(level, stored, "C" * apart + axes) for level in (scene.data, *levels)]
    arrays = [[level[c] for level in pyramid] for c in range(channels)] if apart else [pyramid]
    shown = looks.overlaid(colors.channel_colors(scene, channels)) if apart else [{}]
    titles = scene.channel_names or [f"{name} {index}" for index in range(channels)]
    shared = image_record(name, scene, axes, channels, len(arrays), place)
    shared |= {"file_axes": stored, **({"guessed": axes} if guessed else {}), **noted}
    layers = []
    for index, (array, look) in enumerate(zip(arrays, shown, strict=True)):
        limits = (0, 255) if rgb else colors.channel_range(scene, index, array[-1])
        options = {"name": rounded(titles[index]), "contrast_limits": limits, **look}
        if display is not None:
            options |= display["layers"][index]
        if len(arrays) == 1:
            options["name"] = name
        record = {**shared, "channel": index}
        if display is None and grid.startswith("C"):
            record["band_limits"] = limits
        options |= {**place, "rgb": rgb, "multiscale": bool(levels), "metadata": {KEY: record}}
        layers.append((array if levels else array[0], options, "image"))
    return layers


def scene_to_save(layers: Layers, axes: str) -> Scene:
    """The layers as one scene, with all that `layer_data` needs to bring them back."""
    source = take(layers, axes)
    scene, rgb = source.scene(), source.rgb and source.channels == 3
    extra = {key: value for key, value in scene.extra.items() if key != looks.DISPLAY}
    if rgb or not source.rgb:
        extra[looks.DISPLAY] = looks.stored_display(layers, source, rgb)
    shown: Any = tuple(looks.color_of(layer.colormap) for layer in layers)
    if len(layers) == source.channels and None not in shown and shown != (colors.GREY,):
        scene = replace(scene, channel_colors=shown)
    return replace(scene, extra=extra)


def _place(scene: Scene, axes: str, display: Any) -> dict[str, Any]:
    steps, places = spacing_by_axis(scene), position_by_axis(scene)
    # A file has no position along time or bands.
    places = {a: float(span[0]) for a, span in stated_part(scene).items() if a in "TC"} | places
    unit = units.name(scene.unit)
    place = {
        "scale": tuple(steps.get(letter, 1.0) for letter in axes),
        "translate": tuple(places.get(letter, 0.0) for letter in axes),
        "units": tuple(unit if unit and letter in steps else "pixel" for letter in axes),
        "axis_labels": tuple(axes),
    }
    if display is not None and display["matrices"]:
        options = replace(Grid.blank(display["axes"]), **display["matrices"]).layer_options(axes)
        if all(np.isfinite(options[name]).all() for name in display["matrices"]):
            place |= {name: options[name] for name in display["matrices"]}
    return place
