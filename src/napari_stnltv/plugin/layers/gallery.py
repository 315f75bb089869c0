"""The layers of a table's rows, to be looked at one at a time."""

from collections.abc import Sequence
from typing import Any

from napari_stnltv.plugin.layers import view
from napari_stnltv.plugin.layers.catalog import Layers, layers_of
from napari_stnltv.plugin.layers.output import Output, show


class Gallery:
    """Rows go by their numbers. `images` are those of the first ones, which have layers already."""

    def __init__(self, viewer: Any, images: Sequence[Layers] = ()) -> None:
        self._viewer = viewer
        self._images = dict(enumerate(images))

    def add_once(self, number: int, output: Output | None) -> None:
        """Layers that the user has deleted stay away."""
        if output is not None and number not in self._images:
            self._images[number] = tuple(show(self._viewer, output))

    def bring_forward(self, number: int, output: Output | None = None) -> bool:
        """Show a row's layers alone, made from `output` if need be. False if it has none."""
        if output is not None and not self._present(number):
            self._images[number] = tuple(show(self._viewer, output))
        if not (layers := self._present(number)):
            return False
        # Any other image could cover it, add to it, or show through its gaps.
        for layer in layers_of(self._viewer, "Image"):
            if layer.visible != (layer in layers):
                layer.visible = layer in layers
        self._viewer.layers.selection = layers
        view.seek(self._viewer, layers[0])
        return True

    def _present(self, number: int) -> Layers:
        return tuple(x for x in self._images.get(number, ()) if x in self._viewer.layers)
