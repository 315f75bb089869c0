"""Showing an image before its restoration, after it, or partly each."""

from typing import Any

from napari_stnltv.plugin.layers.catalog import KEY, Layers, layers_of, samples_of
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.passing import PASSING, Passing, set_contrast

_LOOK = ("contrast_limits", "gamma", "colormap", "opacity", "rendering")


class Wipe:
    """napari cannot clip a flat image, so between the two ends a part of `after` is laid on top."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._strip = Passing(viewer)
        self._copied: Layers = ()
        self._shown: Layers = ()
        self._wiping = False

    def show(self, before: Layers, after: Layers, hidden: Layers, share: float, x: int) -> bool:
        """`after` covers `share` of what is in view, from the right. Its dimension `x` is X.

        False if layers are still to be added, for which it must be called again.
        """
        front, self._wiping = after if share == 1 else before, 0 < share < 1
        # A channel that the user has switched off stays off.
        on = [layer.visible for layer in self._shown]
        on = on if len(on) == len(front) and any(on) else [True] * len(front)
        for layer, visible in zip(front, on, strict=True):
            _set_visible(layer, visible)
        self._shown = front
        for layer in (*before, *after, *hidden):
            if layer not in front:
                _set_visible(layer, False)
        if self._wiping:
            self._lay(
                before[0], after, share, x, on if len(on) == len(after) else [True] * len(after)
            )
        else:
            for layer in self._strip.layers:
                _set_visible(layer, False)
        return not (self._wiping and self._strip.growing)

    def tidy(self) -> None:
        """Take the strip out of the layer list, unless it is in use."""
        if not self._wiping:
            self._strip.clear()

    def follow_look(self) -> None:
        for layer, part in zip(self._copied, self._strip.layers, strict=False):
            set_contrast(part, layer.contrast_limits)
            part.gamma, part.colormap = layer.gamma, layer.colormap

    def clear(self) -> None:
        self._strip.clear()
        self._copied = self._shown = ()

    def covering(self, front: Layers) -> list[Any]:
        """Other images higher in the list, such as an earlier result."""
        images = layers_of(self._viewer, "Image")
        places = [images.index(layer) for layer in front if layer in images]
        return images[min(places) :] if places else []

    def _lay(self, under: Any, after: Layers, share: float, x: int, on: list[bool]) -> None:
        if after != self._copied or not self._strip.intact:
            self._strip.clear()
        self._copied = after
        left, right = self._in_view(under, x - after[0].ndim)
        width = after[0].data.shape[x]
        start = min(round((right - share * (right - left)) * width), width - 1)
        parts = []
        for layer in after:
            axes = "".join(map(str, range(layer.ndim)))
            options = Grid.of(layer, axes).resampled(1, {axes[x]: start}).layer_options(axes)
            options |= {
                name: getattr(layer, name) for name in _LOOK if name != "colormap" or not layer.rgb
            }
            options |= {
                "name": f"{layer.name} (wipe)",
                "rgb": layer.rgb,
                "metadata": {KEY: dict(PASSING)},
            }
            parts.append((layer.data[(slice(None),) * x + (slice(start, None),)], options))
        if not self._strip.put(parts):
            return
        for index, (part, visible) in enumerate(zip(self._strip.layers, on, strict=True)):
            blending = "additive" if any(on[:index]) else "translucent_no_depth"
            if part.blending != blending:
                part.blending = blending
            _set_visible(part, visible)

    def _in_view(self, layer: Any, x: int) -> tuple[float, float]:
        """What is on the screen of a layer, as shares of its width. `x` counts from the end."""
        dims = self._viewer.dims
        if dims.ndisplay == 3 or dims.ndim + x not in dims.displayed or -x > layer.ndim:
            return 0, 1
        data = layer.data[layer.data_level] if layer.multiscale else samples_of(layer)
        first, last = layer.corner_pixels[:, x]
        size = data.shape[layer.ndim + x]
        return (first / size, min((last + 1) / size, 1)) if last > first else (0, 1)


def _set_visible(layer: Any, visible: bool) -> None:
    if layer.visible != visible:
        layer.visible = visible
