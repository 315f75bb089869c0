"""M+LFBF: Algorithm 1 of Chierchia et al. (2014).

The printed algorithm has one step γ. Here the primal step is γ·b and the dual steps are γ/b,
which is the printed algorithm for the data term b·f, with the same solution.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from napari_stnltv.core.kernels.pointwise import combine
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solvers.balance import Balance
from napari_stnltv.core.solvers.problem import Iterate, Problem, norm

# Both gave the least error after 60 and 120 iterations, on the crops that SDMM was tuned on.
# ‖A‖² over ‖Φ‖², once A is scaled.
_DATA_SHARE = 0.3
# Multiplies the dual steps, and divides the primal one.
_PACE = 0.5


def mlfbf(problem: Problem) -> Iterator[Iterate]:
    operator = problem.operator or Identity()
    x, dual = problem.start.copy(), problem.field()
    data_dual = np.zeros(operator._output_shape(x.shape), x.dtype)
    data_steps, estimate = np.empty_like(data_dual), x.copy()
    if problem.epigraphical:
        heights = problem.first_heights(dual)
        dual_heights = np.zeros_like(heights)

    # A is scaled, and f to match, so that neither operator starves the other's step.
    strength = problem.graph.norm_bound() ** 2 or 1.0
    data_scale = _DATA_SHARE * strength / operator._norm(x.shape) ** 2
    theta_squared = _DATA_SHARE * strength + strength
    if problem.epigraphical:  # ζ has the identity for its operator.
        theta_squared = max(theta_squared, 1)
    balance = Balance(problem, theta_squared, _PACE)
    weight = problem.weight or 0.0

    for iteration in itertools.count():
        if balance.revise(iteration, estimate, weight) or iteration == 0:
            dual_step, data_step = balance.step, balance.step * data_scale
            step = 0.98 / (dual_step * theta_squared)
            data_steps[...] = 1 / data_step

        pull = operator._backward(data_dual, x.shape)
        dual.adjoint(pull)
        last, estimate = estimate, x.copy()
        combine(estimate, 1, pull, -step)
        problem.domain.project(estimate)
        advance = estimate - x

        ahead = operator._forward(x)
        combine(ahead, 1, data_dual, 1 / data_step)
        data_dual = ahead.copy()
        problem.fidelity.prox(ahead, data_steps)
        combine(data_dual, data_step, ahead, -data_step)
        new_pull = operator._backward(data_dual, x.shape)
        combine(data_dual, 1, operator._forward(advance), data_step)

        if problem.epigraphical:
            limited = problem.limit_heights(heights - step * dual_heights)
            raised = dual_heights + dual_step * heights
            dual.polar(x, dual_step, heights=raised, out=new_pull)
            heights, dual_heights = (
                limited - step * (raised - dual_heights),
                raised + dual_step * (limited - heights),
            )
            weight = problem.multiplier(raised)
        else:
            bound = None if problem.bound is None else dual_step * problem.bound
            weight = dual.polar(x, dual_step, radius=problem.weight, bound=bound, out=new_pull)
        dual.add(advance, dual_step)

        combine(new_pull, -step, pull, step)
        np.add(estimate, new_pull, out=x)
        # x itself may lie outside C; its projection has the same limit.
        yield Iterate(estimate, norm(estimate - last), norm(estimate))
