"""What was learned of an image, shared by the first look at it, the preview and the run."""

import json
import threading
import zlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.notices import warn
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.plugin.messages import collected

if TYPE_CHECKING:
    from napari_stnltv.pipeline.methods.plan import Plan
    from napari_stnltv.pipeline.request.job import Job

# Enough for the plain image and a few blurs that are tried in turn. Each holds some megabytes.
_MOST_PLANS = 4
_WAIT_SECONDS = 0.05


class Lessons:
    """The plans for one image. Make another when the image changes."""

    def __init__(self) -> None:
        self._lessons: dict[Any, _Lesson] = {}
        self._lock = threading.Lock()

    def about(self, job: "Job") -> "_Lesson":
        key = _key(job)
        with self._lock:
            lesson = self._lessons.pop(key, None) or _Lesson()
            self._lessons[key] = lesson
            if len(self._lessons) > _MOST_PLANS:
                del self._lessons[next(iter(self._lessons))]
        return lesson

    def learned(self, job: "Job") -> "Plan | None":
        """The job's plan, if it has been made."""
        lesson = self._lessons.get(_key(job))
        return None if lesson is None else lesson.finished


class _Lesson:
    """One calibration, which goes on for as long as any task waits for it."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._steps: Steps[Plan] | None = None
        self._report = Progress("Estimating the noise", 0.0)
        self._notes: list[str] = []
        self._waiting: set[object] = set()
        self._lock = threading.Lock()

    @property
    def finished(self) -> "Plan | None":
        return self._plan

    def plan(self, job: "Job", strength: float) -> Steps["Plan"]:
        self._waiting.add(ticket := object())
        try:
            while self._plan is None:
                # Waiting in turns lets a task be cancelled while another one is compiling.
                if self._lock.acquire(timeout=_WAIT_SECONDS):
                    try:
                        report = self._advance(job)
                    finally:
                        self._lock.release()
                else:
                    report = Progress(self._report.stage, self._report.fraction)
                yield report
        finally:
            self._waiting.discard(ticket)
            if not self._waiting:
                self._steps = None  # Closes it, and so gives back the threads that it holds.
        for note in self._notes:
            warn(note)
        return replace(self._plan, settings=replace(self._plan.settings, strength=strength))

    def _advance(self, job: "Job") -> Progress:
        from napari_stnltv.pipeline.run import calibrate

        if self._plan is None:
            steps = self._steps = self._steps or calibrate(job)
            with collected() as notes:
                try:
                    self._report = next(steps)
                except StopIteration as end:
                    self._plan, self._report = end.value, Progress(self._report.stage, 1.0)
                except BaseException:
                    self._steps = None
                    raise
                finally:
                    self._notes += [note for note in notes if note not in self._notes]
        return self._report


def _key(job: "Job") -> tuple[Any, ...]:
    # Arrays that are edited in place send no event, so their contents are part of the key.
    settings = json.dumps(replace(job.settings, strength=1).to_dict())
    return settings, job.source.shape, job.bad_channels, _sum(job.source), _sum(job.mask)


def _sum(array: Any) -> int | None:
    if type(array) is not np.ndarray:
        return None
    total = 0
    for part in array if array.ndim > 2 else [array]:
        total = zlib.crc32(np.ascontiguousarray(part).data, total)
    return total
