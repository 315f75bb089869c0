"""A panel whose runs show the image improving, and how fast it still changes."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.findings import verdict
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.choices import Choices
from napari_stnltv.plugin.controls.convergence import curves
from napari_stnltv.plugin.controls.form import Form, button, explain, one_shot
from napari_stnltv.plugin.controls.instrument import InstrumentForm
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.plot import Plot, shortened
from napari_stnltv.plugin.layers import voxels
from napari_stnltv.plugin.layers.catalog import name_of
from napari_stnltv.plugin.layers.memory import id_of, with_ids
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.layers.results import Making, Result, results_of
from napari_stnltv.plugin.widgets.checker import Checker
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task
from napari_stnltv.plugin.work.warming import warm_up

_SECONDS_BETWEEN_PLOTS = 1.0


class LivePanel(Panel):
    """It begins with the choice of an image, and has `instrument` and `checker` to be placed.

    Once it has its controls, it calls `keep_with_image`.
    """

    unmixes = False

    def __init__(self, viewer: Any, tip: str, removed: str) -> None:
        super().__init__(viewer)
        warm_up()
        picker = ImagePicker(self.viewer, "Image", tip, "degraded", results=self.unmixes)
        self.image = self.form.add(None, picker)
        self._under_image = self.form.add(None, Form())
        self.instrument = InstrumentForm(self.viewer, self.image)
        self.checker = Checker(self, self.image, self._suits, removed)
        self._run: Run | None = None
        self._paired: tuple[str, ...] = ()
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
        self.checker.turned.connect(self._tell)
        self.checker.results.paired.connect(self._on_paired)
        self._pairing = one_shot(self, self._show_pair)
        Listener(self).listen(self.viewer.layers.events.removed, self._on_removed)

    def keep_with_image(self, parts: Sequence[tuple[str, Any]]) -> None:
        """`parts` are as for `Choices`."""
        selection = self.viewer.layers.selection
        for result in filter(self._suits, results_of(self.viewer)):
            if result.inputs and selection.intersection(result.layers):
                self.image.pick(result.inputs)
        choices = Choices(type(self).__name__, self.image, parts, self.begin)
        self.choices = self._under_image.add(None, choices)
        choices.taken.connect(self.say)
        self._tell()
        if (shown := self.checker.result) is not None and shown.inputs:
            voxels.line_up(self.viewer, shown)

    def begin(self) -> None:
        """Called for another image, to fill in what it brings."""

    def showing(self, result: Result) -> None:
        """Called when the checker has turned to a finished result of the picked image."""

    def verdict_on(self, result: Result) -> str:
        """For the status line."""
        return _verdict(result)

    def launch(self, run: Run) -> None:
        self._offer(None)
        self.convergence.hide()
        self.start(run.steps, partial(self.deliver, run), live=True, ready=self._show_estimate)
        self._run, self._plot_due = run, 0.0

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
            self._plot_changes(task, shown=not self.delivering)  # Checking needs the room.

    def shut(self) -> None:
        super().shut()
        self.checker.shut()

    def deliver(self, run: Run, output: Output) -> None:
        ways, notes = self.checker.ways(), self.warning.text().splitlines()
        layers = tuple(self._estimates.become(output))
        result = Result(layers, with_ids(self.viewer, run.source.ids))
        assert run.job is not None
        stored, seconds = output.record.get("settings"), output.record.get("seconds")
        used = (run.used or run.job.settings) if stored is None else Settings.from_dict(stored)
        result.note(Making(used, run.job.mask, notes))
        took = "Kept" if seconds is None else f"Done in {seconds:.1f} s"
        hint = ""
        if result.inputs and set(result.inputs).isdisjoint(self.image.layers):
            for layer in layers:  # They would cover the image that the user has gone on to.
                layer.visible = False
            hint = f" To check it, choose {shortened(name_of(result.inputs), 36)} under Image."
        else:
            self.checker.compare(result, ways)
        text = f"{took}: {shortened(result.name, 26)}. {self.verdict_on(result)}{hint}"
        self.status.setText(text.strip())
        self.warning.setText("\n".join(notes))

    def _suits(self, result: Result) -> bool:
        return (result.making.settings.spectra is not None) == self.unmixes

    def _tell(self) -> None:
        """What is known of the result that the checker has turned to."""
        result = self.checker.result
        if result is None or self.task is not None:
            return
        making, lines = result.making, [f"{shortened(result.name, 36)}:", self.verdict_on(result)]
        if not result.inputs:
            lines.append("Open its input to check it.")
        elif result.by_name:
            lines.append(f"It is paired with {name_of(result.inputs)} by its name and size alone.")
        self.status.setText(" ".join(lines) if any(lines[1:]) else "")
        caveat = making.settings.chosen and making.settings.chosen.caveat
        self.warning.setText("\n".join(making.notes) or caveat or "")
        self.checker.folder.expand(animate=False)
        if result.finished and result.inputs == self.image.layers:
            self.showing(result)

    def _on_paired(self, result: Result) -> None:
        self._paired = tuple(map(id_of, result.layers))
        self._pairing.start(0)  # Once napari has added all that was opened.

    def _show_pair(self) -> None:
        layers = with_ids(self.viewer, self._paired)
        for result in results_of(self.viewer, self.image.layers):
            if result.layers == layers and result.inputs:
                self.image.pick(result.inputs)
                self.checker.compare(result, [])

    def _on_removed(self, event: Any) -> None:
        if self._offered is not None and id_of(event.value) in self._offered[0].source.ids:
            self._offer(None)  # It holds the samples.

    def _start_afresh(self) -> None:
        """What was said of the last image must not seem to be about this one."""
        if self.task is None:
            self.status.clear()
            self.warning.setText("")
            self.convergence.plot([], "", "")
            self.convergence.hide()
            self._offer(None)
            self._tell()

    def _show_estimate(self, output: Output) -> bool:
        return self._estimates.update(replace(output, suffix="in progress"))

    def _plot_changes(self, task: Task, shown: bool = True) -> None:
        if task.changes:
            self.convergence.setVisible(shown)
            self.convergence.plot(curves(task.changes[:]), "Iteration", "Change")
            self._plot_due = time.monotonic() + _SECONDS_BETWEEN_PLOTS

    def _offer(self, unfinished: tuple[Run, Output] | None) -> None:
        self._offered = unfinished
        self.keep_button.setVisible(unfinished is not None)


def _verdict(result: Result) -> str:
    used = result.making.settings
    if not result.finished or used.chosen is None:
        return ""
    # A caveat stands among the warnings, in full.
    return "It is in doubt: read the warning." if used.chosen.caveat else verdict(used) or ""
