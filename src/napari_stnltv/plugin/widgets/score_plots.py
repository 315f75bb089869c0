"""The plots under Compare's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtWidgets import QTabWidget
from superqt.utils import QSignalThrottler

from napari_stnltv.plugin.controls.form import explain
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.plot import Plot, band_axis
from napari_stnltv.plugin.work.scores import Score, Scoreboard

_MOST_LINES = 6
_NO_BANDS = "Press Restore and rank, or Compare."
_NO_SPECTRA = "Compare, then point at the image."
_NO_SWEEP = "Press Sweep strength, under Experiments."


class ScorePlots(QTabWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._board: Scoreboard | None = None
        self._layer: Any = None
        self._scores: Sequence[Score] = ()
        self.bands = Plot(viewer, 190, _NO_BANDS)
        self.spectra = Plot(viewer, 190, _NO_SPECTRA)
        self.strengths = Plot(viewer, 190, _NO_SWEEP, "x")
        for plot, title, tip in (
            (self.bands, "SNR per band", "The SNR of each channel, for the first rows."),
            (self.spectra, "Spectra", "The values of all channels under the cursor."),
            (self.strengths, "Sweep", "The SNR at each strength."),
        ):
            self.addTab(plot, title)
            explain(plot, tip)
        self.setFixedHeight(225)
        self._throttle = QSignalThrottler(parent=self)
        self._throttle.setTimeout(100)
        self._throttle.triggered.connect(self._plot_spectra)
        Listener(self).listen(viewer.cursor.events.position, self._on_cursor)

    @property
    def shown(self) -> Plot:
        return (self.bands, self.spectra, self.strengths)[self.currentIndex()]

    def begin(self, board: Scoreboard, layer: Any) -> None:
        """`layer` is the reference's, and places the cursor."""
        self._board, self._layer, self._scores = board, layer, ()
        self.bands.clear(_NO_BANDS if board.first is None else "This needs a clean reference.")
        self.spectra.clear(_NO_SPECTRA)
        self.setCurrentWidget(self.bands)

    def follow(self, scores: Sequence[Score]) -> None:
        """`scores` are in the table's order."""
        self._scores = [score for score in scores if not score.reason][:_MOST_LINES]
        if self._board is not None:
            x, label = band_axis(self._board.reference.about, self._board.reference.channels)
            lines = [(s.name, x, s.bands) for s in self._scores if s.bands is not None]
            self.bands.plot(lines, label, "SNR (dB)")

    def sweep(self, strengths: Sequence[float], scores: Sequence[Score]) -> None:
        ratios = [score.figures.get("SNR", np.nan) for score in scores]
        self.strengths.plot([("", strengths[: len(scores)], ratios)], "Strength", "SNR (dB)")

    def _plot_spectra(self) -> None:
        board, layer = self._board, self._layer
        if board is None or board.truth is None or layer not in self._viewer.layers:
            return
        reference = board.reference
        point = np.rint(layer.world_to_data(self._viewer.cursor.position)).astype(int)
        place = dict(zip(reference.layer_axes, point.tolist(), strict=False))
        if not all(0 <= place[a] < n for a, n in reference.sizes.items() if a != "C"):
            return
        index = tuple(slice(None) if letter == "C" else place[letter] for letter in reference.axes)
        x, label = band_axis(reference.about, reference.channels)
        images = [(score.name, score.image) for score in self._scores if score.image is not None]
        images.append(("reference" if board.first is None else "second exposure", board.truth))
        lines = [(name, x, np.ravel(image[index])) for name, image in images]
        self.spectra.plot(lines, label, f"At y {place['Y']}, x {place['X']}")

    def _on_cursor(self) -> None:
        if self.currentWidget() is self.spectra:
            self._throttle.throttle()
