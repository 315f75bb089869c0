"""Work on a thread of its own, which touches nothing of Qt or napari.

The window asks a task for its state and is never called by it. So a widget can go away, or stop
waiting for a task that is stuck in a compilation, at any moment.
"""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import cache
from typing import Any

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.progress import Progress, Steps

_SECONDS_BETWEEN_ESTIMATES = 0.5
_compiling: list[object] = []


class Task:
    """Runs ``work()``, a generator of `Progress`, to its end or until it is cancelled.

    Attributes
    ----------
    report
        The latest progress.
    changes
        (stage, change) of every iteration so far.
    estimate
        A recent estimate, if the task is `live`.
    done, value, error
        The outcome. `done` is set last.
    """

    def __init__(self, work: Callable[[], Steps[Any]], live: bool = False) -> None:
        self.report = Progress("Starting", 0.0)
        self.changes: list[tuple[str, float]] = []
        self.estimate: Array | None = None
        self.done = False
        self.value: Any = None
        self.error: Exception | None = None
        self._cancelled = False
        self._live = live
        threading.Thread(target=self._run, args=(work,), name="stnltv-task").start()

    def cancel(self) -> None:
        self._cancelled = True

    def _run(self, work: Callable[[], Steps[Any]]) -> None:
        try:
            _watch_compiler()
            with closing(work()) as steps:
                self._follow(steps)
        except StopIteration as end:
            self.value = end.value
        except Exception as error:
            self.error = error
        finally:
            self.done = True

    def _follow(self, steps: Steps[Any]) -> None:
        due = 0.0
        # Python waits for this thread before it exits, so it stops when the main one does.
        while not self._cancelled and threading.main_thread().is_alive():
            report = next(steps)
            if report.change:
                self.changes.append((report.stage, report.change))
            if self._live and report.estimate is not None and (start := time.monotonic()) >= due:
                self.estimate = report.estimate()
                # Copies of a large image must not take more than a tenth of the time.
                due = start + max(_SECONDS_BETWEEN_ESTIMATES, 10 * (time.monotonic() - start))
            self.report = Progress(report.stage, report.fraction)


def compiling() -> bool:
    """Whether Numba is compiling one of the library's kernels."""
    return bool(_compiling)


@cache
def _watch_compiler() -> None:
    from numba.core import event

    def ours(happening: Any) -> bool:
        return happening.data["dispatcher"].py_func.__module__.startswith("napari_stnltv")

    class Watcher(event.Listener):
        def on_start(self, happening: Any) -> None:
            if ours(happening):
                _compiling.append(self)

        def on_end(self, happening: Any) -> None:
            if ours(happening) and self in _compiling:
                _compiling.remove(self)

    event.register("numba:compile", Watcher())
