"""The spectrum under the cursor, before and after."""

from functools import partial
from typing import Any

import numpy as np
from superqt.utils import QSignalThrottler

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.plot import Line, Plot, band_axis
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.colors import NAMED

_REDRAW_MILLISECONDS = 120
_COLORS = ("#909090", NAMED["green"])

# A name, a layer that places the image, the image, and the spectra if it holds abundances.
Curve = tuple[str, Any, Source, Array | None]


class SpectrumPlot(Plot):
    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, 150, "Point at the image to see its spectrum.")
        self.setFixedHeight(150)
        self._curves: list[Curve] = []
        # A pixel of a lazy cube may take a read from each band.
        self._errand = Errand(self, self._on_read)
        self._throttle = QSignalThrottler(parent=self)
        self._throttle.setTimeout(_REDRAW_MILLISECONDS)
        self._throttle.triggered.connect(self._read)
        Listener(self).listen(viewer.cursor.events.position, self._on_cursor)

    def follow(self, curves: list[Curve]) -> None:
        self._curves = curves
        self._errand.stop()
        if self.lines:
            self.plot([], "", "")

    def _on_cursor(self) -> None:
        if self._curves:
            self._throttle.throttle()

    def _read(self) -> None:
        if self._errand.task is not None:
            self._throttle.throttle()
            return
        places = [self._place(layer, source) for _, layer, source, _ in self._curves]
        if places and None not in places:
            self._errand.start(partial(in_one_step, "", _lines, self._curves, places))

    def _place(self, layer: Any, source: Source) -> dict[str, int] | None:
        position = self._viewer.cursor.position
        if len(position) < layer.ndim:
            return None
        point = np.rint(layer.world_to_data(position)).astype(int).tolist()
        along = zip(source.layer_axes, point, strict=False)
        place = {a: i - source.corner[a] for a, i in along if a != "C"}
        return place if all(0 <= index < source.sizes[a] for a, index in place.items()) else None

    def _on_read(self, task: Task) -> None:
        if task.error is None:
            lines, label = task.value
            self.plot(lines, label, "", _COLORS)


def _lines(curves: list[Curve], places: list[dict[str, int]]) -> tuple[list[Line], str]:
    first = curves[0][2]
    x, label = band_axis(first.about, first.channels)
    lines: list[Line] = []
    for (name, _, source, spectra), place in zip(curves, places, strict=True):
        values = source.spectrum(place)
        lines.append((name, x, values if spectra is None else values @ spectra))
    row, column = (places[0][a] + first.corner[a] for a in "YX")
    return lines, f"{label}, at y {row}, x {column}"
