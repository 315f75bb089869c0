"""Work on a thread of its own, which touches nothing of Qt or napari.

The window asks a task for its state and is never called by it. So a widget can go away, or stop
waiting for a task that is stuck in a compilation, at any moment.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.plugin.messages import collected

_SECONDS_BETWEEN_ESTIMATES = 0.5
# The window lets go of Python's lock thousands of times to add a layer, and waits this long to get
# it back from a busy task each time. Shorter would cost the task more of its speed.
_SWITCH_SECONDS = 2e-4
_compiling: list[object] = []
_intervals: list[float] = []
_lock = threading.Lock()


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
    notes
        The warnings that the work gave.
    done, value, error
        The outcome. `done` is set last.
    """

    def __init__(self, work: Callable[[], Steps[Any]], live: bool = False) -> None:
        self.report = Progress("Starting", 0.0)
        self.changes: list[tuple[str, float]] = []
        self.estimate: Array | None = None
        self.notes: list[str] = []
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
            with _sharing_python(), collected() as self.notes:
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


def in_one_step(stage: str, function: Callable[..., Any], *arguments: Any) -> Steps[Any]:
    """A plain function as a task's work."""
    yield Progress(stage, 0.0)
    return function(*arguments)


def running() -> int:
    """How many tasks are at work."""
    return len(_intervals)


@contextmanager
def _sharing_python() -> Iterator[None]:
    with _lock:
        _intervals.append(_intervals[0] if _intervals else sys.getswitchinterval())
        sys.setswitchinterval(min(_SWITCH_SECONDS, _intervals[0]))
    try:
        yield
    finally:
        with _lock:
            usual = _intervals.pop()
            if not _intervals:
                sys.setswitchinterval(usual)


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
