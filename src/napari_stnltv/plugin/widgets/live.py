"""A panel whose runs show the image improving, and how fast it still changes."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import Any

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.plugin.controls.form import button, explain
from napari_stnltv.plugin.controls.plot import Line, Plot
from napari_stnltv.plugin.layers.catalog import Layers
from napari_stnltv.plugin.layers.output import Output, Passing, show
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task

_SECONDS_BETWEEN_PLOTS = 1.0
_MOST_POINTS = 1000


class LivePanel(Panel):
    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self._run: Run | None = None
        self._inputs: Layers = ()
        self._estimates = Passing(self.viewer)
        self._shown: Array | None = None
        self._offered: Output | None = None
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

    def launch(self, run: Run, inputs: Layers, work: Callable[[], Steps[list[Output]]]) -> None:
        """Start `work`, which carries out `run` on the layers `inputs`."""
        self._offer(None)
        self.convergence.hide()
        self.start(work, self._deliver, live=True)
        self._run, self._inputs, self._plot_due = run, inputs, 0.0

    def cancel(self) -> None:
        task, run = self.task, self._run
        super().cancel()
        if task is not None and run is not None and task.estimate is not None:
            self._offer(replace(run.output(task.estimate), suffix="unfinished"))

    @reporting
    def keep_estimate(self) -> None:
        if self._offered is not None:
            self._deliver([self._offered])
        self._offer(None)

    def advanced(self, task: Task) -> None:
        if self._run is None:
            return
        if (estimate := task.estimate) is not self._shown and estimate is not None:
            self._shown = estimate
            self._estimates.update(replace(self._run.output(estimate), suffix="in progress"))
        if time.monotonic() >= self._plot_due:
            self._plot_changes(task)

    def ended(self, task: Task) -> None:
        run, self._run, self._shown = self._run, None, None
        if run is not None and not self.viewer_closed():
            self._estimates.clear()
            self._plot_changes(task)

    def _plot_changes(self, task: Task) -> None:
        if task.changes:
            self.convergence.plot(_curves(task.changes[:]), "Iteration", "Change")
            self.convergence.show()
            self._plot_due = time.monotonic() + _SECONDS_BETWEEN_PLOTS

    def _offer(self, output: Output | None) -> None:
        self._offered = output
        self.keep_button.setVisible(output is not None)

    def _deliver(self, outputs: list[Output]) -> None:
        """The last output is the result."""
        layers = [show(self.viewer, output) for output in outputs][-1]
        if len(layers) > 1:
            # Or hiding one channel of the result would uncover all those of the input.
            for layer in self._inputs:
                layer.visible = False
        seconds = outputs[-1].record.get("seconds")
        took = "Kept" if seconds is None else f"Done in {seconds:.1f} s"
        hidden = " What was removed is in a hidden layer under it." * (len(outputs) > 1)
        added = layers[0].name if len(layers) == 1 else f"{len(layers)} new layers"
        self.status.setText(f"{took}: {added}.{hidden}")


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
