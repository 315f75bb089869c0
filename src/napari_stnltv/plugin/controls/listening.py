"""Connections to napari's events that end when their widget is closed."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, WeakMethod

from qtpy.QtCore import QObject, Signal


class Listener(QObject):
    """A child of the control that listens, where its panel finds it.

    napari would go on calling a control that Qt has deleted, until Python collects it too.
    """

    # Before the widget is closed, after that, and when it is docked again and must catch up.
    pausing = Signal()
    stopped = Signal()
    resumed = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._links: WeakKeyDictionary[Any, list[WeakMethod]] = WeakKeyDictionary()
        self.paused = False

    def listen(self, emitter: Any, method: Callable[..., None]) -> None:
        methods = self._links.setdefault(emitter, [])
        if WeakMethod(method) not in methods:
            methods.append(WeakMethod(method))
            if not self.paused:
                emitter.connect(method)

    @staticmethod
    def switch(widget: QObject, on: bool, tell: bool = True) -> None:
        """All of a widget's at once, since its controls depend on each other."""
        listeners = [each for each in widget.findChildren(Listener) if each.paused == on]
        for listener in () if on else listeners:
            listener.pausing.emit()
        for listener in listeners:
            listener.paused = not on
            listener._apply("connect" if on else "disconnect")
        for listener in listeners if tell else ():
            (listener.resumed if on else listener.stopped).emit()

    def _apply(self, verb: str) -> None:
        for emitter, methods in list(self._links.items()):
            for method in filter(None, (reference() for reference in methods)):
                getattr(emitter, verb)(method)
