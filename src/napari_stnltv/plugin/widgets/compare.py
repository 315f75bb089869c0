"""The Compare widget."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any

import numpy as np
from magicgui import widgets
from qtpy.QtWidgets import QTabWidget
from superqt.utils import QSignalThrottler

from napari_stnltv.disk.staging import write_whole
from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.form import Form, button, choice, explain, side_by_side
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.pickers import ImageChecklist, ImagePicker
from napari_stnltv.plugin.controls.plot import Plot, band_axis
from napari_stnltv.plugin.controls.table import ScoreTable
from napari_stnltv.plugin.layers.catalog import Layers, propose_axes, record_of, samples_of
from napari_stnltv.plugin.layers.output import show
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.scores import (
    COLOR_RIVALS,
    SPECTRAL_RIVALS,
    SWEEP,
    Score,
    Scoreboard,
    same_size,
)
from napari_stnltv.plugin.work.task import Task

_RIVALS = {"Spectral: 4 regularisers": "spectral", "Colour: 12 regularisers": "color"}
_MOST_LINES = 6


class CompareWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.board: Scoreboard | None = None
        self._reference_layer: Any = None
        self._listed, self._sweeping = 0, False
        self.setMinimumWidth(460)  # For all of the table's columns.
        form = self.form
        self.reference = form.add(
            None, ImagePicker(self.viewer, "Reference", "The true image.", follows="reference")
        )
        self.results = form.add(
            "Results",
            ImageChecklist(self.viewer, self._comparable),
            "The images of the reference's size. Tick those to compare.",
        )
        self.results.setFixedHeight(64)
        self.reference.changed.connect(self.results.refresh)
        self._add_experiments(form.fold("Experiments", Form()))
        self.table = form.add(
            None, ScoreTable(), "Higher is better, but for the angle and the time."
        )
        self._add_plots()
        self.run_button = self.pin(self.action("Compare", "Score the ticked images.", self.run))

        self._throttle = QSignalThrottler(parent=self)
        self._throttle.setTimeout(100)
        self._throttle.triggered.connect(self.plot_spectra)
        Listener(self).listen(self.viewer.cursor.events.position, self._on_cursor)

    def _add_experiments(self, form: Form) -> None:
        tip = "The degraded copy of the reference that the experiments restore."
        self.degraded = form.add(None, ImagePicker(self.viewer, "Degraded", tip, "degraded"))
        self.rivals = form.add(
            "Rivals",
            choice(_RIVALS),
            "The paper's tables (H-TV, M-NLTV, ST-TV, ST-NLTV), or its colour figure (TV and NLTV, "
            "with channels together or apart, for each norm). The automatic method joins them.",
        )
        self.tune = form.add(
            "",
            widgets.CheckBox(text="Best of three strengths"),
            "Try each rival at half and twice its strength too. Fairer, and three times as long.",
        )
        tip = "Restore the degraded image with each rival."
        rivals = self.action("Compare regularisers", tip, self.compare_regularizers)
        tip = "Restore it at seven strengths, and plot the SNR against them."
        form.add(None, side_by_side(rivals, self.action("Sweep strength", tip, self.sweep)))

    def _add_plots(self) -> None:
        self.bands = Plot(self.viewer, 190, "Press Compare.")
        self.spectra = Plot(self.viewer, 190, "Compare, then point at the image.")
        self.strengths = Plot(self.viewer, 190, "Press Sweep strength, under Experiments.", "x")
        self.plots = QTabWidget()
        for plot, title, tip in (
            (self.bands, "SNR per band", "The SNR of each channel, for the first rows."),
            (self.spectra, "Spectra", "The values of all channels under the cursor."),
            (self.strengths, "Sweep", "The SNR at each strength."),
        ):
            self.plots.addTab(plot, title)
            explain(plot, tip)
        self.plots.setFixedHeight(225)
        self.form.add(None, self.plots)
        actions = (
            ("Error map", "Add a layer of the selected row's error at each pixel.", self.add_error),
            ("Add layer", "Add the selected result of an experiment as a layer.", self.add_result),
            ("CSV", "Save the table.", self.save_table),
            ("PNG", "Save the plot that is shown.", self.save_plot),
        )
        self.form.add(None, side_by_side(*(button(*action) for action in actions)))
        self.table.sorted.connect(self._plot_bands)

    @reporting
    def run(self) -> None:
        board = Scoreboard(self.reference.source())
        sources = [self._source(layers) for layers in self.results.value]
        if not sources:
            raise ValueError("There is nothing to compare. Tick an image of the reference's size.")
        self._begin(board, partial(board.measure, sources))

    @reporting
    def compare_regularizers(self) -> None:
        rivals = COLOR_RIVALS if self.rivals.value == "color" else SPECTRAL_RIVALS
        strengths = (0.5, 1, 2) if self.tune.value else (1,)
        named = {**rivals, "Automatic": {}}.items()
        self._experiment({name: [{**r, "strength": s} for s in strengths] for name, r in named})

    @reporting
    def sweep(self) -> None:
        self._experiment({f"strength {s}": [{"strength": s}] for s in SWEEP})
        self._sweeping = True
        self.plots.setCurrentWidget(self.strengths)

    @reporting
    def add_error(self) -> None:
        score = self._selected()
        assert self.board is not None
        show(self.viewer, self.board.error_map(score))

    @reporting
    def add_result(self) -> None:
        if (score := self._selected()).output is None:
            raise ValueError(f"{score.name} came from a layer. Select the result of an experiment.")
        show(self.viewer, score.output)

    @reporting
    def save_table(self) -> None:
        self._selected()
        if path := dialogs.file_to_save(self, "Save the table", "comparison.csv"):
            self.table.save(path)
            self.status.setText(f"Saved {path.name}.")

    @reporting
    def save_plot(self) -> None:
        plot = (self.bands, self.spectra, self.strengths)[self.plots.currentIndex()]
        if not plot.lines:
            raise ValueError("This plot is empty. Press Compare first.")
        if path := dialogs.file_to_save(self, "Save the plot", "comparison.png"):
            plot.figure.savefig(picture := BytesIO(), dpi=300, format="png")
            write_whole(path, picture.getvalue())
            self.status.setText(f"Saved {path.name}.")

    def plot_spectra(self) -> None:
        board, layer = self.board, self._reference_layer
        if board is None or board.truth is None or layer not in self.viewer.layers:
            return
        reference = board.reference
        point = np.rint(layer.world_to_data(self.viewer.cursor.position)).astype(int)
        place = dict(zip(reference.layer_axes, point.tolist(), strict=False))
        if not all(0 <= place[a] < n for a, n in reference.sizes.items() if a != "C"):
            return
        index = tuple(slice(None) if letter == "C" else place[letter] for letter in reference.axes)
        x, label = band_axis(reference.about, reference.channels)
        images = [(score.name, score.image) for score in self.table.scores()[:_MOST_LINES]]
        lines = [
            (n, x, np.ravel(image[index])) for n, image in [*images, ("reference", board.truth)]
        ]
        self.spectra.plot(lines, label, f"At y {place['Y']}, x {place['X']}")

    def advanced(self, task: Task) -> None:
        self._list_scores()

    def ended(self, task: Task) -> None:
        self._list_scores()

    def _comparable(self, layers: Layers) -> bool:
        if layers == self.reference.layers or record_of(layers[0]).get("role") == "difference":
            return False
        try:
            source, reference = self._source(layers), self.reference.source()
        except ValueError:
            return False
        other_units = source.name == reference.record.get("stretched")
        return same_size(source.sizes, reference.sizes) and not other_units

    def _source(self, layers: Layers) -> Source:
        axes, guessed = propose_axes(layers)
        mine, theirs = (
            samples_of(each[0]).shape for each in (layers, self.reference.layers or layers)
        )
        return take(layers, self.reference.axes.value if guessed and mine == theirs else axes)

    def _experiment(self, trials: dict[str, list[dict[str, Any]]]) -> None:
        board, degraded = Scoreboard(self.reference.source()), self.degraded.source()
        if self.degraded.layers == self.reference.layers:
            raise ValueError(
                "Choose a degraded copy of the reference. Simulate degradation makes one."
            )
        self._begin(board, partial(board.experiment, degraded, trials))

    def _begin(self, board: Scoreboard, work: Callable[[], Steps[None]]) -> None:
        self.start(work, self._finish)
        self.board, self._reference_layer = board, self.reference.layers[0]
        self._listed, self._sweeping = 0, False
        self.table.fill([])
        self.plots.setCurrentWidget(self.bands)
        self.scroll_area.ensureWidgetVisible(self.plots)

    def _finish(self, _: None) -> None:
        assert self.board is not None
        best = self.board.best()
        self.table.selectRow(self.table.scores().index(best))
        apart = any(score.league != best.league for score in self.board.scores)
        self.status.setText(f"The best SNR is {best.figures['SNR']:.2f} dB: {best.name}.")
        if apart:
            self.warning.setText("Images that lack samples are listed below, and not ranked.")

    def _list_scores(self) -> None:
        scores = self.board.scores[:] if self.board else []
        if len(scores) != self._listed:
            self._listed = len(scores)
            self.table.fill(scores)
            self._plot_bands()
            if self._sweeping:
                line = ("", SWEEP[: len(scores)], [score.figures["SNR"] for score in scores])
                self.strengths.plot([line], "Strength", "SNR (dB)")

    def _plot_bands(self) -> None:
        if self.board is not None:
            x, label = band_axis(self.board.reference.about, self.board.reference.channels)
            lines = [(score.name, x, score.bands) for score in self.table.scores()[:_MOST_LINES]]
            self.bands.plot(lines, label, "SNR (dB)")

    def _selected(self) -> Score:
        if not self.table.rowCount():
            raise ValueError("The table is empty. Press Compare first.")
        return self.table.scores()[max(self.table.currentRow(), 0)]

    def _on_cursor(self) -> None:
        if self.plots.currentWidget() is self.spectra:
            self._throttle.throttle()
