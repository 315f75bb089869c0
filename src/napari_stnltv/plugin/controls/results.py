"""The list of the results that can be checked and saved."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.watching import Watching, fill
from napari_stnltv.plugin.layers.catalog import Layers
from napari_stnltv.plugin.layers.memory import id_of, recall, remember
from napari_stnltv.plugin.layers.results import Result, results_of


class ResultChoice(QComboBox, Watching):
    """Those of the picked image that `suits` accepts, and those whose input is not open.

    It shows the one that was last looked at for that image, or else the latest.
    """

    # The list has been made anew. A result has been opened from a file, or its input has.
    listed = Signal()
    paired = Signal(object)

    def __init__(self, image: ImagePicker, suits: Callable[[Result], bool]) -> None:
        super().__init__()
        self._image, self._suits = image, suits
        self._results: list[Result] = []
        self.value: Result | None = None
        self.setPlaceholderText("Choose one")
        self.activated.connect(self._on_activated)
        image.picked.connect(self._list)
        image.axes.changed.connect(self._list)
        self.watch(image.viewer)

    def choose(self, result: Result | None) -> None:
        """None goes back to the image's own latest."""
        owners = self._image.layers or [self.viewer]
        remember(owners, "result", result and id_of(result.layers[0]))
        self._list()

    def refresh(self, added: Any) -> None:
        self._list()
        for result in self._all() if added is not None else ():
            opened = added in result.inputs or (result.reopened and added in result.layers)
            if opened and result.inputs:
                self.paired.emit(result)

    def _hand(self) -> Layers:
        return tuple(layer for layer in self._image.layers if layer in self.viewer.layers)

    def _all(self) -> list[Result]:
        return [*filter(self._suits, results_of(self.viewer, self._hand()))]

    def _list(self) -> None:
        hand = self._hand()
        self._results = [x for x in self._all() if not x.inputs or set(x.inputs) & set(hand)]
        last = recall(hand or [self.viewer], "result")
        looked_at = [x for x in self._results if id_of(x.layers[0]) == last]
        own = [x for x in self._results if x.inputs == hand]
        self.value = next(reversed(looked_at or own), None)
        names = [x.name + " (input not open)" * (not x.inputs) for x in self._results]
        fill(self, names, -1 if self.value is None else self._results.index(self.value))
        self.listed.emit()

    def _on_activated(self, index: int) -> None:
        self.choose(self._results[index])
