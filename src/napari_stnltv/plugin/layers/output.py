"""From arrays to layers that have their source's form and lie on top of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, cycle
from typing import Any
from uuid import uuid4

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.catalog import KEY, layers_of, record_of
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.scene import Scene

COLORS = ("blue", "green", "magenta", "yellow", "cyan", "red", "bop orange", "bop purple")
_MOST_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class Output:
    """An array that was made from `source`, and how to show it.

    Attributes
    ----------
    suffix
        Added to the source's name.
    record
        Added to each layer's record.
    zoom, corner
        The array's grid, as for `Grid.resampled`.
    names
        If the channels are not the source's: a name for each, which gets a layer of its own.
    look
        Display options that replace the source's.
    """

    source: Source
    data: Array
    axes: str
    suffix: str
    record: Mapping[str, Any] = field(default_factory=dict)
    zoom: float = 1
    corner: Mapping[str, int] = field(default_factory=dict)
    names: Sequence[str] | None = None
    look: Mapping[str, Any] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        return self.data.shape[self.axes.index("C")] if "C" in self.axes else 1

    @property
    def same_channels(self) -> bool:
        return self.names is None and self.channels == self.source.channels

    @property
    def rgb(self) -> bool:
        return self.source.rgb and self.same_channels

    @property
    def layer_count(self) -> int:
        return len(self.source.arrays) if self.same_channels else len(self.names or [None])

    @property
    def layer_axes(self) -> str:
        """napari lines axes up from the last, so only leading ones can go; others keep length 1."""
        apart = self.layer_count == self.channels
        kept = self.axes.replace("C", "") if apart else self.axes
        old = self.source.layer_axes
        old = old[:-1] if self.source.rgb and not self.rgb else old
        axes = "".join(letter for letter in kept if letter not in old) + old
        return axes.lstrip("".join(set(axes) - set(kept)))

    def pieces(self) -> list[tuple[Array, dict[str, Any]]]:
        """For each layer, its samples and the arguments that place it."""
        axes, parts = self.layer_axes, [self.data]
        if self.layer_count > 1:
            size, before = self.channels // self.layer_count, (slice(None),) * self.axes.index("C")
            starts = range(0, self.channels, size)
            parts = [self.data[(*before, slice(start, start + size))] for start in starts]
        grids = self.source.grids if self.same_channels else self.source.grids[:1] * len(parts)
        return [
            (
                arrange(part, self.axes, axes),
                grid.resampled(self.zoom, self.corner).layer_options(
                    axes[:-1] if self.rgb else axes
                ),
            )
            for part, grid in zip(parts, grids, strict=True)
        ]


def show(viewer: Any, output: Output) -> list[Any]:
    """Add the layers above the other images, but under any labels and shapes."""
    from napari.layers import Image

    suffix = _free_suffix(viewer, output)
    name, pieces = _renamed(output.source.name, suffix), output.pieces()
    shared = image_record(name, _about(output), output.layer_axes, output.channels, len(pieces))
    images = [i for i, layer in enumerate(viewer.layers) if isinstance(layer, Image)]
    layers = []
    for index, ((data, place), look) in enumerate(zip(pieces, _looks(output, suffix), strict=True)):
        record = {**shared, "channel": index, "scale": tuple(place["scale"]), **output.record}
        look = {**look, **output.look}
        if "contrast_limits" not in look:
            look["contrast_limits"] = display_range(data)
        if index == 0 and look.get("blending") == "additive":
            look["blending"] = "translucent_no_depth"  # Or it would add to the image under it.
        layer = Image(
            data, rgb=output.rgb, multiscale=False, metadata={KEY: record}, **place, **look
        )
        viewer.layers.insert(max(images, default=-1) + 1 + index, layer)
        layers.append(layer)
    return layers


def image_record(name: str, about: Scene, axes: str, channels: int, layers: int) -> dict[str, Any]:
    """The part of the record that the layers of one image share."""
    scene = replace(about, data=None)
    sizes = {"channels": channels, "layers": layers}
    return {"image": uuid4().hex, "name": name, "axes": axes, "scene": scene, **sizes}


def display_range(data: Any, nodata: float | None = None) -> tuple[float, float]:
    """Contrast limits that ignore missing samples and a few outliers."""
    if not isinstance(data, np.ndarray) and data.ndim > 2:
        data = data[tuple(n // 2 for n in data.shape[:-2])]
    step = max(1, int((np.prod(data.shape) / _MOST_SAMPLES) ** (1 / data.ndim)))
    values = np.asarray(data[(slice(None, None, step),) * data.ndim], float)
    values = values[np.isfinite(values) & (values != nodata)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, (0.1, 99.9)).tolist()
    high = high if high > low else float(values.max())
    return low, high if high > low else low + max(abs(low), 1)


class Passing:
    """Layers that show one estimate after another, and are then taken away."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layers: list[Any] = []

    def update(self, output: Output) -> None:
        """Layers that the user has deleted stay away until `clear`."""
        if not self.layers:
            selected = list(self._viewer.layers.selection)
            self.layers = show(self._viewer, replace(output, record={"role": "passing"}))
            self._viewer.layers.selection = selected  # The user may be painting on one.
            return
        for layer, (data, place) in zip(self.layers, output.pieces(), strict=True):
            if layer in self._viewer.layers:
                layer.data = data
                layer.translate = place["translate"]

    def lift_above(self, other: Any) -> None:
        layers = self._viewer.layers
        if self.layers and layers.index(self.layers[0]) < layers.index(other):
            layers.move_multiple(list(map(layers.index, self.layers)), layers.index(other) + 1)

    def clear(self) -> None:
        layers, self.layers = self.layers, []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)


def _renamed(name: str, suffix: str) -> str:
    return f"{name.removesuffix(' degraded')} {suffix}"


def _free_suffix(viewer: Any, output: Output) -> str:
    if output.record.get("role") == "difference":
        return output.suffix
    taken = {record_of(layer).get("name") for layer in layers_of(viewer, "Image")}
    suffixes = (output.suffix + (f" {n}" if n > 1 else "") for n in count(1))
    return next(each for each in suffixes if _renamed(output.source.name, each) not in taken)


def _looks(output: Output, suffix: str) -> list[dict[str, Any]]:
    source = output.source
    if output.same_channels:
        return [{**look, "name": _renamed(look["name"], suffix)} for look in source.looks]
    if output.names is None:
        return [{"name": _renamed(source.name, suffix)}]
    return [
        {"name": f"{name} {suffix}", "colormap": color, "blending": "additive"}
        for name, color in zip(output.names, cycle(COLORS))
    ]


def _about(output: Output) -> Scene:
    about, zoom = output.source.about, output.zoom
    if not output.same_channels:
        names = None if output.names is None else tuple(output.names)
        about = replace(about, channel_names=names, wavelengths=None, bad_channels=())
    if about.spacing is not None:
        letters = [letter for letter in output.source.axes if letter in "ZYX"]
        steps = zip(letters, about.spacing, strict=True)
        about = replace(about, spacing=tuple(s if a == "Z" else s / zoom for a, s in steps))
    if about.transform is not None:
        a, b, c, d, e, f = about.transform
        about = replace(about, transform=(a / zoom, b / zoom, c, d / zoom, e / zoom, f))
    return replace(about, settings=output.record.get("settings"))
