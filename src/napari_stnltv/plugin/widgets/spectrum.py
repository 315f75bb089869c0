"""The spectrum under the cursor, before and after, and their difference."""

from functools import partial
from typing import Any

import numpy as np
from superqt.utils import QSignalThrottler

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.plot import BEFORE_AFTER, Line, Plot, band_axis
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.probes import Pair, covers
from napari_stnltv.plugin.work.task import Task, in_one_step

_REDRAW_MILLISECONDS = 120
_HEIGHT = 170


class SpectrumPlot(Plot):
    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, _HEIGHT, "Point at the image to see its spectrum.")
        self.setFixedHeight(_HEIGHT)
        self._pair: Pair | None = None
        self._whole: Grid | None = None
        # A pixel of a lazy cube may take a read from each band.
        self._errand = Errand(self, self._on_read)
        self._throttle = QSignalThrottler(parent=self)
        self._throttle.setTimeout(_REDRAW_MILLISECONDS)
        self._throttle.triggered.connect(self._read)
        Listener(self).listen(viewer.cursor.events.position, self._on_cursor)

    def follow(self, pair: Pair | None, whole: Grid | None = None) -> None:
        """Pixels are counted on the grid of the `whole` input, of which the pair may be a part."""
        self._pair, self._whole = pair, whole
        self._errand.stop()
        if self.lines:
            self.plot([], "", "")

    def _on_cursor(self) -> None:
        if self._pair is not None:
            self._throttle.throttle()

    def _read(self) -> None:
        pair, point = self._pair, np.array(self._viewer.cursor.position, float)
        if self._errand.task is not None:
            self._throttle.throttle()
        elif pair is not None and self._whole is not None and covers(pair.before, point):
            index = np.floor(self._whole.indices(point) + 0.5).astype(int)
            place = dict(zip(self._whole.axes, index, strict=True))
            where = f"at y {place['Y']}, x {place['X']}"
            self._errand.start(partial(in_one_step, "", _lines, pair, point[None], where))

    def _on_read(self, task: Task) -> None:
        if task.error is None:
            lines, label, difference = task.value
            self.plot(lines, label, "", BEFORE_AFTER, difference)


def _lines(pair: Pair, point: Array, where: str) -> tuple[list[Line], str, Line | None]:
    channels = range(pair.before.channels)
    x, label = band_axis(pair.before.about, len(channels))
    (old,), difference = pair.read_before(point, channels), None
    lines: list[Line] = [(pair.names[0], x, old)]
    if pair.after is not None and np.isfinite(new := pair.read_after(point, channels)[0]).any():
        lines.append((pair.names[1], x, new))
        difference = ("Removed" if pair.spectra is None else "Residual", x, old - new)
    return lines, f"{label}, {where}", difference
