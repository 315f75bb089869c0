"""Before and after are compared fairly only under one contrast."""

from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers.passing import set_contrast
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.presentation import stated


class SharedContrast(QObject):
    """For a result that lies on its input's level, and has its contrast to begin with."""

    # The look of one of their layers, whether they share it or not.
    changed = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._pairs: list[tuple[Any, Any]] = []
        self._listener = Listener(self)

    def follow(self, result: Result | None) -> None:
        self._pairs = []
        if result is None:
            return
        used, pairs = result.making.settings, [*zip(result.inputs, result.layers, strict=False)]
        alike = all(old.contrast_limits == new.contrast_limits for old, new in pairs)
        on_one_level = used.spectra is None and not stated.rescales(used)
        if alike and on_one_level and len(result.inputs) == len(result.layers):
            self._pairs = pairs
        for layer in (*result.inputs, *result.layers):
            for name in ("contrast_limits", "gamma", "colormap"):
                self._listener.listen(layer.events[name], self._on_look)

    def _on_look(self, event: Any) -> None:
        for pair in self._pairs:
            if event.source in pair:
                other = pair[pair[0] is event.source]
                set_contrast(other, event.source.contrast_limits)
                if other.gamma != event.source.gamma:
                    other.gamma = event.source.gamma
        self.changed.emit()
