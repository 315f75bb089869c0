"""Small background work that goes on beside a panel's task, and shows no progress."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.plugin.work.task import Task

_POLL_MILLISECONDS = 50


class Errand(QObject):
    """One at a time: a new one takes the place of the last."""

    def __init__(self, parent: Any, on_done: Callable[[Task], None]) -> None:
        super().__init__(parent)
        self.task: Task | None = None
        self._on_done = on_done
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    def start(self, work: Callable[[], Steps[Any]]) -> None:
        self.stop()
        self.task = Task(work)
        self.destroyed.connect(self.task.cancel)
        self._timer.start()

    def stop(self) -> None:
        self._timer.stop()
        if self.task is not None:
            self.task.cancel()
            self.destroyed.disconnect(self.task.cancel)
            self.task = None

    def _poll(self) -> None:
        if (task := self.task) is not None and task.done:
            self.stop()
            self._on_done(task)
