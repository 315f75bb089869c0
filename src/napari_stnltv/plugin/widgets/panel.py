"""What every widget has: a scrolling form, buttons, and one task at a time with its progress."""

from collections.abc import Callable
from functools import partial, wraps
from time import monotonic
from typing import Any, TypeVar

from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QFrame,
    QHBoxLayout,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.plugin.controls.form import Form, Notice, button, note, one_shot
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers.graphics import guard_removals
from napari_stnltv.plugin.messages import explanation, notify
from napari_stnltv.plugin.widgets.docking import tab_with_the_others
from napari_stnltv.plugin.work.clock import Clock, in_words
from napari_stnltv.plugin.work.task import Task, compiling, in_one_step

COMPILING = "Compiling for this computer. This happens on first use only, and can take a minute."
_POLL_MILLISECONDS = 60

Button = TypeVar("Button", bound=QPushButton)


def reporting(method: Callable[[Any], None]) -> Callable[[Any], None]:
    """For the actions of a panel or of a part of it: turn a failure into a notification."""

    @wraps(method)
    def action(panel: Any) -> None:
        try:
            method(panel)
        except Exception as error:
            panel.fail(error)

    return action


class Panel(QWidget):
    # Whether it takes the front on being docked with others.
    comes_forward = True

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        # napari's proxy wraps each layer anew, and the pickers tell layers apart by identity.
        self.viewer = getattr(viewer, "__wrapped__", viewer)
        guard_removals(self.viewer)
        self.task: Task | None = None
        self._on_done: Callable[[Any], object] | None = None
        self._actions: list[QPushButton] = []
        self._window_closing = False
        self._clock = Clock()
        self._ready: Callable[[Any], bool] = bool
        # For `ended`: whether the task's value is about to be handed on.
        self.delivering = False
        self.exclusive = False

        self.form = Form()
        page = QWidget()
        rows = QVBoxLayout(page)
        rows.setContentsMargins(0, 0, 0, 0)
        rows.addWidget(self.form)
        rows.addStretch()
        self.scroll_area = QScrollArea()
        self.scroll_area.setWidgetResizable(True)
        self.scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll_area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll_area.setWidget(page)

        self.cancel_button = button("Cancel", "Stop the run.", self.cancel)
        self.cancel_button.setEnabled(False)
        self._buttons = QHBoxLayout()
        self._buttons.addWidget(self.cancel_button)
        self.bar = QProgressBar()
        self.bar.hide()
        self.status = note()
        self.warning = Notice()
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(6, 4, 4, 4)
        self.column.addWidget(self.scroll_area, 1)
        self.column.addLayout(self._buttons)
        self.column.addWidget(self.bar)
        self.column.addWidget(self.status)
        self.column.addWidget(self.warning)
        self.setMinimumWidth(330)
        self.setSizePolicy(self.scroll_area.sizePolicy())

        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        # napari puts the widget into its dock first, and the dock into the window afterwards.
        self._docked = one_shot(self, self._tab)

    def action(self, text: str, tip: str, method: Callable[[], None]) -> QPushButton:
        """A button that is disabled while a task runs."""
        self._actions.append(button(text, tip, method))
        return self._actions[-1]

    def pin(self, control: Button) -> Button:
        """Put a button beside Cancel, where it never scrolls out of sight."""
        self._buttons.insertWidget(self._buttons.count() - 1, control)
        return control

    def start(
        self,
        work: Callable[[], Steps[Any]],
        on_done: Callable[[Any], object],
        live: bool = False,
        exclusive: bool = True,
        ready: Callable[[Any], bool] = lambda value: True,
    ) -> None:
        """Run `work` in place of any task that is running, and give its value to `on_done`.

        The actions are disabled meanwhile if the task is `exclusive`. Before `on_done`, `ready`
        is given the value again and again until it is true.
        """
        self.stop()
        self.task, self._on_done = Task(work, live), on_done
        self._ready = ready
        self._clock.restart()
        self.warning.setText("")
        self.destroyed.connect(self.task.cancel)
        self._outermost().installEventFilter(self)
        self._set_busy(True, exclusive)
        self.started(exclusive)
        self._show_progress(self.task)

    def save(self, stage: str, function: Callable[..., str], *arguments: Any) -> None:
        """Write a file in the background, and show what `function` says. It cannot be cancelled."""
        self.start(partial(in_one_step, stage, function, *arguments), self.status.setText)
        self.cancel_button.setEnabled(False)

    def stop(self) -> None:
        """Let go of the task. Its thread ends by itself at the next step."""
        if self.task is not None:
            task, self.task, self._on_done, self._ready = self.task, None, None, bool
            task.cancel()
            self.destroyed.disconnect(task.cancel)
            self._set_busy(False)
            self.ended(task)

    def cancel(self) -> None:
        self.stop()
        self.status.setText("Cancelled.")

    def fail(self, error: Exception) -> None:
        from napari.utils.notifications import Notification, notification_manager

        if isinstance(error, ValueError | OSError):
            self.status.setText(explanation(error))
            notify(explanation(error), "error")
        elif isinstance(error, MemoryError):
            self.fail(ValueError("There is not enough memory. Crop the image, or close others."))
        else:
            # Not the user's doing: keep the traceback for a bug report.
            self.status.setText(f"{type(error).__name__}: {error}")
            notification_manager.dispatch(Notification.from_exception(error))

    def say(self, status: str, warning: str) -> None:
        self.status.setText(status)
        self.warning.setText(warning)

    def started(self, exclusive: bool) -> None:
        """Called when a task has begun."""

    def noted(self, notes: list[str]) -> None:
        """Called with the warnings of a task that has finished."""
        self.warning.setText("\n".join(notes))

    def horizon(self) -> float:
        """The share of the task up to which its present pace says something."""
        return 1.0

    def advanced(self, task: Task) -> None:
        """Called regularly while a task runs."""

    def ended(self, task: Task) -> None:
        """Called when a task has finished, failed or been stopped."""

    def shut(self) -> None:
        """Called when the widget or its viewer is closed."""
        if self.task is not None:
            self.cancel()
        Listener.switch(self, on=False, tell=not self.viewer_closed())

    def viewer_closed(self) -> bool:
        # The user may still say no after the close event, and then the window stays visible.
        return self._window_closing and not self._outermost().isVisible()

    def sizeHint(self) -> QSize:
        return QSize(360, 600)

    def event(self, event: Any) -> bool:
        # napari closes a dock by taking the widget out of it, without a close event.
        kind = event.type()
        undocked = kind == QEvent.Type.ParentChange and self.parent() is None
        if undocked or kind in (QEvent.Type.Close, QEvent.Type.DeferredDelete):
            self.shut()
        elif kind in (QEvent.Type.ParentChange, QEvent.Type.Show):
            Listener.switch(self, on=True)
            if kind == QEvent.Type.ParentChange:
                self._docked.start(0)
        return super().event(event)

    def eventFilter(self, watched: QObject | None, event: Any) -> bool:
        if event.type() == QEvent.Type.Close:
            self._window_closing = True
        elif event.type() == QEvent.Type.Show:
            self._window_closing = False
        return False

    def _tab(self) -> None:
        tab_with_the_others(self, self.comes_forward)

    def _outermost(self) -> QWidget:
        widget: QWidget = self
        while (parent := widget.parentWidget()) is not None:
            widget = parent
        return widget

    def _set_busy(self, busy: bool, exclusive: bool = False) -> None:
        self.exclusive = exclusive
        for control in self._actions:
            control.setEnabled(not exclusive)
        self.cancel_button.setEnabled(busy)
        self.bar.setVisible(busy)
        if busy:
            self._timer.start()
        else:
            self._timer.stop()

    def _show_progress(self, task: Task) -> None:
        report = task.report
        self.bar.setValue(round(100 * report.fraction))
        if compiling():
            self._clock.restart()
            self.status.setText(COMPILING)
            return
        end = self.horizon()
        left = self._clock.seconds_left(monotonic(), report.fraction, end)
        words = "" if left is None else f" {in_words(left)}" + " in this step" * (end < 1)
        self.status.setText(f"{report.stage}…{words}")

    def _poll(self) -> None:
        task, on_done = self.task, self._on_done
        if task is None or on_done is None:
            return
        try:
            if self.viewer_closed():
                self.shut()
            elif not task.done:
                self._show_progress(task)
                self.advanced(task)
            elif task.error is not None or self._ready(task.value):
                self.delivering = task.error is None
                self.stop()
                self.delivering = False
                if task.error is not None:
                    raise task.error
                self.status.setText("Done.")
                self.noted(task.notes)
                on_done(task.value)
        except Exception as error:
            self.stop()
            self.fail(error)
