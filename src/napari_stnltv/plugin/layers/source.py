"""An image taken from its layers, so that a run no longer depends on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.io.common.layout import position_by_axis, spacing_by_axis
from napari_stnltv.io.cropping import Spans, index_of, with_channels
from napari_stnltv.io.derived import without
from napari_stnltv.pipeline.request.axes import check_axes
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.catalog import (
    Layers,
    has_alpha,
    name_of,
    record_of,
    samples_of,
    scene_of,
)
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.memory import id_of
from napari_stnltv.plugin.layers.metadata import of_part, placed, spatial
from napari_stnltv.scene import Scene

_DISPLAY = ("name", "colormap", "contrast_limits", "gamma", "blending", "opacity", "rendering")


@dataclass(frozen=True, eq=False)
class Source:
    """Layers as one image. Making it reads no sample, and a worker may use it.

    Attributes
    ----------
    arrays, looks, grids
        For each layer: its samples with the axes `layer_axes`, its display, and its transform.
    about
        The metadata and axes of the whole image, without data.
    record
        The first layer's record.
    ids
        By which the layers are found again.
    spans, whole
        If it is only a part of the layers: which, and of what.
    """

    name: str
    arrays: tuple[Any, ...]
    layer_axes: str
    rgb: bool
    looks: tuple[dict[str, Any], ...]
    grids: tuple[Grid, ...]
    about: Scene
    record: Mapping[str, Any]
    ids: tuple[str, ...] = ()
    spans: Spans = field(default_factory=dict)
    whole: "Source | None" = None

    @property
    def axes(self) -> str:
        return _image_axes(self.layer_axes, len(self.arrays))

    @property
    def sizes(self) -> dict[str, int]:
        sizes = dict(zip(self.layer_axes, self.arrays[0].shape, strict=True))
        sizes["C"] = self.channels
        return {letter: sizes[letter] for letter in self.axes}

    @property
    def shape(self) -> Shape:
        return tuple(self.sizes.values())

    @property
    def channels(self) -> int:
        return _channel_count(self.arrays, self.layer_axes)

    @property
    def model(self) -> Settings | None:
        """How the image was degraded, if it was simulated."""
        stored = self.record.get("model")
        return None if stored is None else Settings.from_dict(stored)

    @property
    def corner(self) -> dict[str, int]:
        """The index of its first sample in the layers."""
        return {letter: self.spans.get(letter, (0, 0))[0] for letter in self.axes}

    def part(self, spans: Spans) -> "Source":
        """As an image of its own, which lies where it did. It reads no sample."""
        sizes = self.sizes
        spans = {a: span for a, span in spans.items() if span != (0, sizes.get(a, 1))}
        if not spans:
            return self
        inside = all(0 <= i < j <= sizes.get(a, 0) for a, (i, j) in spans.items())
        if not inside or ("C" in spans and (len(self.arrays) > 1 or self.rgb)):
            raise ValueError(f"{self.name} does not have the part that was chosen.")
        index = index_of(spans, self.layer_axes)
        arrays = tuple((a if isinstance(a, np.ndarray) else _lazy(a))[index] for a in self.arrays)
        corner = {letter: start for letter, (start, _) in spans.items()}
        grids = tuple(grid.resampled(1, corner) for grid in self.grids)
        old = self.grids[0]
        moved = ((grids[0].translate - old.translate) / np.abs(old.scale)).tolist()
        about = of_part(self.about, spans, dict(zip(old.axes, moved, strict=True)))
        return replace(self, arrays=arrays, grids=grids, about=about, spans=spans, whole=self)

    def scene(self) -> Scene:
        """The whole image. Lazy layers stay lazy, but others may be copied: call it in a worker."""
        arrays, library = self.arrays, np
        if len(arrays) == 1:
            return replace(self.about, data=arrays[0])
        if any(type(array) is not np.ndarray for array in arrays):
            import dask.array as library  # type: ignore[no-redef]

            arrays = tuple(map(_lazy, arrays))
        join = library.concatenate if "C" in self.layer_axes else library.stack
        return replace(self.about, data=join(arrays, axis=self.axes.index("C")))

    def samples(self) -> Array:
        """The whole image in memory, with NaN for nodata. Call it in a worker."""
        stored = np.asarray(self.scene().data)
        absent = stored == self.about.nodata
        return np.where(absent, np.float32("nan"), stored) if absent.any() else stored

    def measured(self, settings: Settings) -> Scene:
        """What to restore. A layer of simulated random projections only shows a picture of them."""
        if settings.sensing is not None and "measurements" in self.record:
            return replace(self.about, data=self.record["measurements"])
        return self.scene()


def take(layers: Layers, axes: str) -> Source:
    """The layers, each with the axes `axes`, as the channels of one image."""
    if not layers:
        raise ValueError("There is no image to work on. Open one, or try File ▸ Open Sample.")
    first, arrays = layers[0], [samples_of(layer) for layer in layers]
    if (
        len({(tuple(array.shape), layer.rgb) for array, layer in zip(arrays, layers, strict=True)})
        > 1
    ):
        shapes = ", ".join(
            f"{x.name} {tuple(a.shape)}" for x, a in zip(layers, arrays, strict=True)
        )
        raise ValueError(f"The channels of one image need one shape, and these differ: {shapes}.")
    axes = check_axes(axes.strip(), tuple(arrays[0].shape))
    if first.rgb and not axes.endswith("C"):
        raise ValueError(f"The last axis of the colour layer {first.name} must be C.")
    if has_alpha(first):
        arrays = [(a if isinstance(a, np.ndarray) else _lazy(a))[..., :3] for a in arrays]
    return Source(
        name_of(layers),
        tuple(arrays),
        axes,
        first.rgb,
        tuple({name: getattr(layer, name) for name in _DISPLAY} for layer in layers),
        tuple(Grid.of(layer, axes) for layer in layers),
        _about(layers, axes, _channel_count(arrays, axes)),
        {"file": first.source.path, **record_of(first)},
        tuple(map(id_of, layers)),
    )


def _lazy(array: Any) -> Any:
    import dask.array as da

    return array if isinstance(array, da.Array) else da.from_array(array, name=False)


def _image_axes(layer_axes: str, layers: int) -> str:
    return layer_axes if layers == 1 or "C" in layer_axes else "C" + layer_axes


def _channel_count(arrays: Any, axes: str) -> int:
    return len(arrays) * (arrays[0].shape[axes.index("C")] if "C" in axes else 1)


def _about(layers: Layers, axes: str, channels: int) -> Scene:
    first, record = layers[0], record_of(layers[0])
    about = scene_of(first) or Scene(None, axes)
    known = about.axes or axes
    if known != axes or record.get("guessed", "") is None:
        # Axes that were typed are no longer the reader's guess.
        about = without(about, "axes_guessed")

    same_axis = known.find("C") == axes.find("C")
    if "image" not in record:
        picked = range(channels) if same_axis and len(layers) == 1 else None
    elif not same_axis or any(record_of(x).get("image") != record["image"] for x in layers):
        picked = None
    else:
        each = record["channels"] // record["layers"]
        starts = [each * record_of(layer)["channel"] for layer in layers]
        numbers = [start + offset for start in starts for offset in range(each)]
        picked = numbers if len(numbers) == channels else None  # type: ignore[assignment]
    about = with_channels(about, picked)
    if picked is None and len(layers) == channels > 1:
        about = replace(about, channel_names=tuple(layer.name for layer in layers))

    # An axis keeps its spacing under whatever letter it is given.
    renamed = dict(zip(known, axes, strict=False))
    steps, places = (
        {renamed[old]: value for old, value in values.items() if old in renamed}
        for values in (spacing_by_axis(about), position_by_axis(about))
    )
    # A scale or a shift that the user or another reader has set overrules the file's.
    dimensions = {letter: axes.index(letter) for letter in spatial(axes)}
    lengths = {letter for letter, d in dimensions.items() if units.name(f"{first.units[d]:~}")}
    if tuple(first.scale) != tuple(record.get("scale", (1,) * first.ndim)) or lengths - set(steps):
        unit = units.symbol(f"{first.units[dimensions['X']]:~}".replace("px", ""))
        steps = {letter: abs(float(first.scale[d])) for letter, d in dimensions.items()}
        places = {a: units.convert(place, about.unit, unit) for a, place in places.items()}
        about = replace(about, unit=unit)
    if tuple(first.translate) != tuple(record.get("translate", (0,) * first.ndim)):
        places = {
            letter: float(first.translate[d] / abs(first.scale[d])) * steps.get(letter, 1)
            for letter, d in dimensions.items()
        }
    return placed(about, _image_axes(axes, len(layers)), steps, places)
