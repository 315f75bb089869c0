"""A panel whose runs show the image improving, and how fast it still changes."""

import time
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.findings import verdict
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import button, explain
from napari_stnltv.plugin.controls.instrument import InstrumentForm
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.plot import Line, Plot, shortened
from napari_stnltv.plugin.layers.catalog import Layers, name_of
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.widgets.checker import Checker
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task
from napari_stnltv.plugin.work.warming import warm_up

_SECONDS_BETWEEN_PLOTS = 1.0
_MOST_POINTS = 1000


class LivePanel(Panel):
    """It begins with the choice of an image, and has `instrument` and `checker` to be placed."""

    def __init__(self, viewer: Any, tip: str, removed: str) -> None:
        super().__init__(viewer)
        warm_up()
        self.image = self.form.add(None, ImagePicker(self.viewer, "Image", tip, "degraded"))
        self.instrument = InstrumentForm(self.viewer, self.image)
        self.checker = Checker(self, removed)
        self._run: Run | None = None
        self._inputs: Layers = ()
        self._estimates = Passing(self.viewer)
        self._shown: Array | None = None
        self._offered: tuple[Run, Output] | None = None
        self._plot_due = 0.0
        self.keep_button = button(
            "Keep the estimate so far",
            "Add the image as it was when the run was cancelled.",
            self.keep_estimate,
        )
        self.convergence = Plot(self.viewer, 120, log="y")
        explain(
            self.convergence, "How much each iteration changed the image. It falls as it settles."
        )
        self.convergence.setFixedHeight(120)
        for part in (self.keep_button, self.convergence):
            self.column.addWidget(part)
            part.hide()
        self.image.picked.connect(self._start_afresh)
        self.image.axes.changed.connect(self._examine)
        self._examine()

    def launch(self, run: Run, inputs: Layers) -> None:
        """Carry out `run`, whose source was taken from the layers `inputs`."""
        self._offer(None)
        self.convergence.hide()
        self.start(run.steps, partial(self.deliver, run), live=True, ready=self._show_estimate)
        self._run, self._inputs, self._plot_due = run, inputs, 0.0

    def cancel(self) -> None:
        task, run = self.task, self._run
        super().cancel()
        if task is not None and run is not None and task.estimate is not None:
            self._offer((run, replace(run.output(task.estimate), suffix="unfinished")))

    @reporting
    def keep_estimate(self) -> None:
        if self._offered is not None:
            self.deliver(*self._offered)
        self._offer(None)

    def started(self, exclusive: bool) -> None:
        self.checker.setEnabled(not exclusive)  # Its own work would take the task's place.

    def horizon(self) -> float:
        return (self._run and self._run.learning) or 1.0

    def advanced(self, task: Task) -> None:
        if self._run is None:
            return
        if (estimate := task.estimate) is not self._shown and estimate is not None:
            if self._show_estimate(self._run.output(estimate)):
                self._shown = estimate
        elif time.monotonic() >= self._plot_due:
            self._plot_changes(task)

    def ended(self, task: Task) -> None:
        run, self._run, self._shown = self._run, None, None
        self.checker.setEnabled(True)
        if run is not None and not self.viewer_closed():
            # The layers of the estimate become those of a result that is about to be delivered.
            if not self.delivering:
                self._estimates.clear()
                if self.checker.before != self.image.layers:
                    self._examine()
            self._plot_changes(task, shown=not self.delivering)  # Checking needs the room.

    def shut(self) -> None:
        super().shut()
        self.checker.shut()

    def deliver(self, run: Run, output: Output) -> None:
        layers = self._estimates.become(output)
        seconds = output.record.get("seconds")
        took = "Kept" if seconds is None else f"Done in {seconds:.1f} s"
        lines = [f"{took}: {shortened(name_of(tuple(layers)), 36)}."]
        if "settings" in output.record:
            used = Settings.from_dict(output.record["settings"])
            # A caveat stands among the warnings, in full.
            doubted = used.chosen is not None and used.chosen.caveat
            lines.append("It is in doubt: read the warning." if doubted else verdict(used) or "")
        self.status.setText(" ".join(lines))
        self.checker.compare(run, output, self._inputs, tuple(layers))
        self.checker.reveal()

    def _examine(self) -> None:
        if self._run is None:
            self.checker.examine(self.image.layers, self.image.axes.value)

    def _start_afresh(self) -> None:
        """What was said of the last image must not seem to be about this one."""
        self._examine()
        if self.task is None:
            self.status.clear()
            self.warning.setText("")
            self.convergence.plot([], "", "")
            self.convergence.hide()
            self._offer(None)

    def _show_estimate(self, output: Output) -> bool:
        return self._estimates.update(replace(output, suffix="in progress"))

    def _plot_changes(self, task: Task, shown: bool = True) -> None:
        if task.changes:
            self.convergence.setVisible(shown)
            self.convergence.plot(_curves(task.changes[:]), "Iteration", "Change")
            self._plot_due = time.monotonic() + _SECONDS_BETWEEN_PLOTS

    def _offer(self, unfinished: tuple[Run, Output] | None) -> None:
        self._offered = unfinished
        self.keep_button.setVisible(unfinished is not None)


def _curves(changes: list[tuple[str, float]]) -> list[Line]:
    """A line for each stage, without names, of which a tiled run has too many.

    Stages of one step that follow each other, as the passes of denoising do, share a line.
    """
    names: list[str | None] = []
    for name, steps in groupby(stage for stage, _ in changes):
        length = len(list(steps))
        names += [name if length > 1 else None] * length
    kept = range(0, len(changes), 1 + len(changes) // _MOST_POINTS)
    runs = (list(run) for _, run in groupby(kept, key=names.__getitem__))
    return [("", [i + 1 for i in run], [changes[i][1] for i in run]) for run in runs]
