"""Lists that keep up as the viewer's layers come and go."""

from functools import cache
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers.catalog import (
    layers_of,
    record_of,
)
from napari_stnltv.plugin.layers.memory import id_of

_EDITS = {"data", "paint", "scale", "translate", "rotate", "shear", "affine"}


class Watching:
    """For a Qt widget: calls `refresh` when the layers change, and `edited` when their data do."""

    @property
    def viewer(self) -> Any:
        """A closed widget sees no layers, so that it holds on to none."""
        return _empty_viewer() if self._listener.paused else self._viewer

    def watch(self, viewer: Any) -> None:
        self._viewer, self._listener = viewer, Listener(self)
        self._listener.stopped.connect(self._on_layers)
        self._listener.resumed.connect(self._on_layers)
        for name in ("inserted", "removed", "reordered"):
            self._listener.listen(getattr(viewer.layers.events, name), self._on_layers)
        self._on_layers()

    def refresh(self, added: Any) -> None:
        raise NotImplementedError

    def edited(self, layer: Any) -> None:
        """Most lists do not depend on the data."""

    def _on_layers(self, event: Any = None) -> None:
        for layer in self.viewer.layers:
            self._listener.listen(layer.events.name, self._on_layers)
            for name in _EDITS & set(layer.events):
                self._listener.listen(layer.events[name], self._on_edit)
        kind = getattr(event, "type", None)
        if kind not in ("inserted", "removed") or record_of(event.value).get("role") != "passing":
            self.refresh(event.value if kind == "inserted" else None)

    def _on_edit(self, event: Any) -> None:
        self.edited(event.source)


class LayerChoice(QComboBox, Watching):
    """One layer of the classes `kinds`, or none."""

    changed = Signal()

    def __init__(self, viewer: Any, kinds: tuple[str, ...], nothing: str) -> None:
        super().__init__()
        self._kinds, self._nothing = kinds, nothing
        self._layers: list[Any] = [None]
        self.currentIndexChanged.connect(self.changed)
        self.watch(viewer)

    @property
    def value(self) -> Any:
        return self._layers[max(self.currentIndex(), 0)]

    @value.setter
    def value(self, layer: Any) -> None:
        self.setCurrentIndex(self._layers.index(layer))

    @property
    def painted(self) -> bool:
        return "Image" not in self._kinds

    @property
    def choice(self) -> str | None:
        return None if self.value is None else id_of(self.value)

    @choice.setter
    def choice(self, chosen: str | None) -> None:
        self.refresh(None)
        self.value = next((x for x in self._layers[1:] if id_of(x) == chosen), None)

    def refresh(self, added: Any) -> None:
        before, self._layers = self.value, [None, *layers_of(self.viewer, *self._kinds)]
        names = [self._nothing, *(layer.name for layer in self._layers[1:])]
        fill(self, names, self._layers.index(before) if before in self._layers else 0)
        if self.value is not before:
            self.changed.emit()

    def edited(self, layer: Any) -> None:
        if layer is self.value:
            self.changed.emit()


@cache
def _empty_viewer() -> Any:
    from napari.components import ViewerModel

    return ViewerModel()


def fill(box: QComboBox, names: list[str], index: int) -> None:
    box.blockSignals(True)
    box.clear()
    box.addItems(names)
    box.setCurrentIndex(index)
    box.blockSignals(False)
