"""The lines under the image that say what was found in it."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QPushButton

from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import Form, Notice, button, one_shot, side_by_side
from napari_stnltv.plugin.controls.verdict import for_the_window
from napari_stnltv.plugin.messages import explanation
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task
from napari_stnltv.presentation.bands import rounded

# Long enough for a field to be typed or a shape to be drawn.
_REST_MILLISECONDS = 500
# About a line of the panel. More would push the controls down.
_LINE = 45


class Findings(Form):
    """Looks at the image once it has been left alone for a moment. Run reuses what it learns.

    `make_run` gives None for an image that cannot be looked at. `used` are the settings with what
    was found, once it has been. The form `details` is shown with the figures.
    """

    warned = Signal()
    # The details have gone out of sight, or out of date.
    folded = Signal()

    def __init__(self, make_run: Callable[[], Run | None]) -> None:
        super().__init__()
        self._make_run = make_run
        self.text = Notice(urgent=False)
        self._brief = ""
        self._lines: list[str] = []
        self.used: Settings | None = None
        self._omitted: str | None = None
        self._more = button(
            "More", "Show the figures and the noise map, or only the gist.", self._tell
        )
        self._more.setCheckable(True)
        self._more.hide()
        row = self.add(
            None, side_by_side(self.text, self._more), "What the automatic method finds."
        )
        row.layout().setStretch(0, 1)  # type: ignore[union-attr]
        self.details = self.add(None, Form())
        self.details.hide()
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
        self.used = None
        self._say("")
        self._warn([])
        self._rest.start(_REST_MILLISECONDS)

    def stop(self) -> None:
        self._rest.stop()
        self._errand.stop()

    def state(self, run: Run, settings: Settings, notes: list[str]) -> None:
        """What a run with these `settings` has chosen, and the warnings that it gave."""
        from napari_stnltv.pipeline.request import findings

        self.stop()
        self.used, chosen = settings, settings.chosen
        assert chosen is not None
        names = [*map(rounded, run.source.about.channel_names or ())] or None
        others = map(_gist, findings.describe_others(chosen, names))
        brief = " ".join([findings.noise_in_short(chosen.noise, names), *dict.fromkeys(others)])
        self._say(brief, findings.describe(chosen, names))
        self._warn(notes, chosen.caveat)

    def omit(self, note: str | None) -> None:
        """A warning that stands elsewhere."""
        self._omitted = note
        self.warning.setText("\n".join(for_the_window(x) for x in self.notes if x != note))

    def _say(self, brief: str, lines: Sequence[str] = ()) -> None:
        self._brief, self._lines = brief, [*lines]
        self._tell()

    def _tell(self) -> None:
        in_full = bool(self._lines) and self._more.isChecked()
        self._more.setVisible(bool(self._lines))
        self.show_row(self.details, in_full)
        self.text.setText("\n".join(self._lines) if in_full else self._brief)
        if not in_full:
            self.folded.emit()

    def _warn(self, notes: list[str], caveat: str | None = None) -> None:
        self.notes = notes
        self.omit(self._omitted)
        self.show_row(self.mark_button, "mark an area" in (caveat or ""))
        self.warned.emit()

    def _look(self) -> None:
        if self._behind_a_tab():
            self._rest.start(_REST_MILLISECONDS)
            return
        try:
            run = self._make_run()
        except ValueError:
            return  # The control at fault says so, or Run will.
        if run is not None:
            self._say("Measuring the noise…")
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
            self._say("")
            self._warn([explanation(task.error)])


def _gist(line: str) -> str:
    line = re.sub(r" in \d+ of \d+ channels", "", line)
    plain = len(line) <= _LINE and "σ" not in line
    return line if plain else re.split(r"[:,] ", line)[0].rstrip(".") + "."


def _survey(run: Run) -> Steps[tuple[Run, Settings]]:
    yield Progress("Reading the image", 0.0)
    plan = yield from run.plan(run.settings.strength)
    return run, plan.settings
