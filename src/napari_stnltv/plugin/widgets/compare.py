"""The Compare widget."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any

from magicgui import widgets

from napari_stnltv.disk.staging import write_whole
from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.form import Form, button, choice, side_by_side
from napari_stnltv.plugin.controls.pickers import ImageChecklist, ImagePicker
from napari_stnltv.plugin.controls.table import ScoreTable
from napari_stnltv.plugin.layers.catalog import (
    Layers,
    images_of,
    propose_axes,
    record_of,
    role_of,
    samples_of,
)
from napari_stnltv.plugin.layers.gallery import Gallery
from napari_stnltv.plugin.layers.output import show
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.widgets.score_plots import ScorePlots
from napari_stnltv.plugin.work.scores import (
    COLOR_RIVALS,
    METHODS,
    SPECTRAL_RIVALS,
    SWEEP,
    Score,
    Scoreboard,
    Trials,
    same_size,
)
from napari_stnltv.plugin.work.task import Task

_KINDS = {"A clean image": "clean", "A second exposure": "repeat"}
_RIVALS = {"Spectral: 4 regularisers": "spectral", "Colour: 12 regularisers": "color"}


class CompareWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.board: Scoreboard | None = None
        self._gallery = Gallery(self.viewer)
        self._listed, self._sweeping, self._ranking = 0, False, False
        self.setMinimumWidth(460)  # For all of the table's columns.
        form = self.form
        tip = "The image to restore, or the first of two exposures."
        self.degraded = form.add(None, ImagePicker(self.viewer, "Noisy image", tip, "degraded"))
        tip = "The same field, to score the results by."
        self.reference = form.add(None, ImagePicker(self.viewer, "Reference", tip, "reference"))
        self.kind = form.add(
            "It is",
            choice(_KINDS),
            "A clean image has next to no noise, like the mean of many frames. A second exposure "
            "is as noisy as the first: the same still field, taken again with the same settings.",
        )
        self.results = form.add(
            "Results",
            ImageChecklist(self.viewer, self._comparable),
            "The images of the reference's size. Tick those for Compare to score.",
        )
        self.results.setFixedHeight(64)
        self.reference.changed.connect(self.results.refresh)
        self.kind.changed.connect(self._find_other_exposure)
        self._add_experiments(form.fold("Experiments", Form()))
        tip = "Higher is better, but for the angle and the time. Click a row to see its image."
        self.table = form.add(None, ScoreTable(), tip)
        self.table.clicked.connect(self._on_row)
        self.table.sorted.connect(self._plot)
        actions = (
            ("Show", "Show the selected row's image, as a new layer if need be.", self.show_result),
            ("Error map", "Add a layer of the selected row's error at each pixel.", self.add_error),
            ("CSV", "Save the table.", self.save_table),
            ("PNG", "Save the plot that is shown.", self.save_plot),
        )
        form.add(None, side_by_side(*(button(*action) for action in actions)))
        self.plots = form.add(None, ScorePlots(self.viewer))
        tip = "Restore the noisy image with ST-TV, ST-NLTV and the automatic method, and rank them."
        self.pin(self.action("Restore and rank", tip, self.rank))
        self.run_button = self.pin(self.action("Compare", "Score the ticked images.", self.run))

    def _add_experiments(self, form: Form) -> None:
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
        tip = "Restore the noisy image with each rival."
        rivals = self.action("Compare regularisers", tip, self.compare_regularizers)
        tip = "Restore it at seven strengths, and plot the SNR against them."
        form.add(None, side_by_side(rivals, self.action("Sweep strength", tip, self.sweep)))

    @reporting
    def run(self) -> None:
        board, images = self._new_board(), self.results.value
        if not images:
            raise ValueError("There is nothing to compare. Tick an image of the reference's size.")
        self._begin(board, partial(board.measure, [*map(self._source, images)]), images)

    @reporting
    def rank(self) -> None:
        self._experiment({name: [{"method": method}] for name, method in METHODS.items()})
        self._ranking = True

    @reporting
    def compare_regularizers(self) -> None:
        rivals = COLOR_RIVALS if self.rivals.value == "color" else SPECTRAL_RIVALS
        strengths = (0.5, 1, 2) if self.tune.value else (1,)
        named = {**rivals, "automatic": {}}.items()
        self._experiment({name: [{**r, "strength": s} for s in strengths] for name, r in named})

    @reporting
    def sweep(self) -> None:
        self._experiment({f"strength {s}": [{"strength": s}] for s in SWEEP})
        self._sweeping = True
        self.plots.setCurrentWidget(self.plots.strengths)
        self.scroll_area.ensureWidgetVisible(self.plots)

    @reporting
    def add_error(self) -> None:
        score = self._selected()
        assert self.board is not None
        if score.reason:
            raise ValueError(f"{score.name} was not scored. {score.reason}")
        show(self.viewer, self.board.error_map(score))

    @reporting
    def show_result(self) -> None:
        score = self._selected()
        if not self._gallery.bring_forward(self._number(score), score.output):
            raise ValueError(f"{score.name} has no layer. {score.reason or 'It was deleted.'}")

    @reporting
    def save_table(self) -> None:
        self._selected()
        assert self.board is not None
        if path := dialogs.file_to_save(self, "Save the table", "comparison.csv"):
            self.table.save(path, self.board.of_pair)
            self.status.setText(f"Saved {path.name}.")

    @reporting
    def save_plot(self) -> None:
        if not self.plots.shown.lines:
            raise ValueError("This plot is empty. Press Compare first.")
        if path := dialogs.file_to_save(self, "Save the plot", "comparison.png"):
            self.plots.shown.figure.savefig(picture := BytesIO(), dpi=300, format="png")
            write_whole(path, picture.getvalue())
            self.status.setText(f"Saved {path.name}.")

    def advanced(self, task: Task) -> None:
        self._list_scores()
        self._add_layers()

    def ended(self, task: Task) -> None:
        self._list_scores()

    def noted(self, notes: list[str]) -> None:
        super().noted([*(self.board.warnings() if self.board else ()), *notes])

    def _comparable(self, layers: Layers) -> bool:
        # A degraded copy is scored only where it has samples, and may be no image at all.
        no_result = record_of(layers[0]).get("role") in ("difference", "degraded")
        if no_result or layers == self.reference.layers:
            return False
        try:
            source, reference = self._source(layers), self.reference.source()
        except ValueError:
            return False
        other_units = source.name == reference.record.get("stretched")
        return same_size(source.sizes, reference.sizes) and not other_units

    def _find_other_exposure(self) -> None:
        """Both lists start on the same image. Of two exposures, either may be the first."""
        if self.kind.value == "repeat" and self.degraded.layers == self.reference.layers:
            plain = (image for image in images_of(self.viewer) if role_of(image[0]) is None)
            if len(others := [*filter(self._comparable, plain)]) == 1:
                self.degraded.pick(others[0])

    def _source(self, layers: Layers) -> Source:
        axes, guessed = propose_axes(layers)
        mine, theirs = (
            samples_of(each[0]).shape for each in (layers, self.reference.layers or layers)
        )
        return take(layers, self.reference.axes.value if guessed and mine == theirs else axes)

    def _new_board(self, restoring: bool = False) -> Scoreboard:
        reference, repeat = self.reference.source(), self.kind.value == "repeat"
        if (restoring or repeat) and self.degraded.layers == self.reference.layers:
            raise ValueError(
                "The noisy image and the reference are the same. Choose two images of one field, "
                "or make a noisy copy with Simulate degradation."
            )
        return Scoreboard(reference, self.degraded.source() if repeat else None)

    def _experiment(self, trials: Trials) -> None:
        board = self._new_board(restoring=True)
        self._begin(board, partial(board.experiment, self.degraded.source(), trials), [])

    def _begin(
        self, board: Scoreboard, work: Callable[[], Steps[None]], images: list[Layers]
    ) -> None:
        self.start(work, self._finish)
        self.board, self._listed, self._sweeping, self._ranking = board, 0, False, False
        self._gallery = Gallery(self.viewer, images)
        self.table.fill([])
        self.plots.begin(board, self.reference.layers[0])
        self.scroll_area.ensureWidgetVisible(self.table)

    def _finish(self, _: None) -> None:
        assert self.board is not None
        best, baseline = self.board.best(), self.board.baseline
        if best.reason:
            self.status.setText("Nothing could be ranked. The table says why.")
            return
        self.table.selectRow(self.table.scores().index(best))
        if self._ranking:
            self._add_layers()
            self._on_row()
        before = "" if baseline is None else f" The noisy image has {baseline:.2f} dB."
        self.status.setText(f"The best SNR is {best.figures['SNR']:.2f} dB: {best.name}.{before}")

    def _list_scores(self) -> None:
        scores = self.board.scores[:] if self.board else []
        if len(scores) != self._listed:
            self._listed = len(scores)
            self.table.fill(scores)
            self.noted([])
            self._plot()
            if self._sweeping:
                self.plots.sweep(SWEEP, scores)

    def _add_layers(self) -> None:
        if self._ranking and self.board is not None:
            for number, score in enumerate(self.board.scores[: self._listed]):
                self._gallery.add_once(number, score.output)

    def _plot(self) -> None:
        self.plots.follow(self.table.scores())

    def _selected(self) -> Score:
        if not self.table.rowCount():
            raise ValueError("The table is empty. Press Compare first.")
        return self.table.scores()[max(self.table.currentRow(), 0)]

    def _number(self, score: Score) -> int:
        assert self.board is not None
        return self.board.scores.index(score)

    def _on_row(self) -> None:
        self._gallery.bring_forward(self._number(self._selected()))
