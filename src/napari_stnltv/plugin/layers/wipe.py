"""Showing an image before its restoration, after it, or partly each."""

from typing import Any

import numpy as np

from napari_stnltv.plugin.layers.catalog import KEY, Layers, layers_of, samples_of
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.output import Dressed
from napari_stnltv.plugin.layers.passing import PASSING, Passing, set_contrast
from napari_stnltv.plugin.layers.view import camera_of, canvas_grid, in_view

_LOOK = ("contrast_limits", "gamma", "colormap", "opacity", "rendering")
# The divide, in a colour that shows on black and on white, and its width in screen pixels.
_LINE_COLOR, _LINE_WIDTH = "#ffb000", 2


class Wipe:
    """napari cannot clip a flat image, so between the two ends a part of `after` is laid on top.

    The dividing line is an image too, since napari draws no frame of a layer in a grid. A grid
    deals out the layers in the list's order, so there each part lies between a stand-in for its
    input and a line, and the grid takes more of them to a cell.
    """

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._strip = Passing(viewer)
        # What each layer of the strip is taken from, and None for a line.
        self._copied: Layers = ()
        self._across = -1
        self._shown: Layers = ()
        self._wiping = False
        # The grid's stride as the user had it, and as it was set here.
        self._strides: tuple[int, int] | None = None

    def show(self, before: Layers, after: Layers, hidden: Layers, share: float) -> bool:
        """`after` covers `share` of what is in view of it, from the right.

        False if layers are still to be added, for which it must be called again.
        """
        front, self._wiping = after if share == 1 else before, 0 < share < 1
        # A channel that the user has switched off stays off.
        on = [layer.visible for layer in self._shown]
        on = on if len(on) == len(front) and any(on) else [True] * len(front)
        wanted = dict(zip(front, on, strict=True))
        gridded = self._wiping and canvas_grid(self._viewer).enabled
        if self._wiping:
            paired = on if len(on) == len(after) else [True] * len(after)
            states = wanted | dict(zip(after, paired, strict=True))
            cells = [(*x, None) for x in (self._cells(before, after) if gridded else [after])]
            if not self._lay(cells, after, share):
                return False
            wanted = {} if gridded else wanted
            wanted |= self._dress(cells, after, states)
        if gridded:
            self._deal(len(cells[0]))
            stand_ins = dict(zip(self._copied, self._strip.layers, strict=True))
            front = tuple(stand_ins[layer] for layer in after)
        else:
            self._give_back_grid()
        self._shown = front
        for layer, visible in wanted.items():
            _set_visible(layer, visible)
        for layer in (*before, *after, *hidden, *self._strip.layers):
            if layer not in wanted:
                _set_visible(layer, False)
        return True

    def tidy(self) -> None:
        """Take the strip out of the layer list, unless it is in use."""
        if not self._wiping:
            self._strip.clear()

    def follow_look(self) -> None:
        for layer, part in zip(self._copied, self._strip.layers, strict=False):
            if layer is not None:
                set_contrast(part, layer.contrast_limits)
                part.gamma, part.colormap = layer.gamma, layer.colormap

    def follow_zoom(self) -> None:
        width = _LINE_WIDTH / camera_of(self._viewer).zoom
        for line in self._lines():
            scale = np.array(line.scale)
            if not np.isclose(scale[self._across], width, rtol=0.1, atol=0):
                scale[self._across] = width
                line.scale = scale

    def redraw(self) -> None:
        """napari's first drawing of a grid with other cells has the wrong zoom."""
        for layer in self._shown[:1]:
            layer.refresh()

    def clear(self) -> None:
        self._strip.clear()
        self._give_back_grid()
        self._copied = self._shown = ()

    def covering(self, front: Layers) -> list[Any]:
        """Other images higher in the list, such as an earlier result."""
        images = layers_of(self._viewer, "Image")
        places = [images.index(layer) for layer in front if layer in images]
        return images[min(places) :] if places else []

    def _cells(self, before: Layers, after: Layers) -> list[Layers]:
        """The layers of each of the grid's cells, from the bottom up."""
        stride = self._own_stride()
        way, count = np.sign(stride), abs(stride)
        parts = (slice(start, start + count) for start in range(0, len(after), count))
        paired = len(before) == len(after)
        return [(before[::way][part] if paired else before) + after[::way][part] for part in parts]

    def _lay(self, cells: list[Layers], after: Layers, share: float) -> bool:
        copied = sum(cells, ())
        if copied != self._copied or not self._strip.intact:
            self._strip.clear()
        self._copied = copied
        across, start = self._divide(after[0], share)
        parts = [
            _line(after[0], across, start) if x is None else _part(x, across, start * (x in after))
            for x in copied
        ]
        if across != self._across:
            self._strip.clear()
        self._across = across
        if done := self._strip.put(parts):
            self.follow_zoom()
        return done

    def _lines(self) -> list[Any]:
        pairs = zip(self._copied, self._strip.layers, strict=False)
        return [part for layer, part in pairs if layer is None]

    def _divide(self, layer: Any, share: float) -> tuple[int, int]:
        """The layer's dimension that runs across the screen, and where to cut it."""
        dims = self._viewer.dims
        across = max(dims.displayed[-1] - dims.ndim, -layer.ndim)
        left, right = in_view(self._viewer, layer)[:, across]
        return across, int(min(round(right - share * (right - left)), right - 1))

    def _dress(self, cells: list[Layers], after: Layers, on: dict[Any, bool]) -> dict[Any, bool]:
        """Let each side's channels add up and cover what is under them. Returns which are on."""
        parts, shown = iter(self._strip.layers), {}
        for cell in cells:
            begun: set[bool] = set()
            for layer, part in zip(cell, parts, strict=False):
                if layer is None:
                    shown[part] = self._viewer.dims.ndisplay == 2  # In 3-D it would be a wall.
                    continue
                side = layer in after
                first = on[layer] and side not in begun
                blending = "translucent_no_depth" if first else "additive"
                if part.blending != blending:
                    part.blending = blending
                _name(part, side and first)
                begun |= {side} if first else set()
                shown[part] = on[layer]
        return shown

    def _own_stride(self) -> int:
        stride = canvas_grid(self._viewer).stride
        return self._strides[0] if self._strides and self._strides[1] == stride else stride

    def _deal(self, stride: int) -> None:
        layers = self._viewer.layers
        places = [layers.index(layer) for layer in self._strip.layers]
        if places != list(range(len(places))):
            layers.move_multiple(places, 0)  # Cells are counted from there.
        self._strides = self._own_stride(), stride
        canvas_grid(self._viewer).stride = stride

    def _give_back_grid(self) -> None:
        if self._strides is not None:
            canvas_grid(self._viewer).stride = self._own_stride()
            self._strides = None


