"""The ratio of primal to dual steps, taken from the data so that no result depends on units."""

import math

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.solvers.problem import Problem

# The step changes only at these iterations, so the proofs of convergence hold from the last on.
_REVISIONS = frozenset([4, 8, 14, 22, 34, 50, 80, 130, 200, 400, 800])


class Balance:
    """The dual step, as the size of the dual variable over the size of the differences Φx.

    The dual's size is the regulariser's weight, which the constrained form finds as it goes.
    The differences' size is η, which the penalised form finds as it goes.
    """

    def __init__(self, problem: Problem, stiffness: float, pace: float = 0.4) -> None:
        """`stiffness` is 1 / (primal step · dual step); `pace` multiplies the dual step."""
        self._problem = problem
        if problem.dual_step is not None:
            self.step: float = problem.dual_step
            return
        links, channels = problem.links, problem.start.shape[-1]
        regularizer, rows = problem.regularizer, links.weights.shape[1]
        if regularizer.coupled:
            terms = min(rows, channels) if regularizer.p == 1 else 1
        else:
            terms = channels * (rows if regularizer.p == 1 else 1)
        # Samples that were not measured have further to go, and want longer primal steps.
        self._pace = pace * math.sqrt(problem.fidelity.coverage)
        self._norm_of_dual = terms * float(np.einsum("bn,bn", links.taus, links.taus, dtype=float))
        # Where the solution is flat, the dual still only has to undo the start's roughness.
        self._least = 0.02 * problem.rough_guess(problem.start)
        gain = 1.0 if problem.operator is None else problem.operator._norm(problem.start.shape) ** 2
        self._neutral = gain * problem.fidelity.curvature / (2 * stiffness)
        # This step suits the smoothest wave that fits in the image; a larger one suits none.
        self._most = self._neutral * max(problem.start.shape[:-1])
        self.step = self._neutral
        if problem.weight:
            self.step = self._ideal(problem.weight, 25 * self._least)

    def _ideal(self, weight: float, roughness: float) -> float:
        roughness = max(roughness, self._least)
        if weight <= 0 or roughness <= 0:
            return self.step
        step = self._pace * weight * self._norm_of_dual / roughness
        return min(max(step, 1e-4 * self._neutral), self._most)

    def revise(self, iteration: int, image: Array, weight: float) -> bool:
        """Move the step towards its ideal if this is the time, and say whether it changed."""
        if iteration not in _REVISIONS or self._problem.dual_step is not None:
            return False
        bound = self._problem.bound
        ideal = self._ideal(weight, self._problem.rough_guess(image) if bound is None else bound)
        self.step *= min(max(ideal / self.step, 0.2), 5) ** 0.7
        return True
