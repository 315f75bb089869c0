"""The lines under the image that say what was found in it."""

import re
from collections.abc import Callable
from functools import partial

from qtpy.QtWidgets import QPushButton

from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import Form, Notice, one_shot
from napari_stnltv.plugin.messages import explanation
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task

# Long enough for a field to be typed or a shape to be drawn.
_REST_MILLISECONDS = 500


class Findings(Form):
    """Looks at the image once it has been left alone for a moment. Run reuses what it learns.

    `make_run` gives None for an image that cannot be looked at.
    """

    def __init__(self, make_run: Callable[[], Run | None]) -> None:
        super().__init__()
        self._make_run = make_run
        self.text = self.add(None, Notice(urgent=False), "What the automatic method finds.")
        self.warning = self.add(None, Notice())
        self.mark_button = self.add(
            None, QPushButton("Mark an empty area"), "Then drag a rectangle over mere background."
        )
        self.notes: list[str] = []
        self._errand = Errand(self, self._on_done)
        self._rest = one_shot(self, self._look)

    @property
    def settled(self) -> bool:
        return self._errand.task is None and not self._rest.isActive()

    def outdate(self) -> None:
        self.stop()
        self.text.setText("")
        self._warn([])
        self._rest.start(_REST_MILLISECONDS)

    def stop(self) -> None:
        self._rest.stop()
        self._errand.stop()

    def state(self, run: Run, settings: Settings, notes: list[str]) -> None:
        """What a run with these `settings` has chosen, and the warnings that it gave."""
        from napari_stnltv.pipeline.request.findings import describe

        self.stop()
        assert settings.chosen is not None
        self.text.setText("\n".join(describe(settings.chosen, run.source.about.channel_names)))
        self._warn(notes, settings.chosen.caveat)

    def _warn(self, notes: list[str], caveat: str | None = None) -> None:
        self.notes = notes
        # The caveat names a function and a command, for which the button stands here.
        shown = (re.sub(r" \(st\..*?\)", "", note) for note in notes)
        self.warning.setText("\n".join(shown))
        self.show_row(self.mark_button, caveat is not None)

    def _look(self) -> None:
        if self._behind_a_tab():
            self._rest.start(_REST_MILLISECONDS)
            return
        try:
            run = self._make_run()
        except ValueError:
            return  # The control at fault says so, or Run will.
        if run is not None:
            self.text.setText("Measuring the noise…")
            self._errand.start(partial(_survey, run))

    def _behind_a_tab(self) -> bool:
        page, window = self.parentWidget(), self.window()
        assert page is not None
        assert window is not None
        return window.isVisible() and page.visibleRegion().isEmpty()

    def _on_done(self, task: Task) -> None:
        if task.error is None:
            run, settings = task.value
            self.state(run, settings, task.notes)
        else:
            self.text.setText("")
            self._warn([explanation(task.error)])


def _survey(run: Run) -> Steps[tuple[Run, Settings]]:
    yield Progress("Reading the image", 0.0)
    plan = yield from run.plan(run.settings.strength)
    return run, plan.settings