def _part(layer: Any, across: int, start: int) -> Dressed:
    """The layer from `start` on, along a dimension that counts from the end."""
    axes, across = "".join(map(str, range(layer.ndim))), across % layer.ndim
    options = Grid.of(layer, axes).resampled(1, {axes[across]: start}).layer_options(axes)
    options |= {name: getattr(layer, name) for name in _LOOK if name != "colormap" or not layer.rgb}
    options |= {"name": f"{layer.name} (wipe)", "rgb": layer.rgb, "metadata": {KEY: dict(PASSING)}}
    return samples_of(layer)[(slice(None),) * across + (slice(start, None),)], options


def _line(layer: Any, across: int, start: int) -> Dressed:
    """On the near edge of the samples at `start`."""
    axes, shape = "".join(map(str, range(layer.ndim))), [*samples_of(layer).shape[: layer.ndim]]
    shape[across] = 1
    options = Grid.of(layer, axes).resampled(1, {axes[across]: start - 0.5}).layer_options(axes)
    options |= {"colormap": _LINE_COLOR, "contrast_limits": (0, 1), "rgb": False}
    options |= {"name": "divide", "blending": "translucent_no_depth"}
    return np.broadcast_to(np.uint8(1), shape), {**options, "metadata": {KEY: dict(PASSING)}}


def _name(part: Any, named: bool) -> None:
    """Write the result's name on its side, if this napari can."""
    if hasattr(part, "name_overlay") and part.name_overlay.visible != named:
        part.name_overlay.update({"position": "top_right", "font_size": 8, "visible": named})


def _set_visible(layer: Any, visible: bool) -> None:
    if layer.visible != visible:
        layer.visible = visible
