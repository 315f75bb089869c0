"""From arrays to layers that have their source's form and lie on top of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any
from uuid import uuid4

from napari_stnltv.core.arrays import Array
from napari_stnltv.io.derived import INPUT, regrid, with_materials, without, without_history
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.catalog import KEY, layers_of, record_of
from napari_stnltv.plugin.layers.looks import DISPLAY, around_grey, color_of, overlaid
from napari_stnltv.plugin.layers.metadata import laid_out
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.layers.thumbnail import mend_thumbnail
from napari_stnltv.presentation.colors import (
    GREY,
    channel_colors,
    display_range,
    symmetric_range,
    widened,
)
from napari_stnltv.scene import Scene

# A layer's samples, and the arguments to make it with.
Dressed = tuple[Array, dict[str, Any]]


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
    contrast
        Finds each layer's contrast limits from its samples, if the source's would not suit them.
    limits
        Each layer's contrast limits, in place of the source's, for an array on another level.
    sharper
        Whether the source's limits may have to be widened.
    colors
        For the layers of `names`, each as "#rrggbb".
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
    contrast: Callable[[Array], tuple[float, float]] | None = None
    sharper: bool = False
    colors: Sequence[str] | None = None
    limits: Sequence[tuple[float, float]] | None = None

    @property
    def channels(self) -> int:
        return self.data.shape[self.axes.index("C")] if "C" in self.axes else 1

    @property
    def same_channels(self) -> bool:
        return self.names is None and self.channels == self.source.channels

    @property
    def signed(self) -> bool:
        return self.contrast is symmetric_range

    @property
    def own_contrast(self) -> bool:
        """Whether its contrast limits depend on its samples."""
        return self.sharper or self.contrast is not None or not self.same_layers

    @property
    def rgb(self) -> bool:
        return self.source.rgb and self.same_layers

    @property
    def same_layers(self) -> bool:
        """Four bands that napari took for RGBA get a layer each, or one would act as alpha."""
        return self.same_channels and not (self.source.rgb and self.channels == 4)

    @property
    def layer_count(self) -> int:
        if self.same_channels:
            return len(self.source.arrays) if self.same_layers else self.channels
        return len(self.names or [None])

    @property
    def layer_axes(self) -> str:
        """napari lines axes up from the last, so only leading ones can go; others keep length 1."""
        apart = self.layer_count == self.channels
        kept = self.axes.replace("C", "") if apart else self.axes
        old = self.source.layer_axes
        old = old[:-1] if self.source.rgb and not self.rgb else old
        axes = "".join(letter for letter in kept if letter not in old) + old
        return axes.lstrip("".join(set(axes) - set(kept)))

    def pieces(self) -> list[Dressed]:
        """For each layer, its samples and the arguments that place it."""
        axes, parts = self.layer_axes, [self.data]
        if self.layer_count > 1:
            size, before = self.channels // self.layer_count, (slice(None),) * self.axes.index("C")
            starts = range(0, self.channels, size)
            parts = [self.data[(*before, slice(start, start + size))] for start in starts]
        grids = self.source.grids if self.same_layers else self.source.grids[:1] * len(parts)
        lengths = dict(zip(self.source.layer_axes, self.source.arrays[0].shape, strict=True))
        gone = {a: n for a, n in lengths.items() if a not in self.axes}
        if "C" in lengths and not self.same_channels and self.layer_count == self.channels:
            gone["C"] = lengths["C"]
        grids = tuple(grid.resampled(self.zoom, self.corner).spanning(gone) for grid in grids)
        return [
            (arrange(part, self.axes, axes), grid.layer_options(axes[:-1] if self.rgb else axes))
            for part, grid in zip(parts, grids, strict=True)
        ]


def show(viewer: Any, output: Output) -> list[Any]:
    """Add the layers above the other images, but under any labels and shapes."""
    return add(viewer, dress(viewer, output))


def add(viewer: Any, dressed: Sequence[Dressed]) -> list[Any]:
    from napari.layers import Image

    layers = [Image(data, multiscale=False, **options) for data, options in dressed]
    images = [i for i, layer in enumerate(viewer.layers) if isinstance(layer, Image)]
    for index, layer in enumerate(layers, max(images, default=-1) + 1):
        mend_thumbnail(layer)
        viewer.layers.insert(index, layer)
    return layers


def dress(viewer: Any, output: Output) -> list[Dressed]:
    suffix = _free_suffix(viewer, output)
    name, pieces = _renamed(output.source.name, suffix), output.pieces()
    about, axes = _about(output), output.layer_axes
    dressed, looks = [], _looks(output, suffix)
    if output.signed and not output.rgb:
        shades = [_color(look.get("colormap")) for look in looks]
        for look, colormap in zip(looks, around_grey(shades), strict=True):
            look.update(colormap=colormap, gamma=1, opacity=1)
    for index, ((data, place), look) in enumerate(zip(pieces, looks, strict=True)):
        look = {**look, **output.look}
        if output.limits is not None and output.same_layers:
            look["contrast_limits"] = output.limits[index]
        if output.contrast is not None or "contrast_limits" not in look:
            look["contrast_limits"] = (output.contrast or display_range)(data)
        elif output.sharper:
            look["contrast_limits"] = widened(look["contrast_limits"], data)
        if index == 0:
            shared = image_record(name, about, axes, output.channels, len(pieces), place)
            if look.get("blending") == "additive":
                look["blending"] = "translucent_no_depth"  # Or it would add to the image under it.
        record = {**shared, "channel": index, **_placement(place), **output.record}
        if _follows_bands(output):
            record["band_limits"] = tuple(look["contrast_limits"])
            own = output.contrast or output.limits
            record["bands_of"] = None if own else output.source.record["image"]
        dressed.append((data, {**place, **look, "rgb": output.rgb, "metadata": {KEY: record}}))
    return dressed


def image_record(
    name: str, about: Scene, axes: str, channels: int, layers: int, place: Mapping[str, Any]
) -> dict[str, Any]:
    """The part of the record that the layers of one image share."""
    sizes = {"channels": channels, "layers": layers, **_placement(place)}
    return {
        "image": uuid4().hex,
        "name": name,
        "axes": axes,
        "scene": laid_out(about, axes),
        **sizes,
    }


def _placement(place: Mapping[str, Any]) -> dict[str, Any]:
    """Kept in the record, to tell later whether the user has changed it."""
    return {name: tuple(place[name]) for name in ("scale", "translate")}


def _follows_bands(output: Output) -> bool:
    """Whether the source's contrast is still set band by band, and the output's should be too."""
    source = output.source
    untouched = source.record.get("band_limits") == tuple(
        source.looks[0].get("contrast_limits", ())
    )
    return untouched and output.same_layers and "contrast_limits" not in output.look


def _color(colormap: Any) -> str:
    from napari.utils.colormaps import ensure_colormap

    return color_of(ensure_colormap(colormap or "gray")) or GREY


def _renamed(name: str, suffix: str) -> str:
    return f"{name.removesuffix(' degraded')} {suffix}"


def _free_suffix(viewer: Any, output: Output) -> str:
    if output.record.get("role") == "difference":
        return output.suffix
    taken = {record_of(layer).get("name") for layer in layers_of(viewer, "Image")}
    suffixes = (output.suffix + (f" {n}" if n > 1 else "") for n in count(1))
    return next(each for each in suffixes if _renamed(output.source.name, each) not in taken)


def _looks(output: Output, suffix: str) -> list[dict[str, Any]]:
    source, names = output.source, output.names
    if output.same_layers:
        return [{**look, "name": _renamed(look["name"], suffix)} for look in source.looks]
    if output.same_channels:
        names = source.about.channel_names or [f"{source.name} {n}" for n in range(output.channels)]
    if names is None:
        return [{"name": _renamed(source.name, suffix)}]
    looks = overlaid(output.colors or channel_colors(_about(output), len(names)))
    return [{**look, "name": f"{name} {suffix}"} for name, look in zip(names, looks, strict=True)]


def _about(output: Output) -> Scene:
    about = without(without_history(output.source.about), DISPLAY, "axes_guessed")
    if not output.same_channels:
        about = with_materials(about, None if output.names is None else tuple(output.names))
    about = laid_out(regrid(about, output.zoom), output.axes)
    if mark := output.record.get(INPUT, {}).get("mark"):
        about = replace(about, extra={**about.extra, INPUT: mark})
    return replace(about, settings=output.record.get("settings"))
