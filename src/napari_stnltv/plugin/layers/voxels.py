"""Giving an image another voxel size, with all that lies on it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.layout import spacing_by_axis
from napari_stnltv.plugin.layers import view
from napari_stnltv.plugin.layers.catalog import Layers, propose_axes, record_of
from napari_stnltv.plugin.layers.memory import recall, remember
from napari_stnltv.plugin.layers.painted import painted_on
from napari_stnltv.plugin.layers.results import Result, results_of
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.scene import Scene

# The step along each of Z, Y and X that is known, and their unit.
Size = tuple[Mapping[str, float], str | None]


def size_of(about: Scene) -> Size:
    return spacing_by_axis(about), about.unit


def stated_size(layers: Layers, about: Scene) -> Size:
    """What the image had before any size was typed."""
    return recall(layers, "stated size") or size_of(about)


def resize(viewer: Any, layers: Layers, axes: str, size: Size | None) -> None:
    """None goes back to the stated size. Results and painted regions stay on the image."""
    about = take(layers, axes).about
    stated = stated_size(layers, about)
    remember(layers, "stated size", None if size is None else stated)
    if _same(size or stated, size_of(about)):
        return
    results = [x for x in results_of(viewer, layers) if not set(x.inputs).isdisjoint(layers)]
    lying = [layer for x in results for layer in (*x.layers, *x.removed(viewer))]
    _stretch(layers, axes, size or stated, [*lying, *painted_on(viewer, layers)])
    view.go_to(viewer, layers[0])


def line_up(viewer: Any, result: Result) -> None:
    """A file keeps the size that was typed for its result, and its input's file does not."""
    before, after = result.before(), result.after()
    (steps, unit), zoom = size_of(after.about), result.making.settings.upscale
    theirs = {a: step * (zoom if a in "YX" else 1) for a, step in steps.items()}, unit
    if _same(theirs, size_of(before.about)):
        return
    first = result.inputs[0]
    as_opened = tuple(first.scale) == tuple(record_of(first).get("scale", (1,) * first.ndim))
    if as_opened and result.reopened:
        if not steps or (result.by_name and units.name(before.about.unit)):
            return  # A mere name is no reason to overrule a file.
        remember(result.inputs, "stated size", size_of(before.about))
        _stretch(result.inputs, before.layer_axes, theirs, painted_on(viewer, result.inputs))
        view.go_to(viewer, result.inputs[0])
    else:  # The input was given its size since then.
        steps, unit = size_of(before.about)
        ours = {a: step / (zoom if a in "YX" else 1) for a, step in steps.items()}, unit
        _stretch(result.layers, after.layer_axes, ours, result.removed(viewer))
        if result.spans:  # It was stretched about its own corner, and its input about another.
            place = before.grids[0].resampled(zoom, {}).layer_options(after.grids[0].axes)
            for layer in result.layers:
                layer.translate = place["translate"]


def _same(one: Size, other: Size) -> bool:
    return (
        one[0].keys() == other[0].keys()
        and bool(units.name(one[1])) == bool(units.name(other[1]))
        and all(
            np.isclose(units.convert(step, one[1], other[1]), other[0][a], 1e-9, 0)
            for a, step in one[0].items()
        )
    )


def _stretch(layers: Layers, axes: str, size: Size, others: Iterable[Any]) -> None:
    """Stretch the world about the image's first sample."""
    first, (steps, unit) = layers[0], size
    axes = axes.strip().upper()[: first.ndim]
    moves = {}
    for d, letter in enumerate(axes):
        if letter in "ZYX":
            factor, start = steps.get(letter, 1) / abs(first.scale[d]), first.translate[d]
            old = units.symbol(f"{first.units[d]:~}")
            # A place on the stage stays where it is, and one in pixels stays on its pixel.
            on_stage = units.name(old) and units.name(unit)
            moved = units.convert(start, old, unit) if on_stage else start * factor
            name = (units.name(unit) if letter in steps else None) or "pixel"
            moves[letter] = factor, start, moved, name
    for layer in dict.fromkeys((*layers, *others)):
        own = hasattr(layer, "rgb") and layer not in layers
        letters = propose_axes((layer,))[0] if own else axes.rjust(layer.ndim)[-layer.ndim :]
        scale, translate, names = list(layer.scale), list(layer.translate), list(layer.units)
        for d, letter in enumerate(letters[: layer.ndim]):
            if letter in moves:
                factor, start, moved, names[d] = moves[letter]
                # Rounded, so that 0.13 comes back as 0.13.
                scale[d] = float(f"{scale[d] * factor:.14g}")
                translate[d] = moved + (translate[d] - start) * factor
        layer.units, layer.translate, layer.scale = names, translate, scale
