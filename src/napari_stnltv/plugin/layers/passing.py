"""Layers that come and go: previews, estimates in progress, and views for checking."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from napari_stnltv.plugin.layers.memory import recall, remember
from napari_stnltv.plugin.layers.output import Dressed, Output, add, dress

PASSING = {"role": "passing"}


class Passing:
    """Layers that show one array after another, and are then taken away or kept.

    napari takes a sixth of a second to add a layer. So each call adds only one, hidden, and says
    whether all are there; the caller lets the window breathe, and calls again.
    """

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layers: list[Any] = []
        self._waiting: list[Dressed] = []

    @property
    def growing(self) -> bool:
        return bool(self._waiting)

    @property
    def intact(self) -> bool:
        return bool(self.layers) and all(layer in self._viewer.layers for layer in self.layers)

    def update(self, output: Output) -> bool:
        """Layers that the user has deleted stay away until `clear`."""
        if self.layers and (self.growing or not output.own_contrast):
            return self.put(output.pieces())
        dressed = dress(self._viewer, replace(output, record={**output.record, **PASSING}))
        if done := self.put(dressed):
            self._follow_contrast(dressed)
        return done

    def _follow_contrast(self, dressed: Sequence[Dressed]) -> None:
        """Deblurring brightens an estimate many times over. Limits that the user has set stay."""
        for layer, (_, options) in zip(self.layers, dressed, strict=True):
            if recall([layer], "limits") == list(layer.contrast_limits):
                set_contrast(layer, options["contrast_limits"])
                remember([layer], "limits", list(layer.contrast_limits))

    def put(self, dressed: Sequence[Dressed]) -> bool:
        if not self.layers:
            self._waiting = list(dressed)
        arriving = self.growing
        if arriving:
            data, options = self._waiting.pop(0)
            selected = list(self._viewer.layers.selection)
            self.layers += add(self._viewer, [(data, {**options, "visible": not self.growing})])
            remember(self.layers[-1:], "limits", list(self.layers[-1].contrast_limits))
            self._viewer.layers.selection = selected  # The user may be painting on one.
        if self.growing:
            return False
        for layer, (data, place) in zip(self.layers, dressed, strict=True):
            if layer in self._viewer.layers:
                _set_data(layer, data)
                if list(layer.translate) != list(place["translate"]):
                    layer.translate = place["translate"]
                if arriving and not layer.visible:
                    layer.visible = True
        return True

    def become(self, output: Output) -> list[Any]:
        """Turn the layers into those of `output`, which is far quicker than swapping them."""
        dressed = dress(self._viewer, output)
        shapes = [data.shape for data, _ in dressed]
        if not self.intact or shapes != [layer.data.shape for layer in self.layers]:
            self.clear()
            return add(self._viewer, dressed)
        layers, self.layers = self.layers, []
        for layer, (data, options) in zip(layers, dressed, strict=True):
            _set_data(layer, data)
            layer.metadata = options["metadata"]
            set_contrast(layer, options["contrast_limits"])
            layer.name = options["name"]  # Last, since the pickers look again on hearing of it.
        self._viewer.layers.selection = layers[-1:]
        return layers

    def lift_above(self, other: Any) -> None:
        layers = self._viewer.layers
        if self.layers and layers.index(self.layers[0]) < layers.index(other):
            layers.move_multiple(list(map(layers.index, self.layers)), layers.index(other) + 1)

    def clear(self) -> None:
        layers, self.layers, self._waiting = self.layers, [], []
        remove(self._viewer, layers)


def remove(viewer: Any, layers: Sequence[Any]) -> None:
    if present := [layer for layer in layers if layer in viewer.layers]:
        with _short_collections(), getattr(viewer.layers, "batched_update", nullcontext)():
            for layer in present:
                viewer.layers.remove(layer)


def set_contrast(layer: Any, limits: Sequence[float]) -> None:
    if list(layer.contrast_limits) != list(limits):
        layer.contrast_limits = limits


def _set_data(layer: Any, data: Any) -> None:
    """Drawing is slow, and a new view of the very same samples needs none."""
    old, new = (getattr(each, "__array_interface__", None) for each in (layer.data, data))
    if old is None or old != new:
        layer.data = data


@contextmanager
def _short_collections() -> Iterator[None]:
    """napari collects all garbage on removing a layer: half a second, once Numba is loaded.

    It does so for the sake of Windows' graphics drivers. Elsewhere old objects can wait.
    """
    if sys.platform == "win32" or gc.get_freeze_count():
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
