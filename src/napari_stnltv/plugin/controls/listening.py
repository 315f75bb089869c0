"""Connections to napari's events that end when their widget is closed."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, WeakMethod

from qtpy.QtCore import QObject, Signal


class Listener(QObject):
    """A child of the control that listens, where its panel finds it.

    napari would go on calling a control that Qt has deleted, until Python collects it too.
    """

    resumed = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._links: WeakKeyDictionary[Any, list[WeakMethod]] = WeakKeyDictionary()
        self._paused = False

    def listen(self, emitter: Any, method: Callable[..., None]) -> None:
        methods = self._links.setdefault(emitter, [])
        if WeakMethod(method) not in methods:
            methods.append(WeakMethod(method))
            if not self._paused:
                emitter.connect(method)

    def pause(self) -> None:
        if not self._paused:
            self._paused = True
            self._apply("disconnect")

    def resume(self) -> None:
        """For a widget that is docked again, and must catch up."""
        if self._paused:
            self._paused = False
            self._apply("connect")
            self.resumed.emit()

    def _apply(self, verb: str) -> None:
        for emitter, methods in list(self._links.items()):
            for method in filter(None, (reference() for reference in methods)):
                getattr(emitter, verb)(method)
