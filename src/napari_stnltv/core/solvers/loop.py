"""The one loop around every solver: history and the stopping rule."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.solvers.mlfbf import mlfbf
from napari_stnltv.core.solvers.pdhg import pdhg
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.core.solvers.sdmm import sdmm

SOLVERS = {"pdhg": pdhg, "mlfbf": mlfbf, "sdmm": sdmm}

_QUIET_ITERATIONS = 3
_RECHECK_AFTER = 10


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
    below its own peak as well, and the constraint must hold.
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
        limit = max(min(tol * size, min(10 * math.sqrt(tol), 0.5) * peak), rounding * size)
        quiet = quiet + 1 if tol > 0 and moved <= limit else 0
        due = quiet % _RECHECK_AFTER == _QUIET_ITERATIONS
        converged = due and _feasible(problem, image, tol)
        seconds += time.perf_counter() - resumed
        yield image, Step(iteration, seconds, moved / size if size else 0.0, converged)
        if converged:
            return
        resumed = time.perf_counter()


def _feasible(problem: Problem, image: Array, tol: float) -> bool:
    if problem.bound is None:
        return True
    excess = problem.roughness(image) - problem.bound
    slack = math.sqrt(tol / 10) * problem.bound
    return excess <= slack or excess <= tol * problem.roughness(problem.start)
