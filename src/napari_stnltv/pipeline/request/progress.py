"""How a run reports on itself."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from napari_stnltv.core.arrays import Array

Value = TypeVar("Value")


@dataclass(frozen=True)
class Progress:
    """The state of a restoration.

    Attributes
    ----------
    stage
        What is being done, in plain words.
    fraction
        The share of the whole run that is done, from 0 to 1.
    change
        How far the estimate just moved, relative to its size; None where that means nothing.
    estimate
        A function that gives a copy of the estimate so far, to be called before the run goes on;
        None while there is no estimate.
    """

    stage: str
    fraction: float
    change: float | None = None
    estimate: Callable[[], Array] | None = None


Steps = Generator[Progress, None, Value]


class Watched(Generic[Value]):
    """Iterates over the reports of `steps`, and then holds its result as `value`."""

    value: Value

    def __init__(self, steps: Steps[Value]) -> None:
        self._steps = steps

    def __iter__(self) -> Iterator[Progress]:
        self.value = yield from self._steps


def within(
    steps: Steps[Value], start: float, stop: float, view: Callable[[Array], Array] | None = None
) -> Steps[Value]:
    """Report `steps` as the part from `start` to `stop` of a larger run, seen through `view`."""
    while True:
        try:
            report = next(steps)
        except StopIteration as done:
            return done.value
        inner = report.estimate
        if inner is not None and view is not None:
            report = replace(report, estimate=lambda inner=inner: view(inner()))  # type: ignore[misc]
        yield replace(report, fraction=start + (stop - start) * report.fraction)


def finish(steps: Steps[Value], listener: Callable[[Progress], object] | None = None) -> Value:
    """Run `steps` to its end."""
    while True:
        try:
            report = next(steps)
        except StopIteration as done:
            return done.value
        if listener is not None:
            listener(report)
