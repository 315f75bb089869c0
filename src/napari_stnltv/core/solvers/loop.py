"""The one loop around every solver: history and the stopping rule."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.solvers.mlfbf import mlfbf
from napari_stnltv.core.solvers.pdhg import pdhg
from napari_stnltv.core.solvers.problem import Problem, norm
from napari_stnltv.core.solvers.sdmm import sdmm

SOLVERS = {"pdhg": pdhg, "mlfbf": mlfbf, "sdmm": sdmm}

_QUIET_ITERATIONS = 3
_RECHECK_AFTER = 10
# Ordinary images stay below this, and so keep the paper's rule.
_MOST_NORM_PER_CONTRAST = 10


@dataclass(frozen=True)
class Step:
    """One entry of `Solution.history`.

    Attributes
    ----------
    iteration
        Counted from 1.
    seconds
        The solver's time so far, without that of any callback.
    change
        The norm of the estimate's move, over the estimate's norm.
    converged
        Whether the stopping rule was met.
    """

    iteration: int
    seconds: float
    change: float
    converged: bool


def iterate(
    problem: Problem, solver: str, tol: float, max_iter: int
) -> Iterator[tuple[Array, Step]]:
    """Yield each estimate, which the solver will overwrite, until the stopping rule is met.

    A small change is also what a slow start looks like. So the change must have fallen well
    below its own peak as well, and the estimate must pass the dearer checks below.
    """
    rounding = 4 * float(np.finfo(problem.start.dtype).eps)
    seconds, peak, quiet, resumed = 0.0, 0.0, 0, time.perf_counter()
    iterates = SOLVERS[solver](problem)
    for iteration in range(1, max_iter + 1):
        image, moved, size = next(iterates)
        if not math.isfinite(moved + size):
            raise ValueError(
                f"The values overflowed {image.dtype}. Pass float64 data, or scale them towards 1."
            )
        peak = max(peak, moved)
        scale = max(size, peak)  # The solution may be zero.
        limit = max(min(tol * scale, min(10 * math.sqrt(tol), 0.5) * peak), rounding * scale)
        quiet = quiet + 1 if tol > 0 and moved <= limit else 0
        due = quiet % _RECHECK_AFTER == _QUIET_ITERATIONS
        converged = (
            due
            and (moved <= rounding * scale or _settled(problem, image, moved, tol))
            and _feasible(problem, image, tol, rounding * size)
        )
        seconds += time.perf_counter() - resumed
        yield image, Step(iteration, seconds, moved / size if size else 0.0, converged)
        if converged:
            return
        resumed = time.perf_counter()


def _settled(problem: Problem, image: Array, moved: float, tol: float) -> bool:
    """Whether the move is small against the contrast too: an offset inflates the norm."""
    return any(
        moved <= _MOST_NORM_PER_CONTRAST * tol * norm(array - array.mean())
        for array in (image, problem.start)
    )


def _feasible(problem: Problem, image: Array, tol: float, rounding_error: float) -> bool:
    if problem.bound is None:
        return True
    excess = problem.roughness(image) - problem.bound
    slack = math.sqrt(tol / 10) * problem.bound + rounding_error * math.sqrt(image.size) / 8
    return excess <= slack or excess <= tol * problem.roughness(problem.start)
