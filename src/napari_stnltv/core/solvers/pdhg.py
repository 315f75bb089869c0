"""The primal-dual hybrid gradient method, preconditioned and over-relaxed.

Chambolle and Pock's iteration with the dual step first:

    dual' = prox(dual + σ Φx)
    x'    = prox(x − τ Φᵀ(2 dual' − dual))
    (x, dual) += ρ ((x', dual') − (x, dual))

Each pixel has its own τ, from its degree in the graph. The field does not hold the dual but
dual + (1 − ρ) σ Φx of the last iteration, which is what relaxing it in place leaves. The next
pass adds what is missing, so no second copy is needed.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from napari_stnltv.core.kernels.pointwise import advance, combine, descend, fill_channels, relax
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solvers.balance import Balance
from napari_stnltv.core.solvers.problem import Iterate, Problem

_RELAXATION = 1.8
# How much of the primal step's budget goes to A, relative to Φ.
_SHARE = 0.4


def pdhg(problem: Problem) -> Iterator[Iterate]:
    fidelity, domain, operator = problem.fidelity, problem.domain, problem.operator
    # The data term joins the primal step where that step stays exact, and otherwise gets a dual.
    if operator is None and (domain.sum_to_one or (domain.bounded and not fidelity.separable)):
        operator = Identity()
    rho = 1.0 if problem.epigraphical else _RELAXATION
    estimate, dual = problem.start.copy(), problem.field()
    # One allocation is sooner large enough for huge pages, which are far cheaper to touch first.
    x, pull, fresh, steps = np.zeros((4, *estimate.shape), estimate.dtype)
    x[...] = estimate

    stiffness = 2 * problem.graph.degrees().reshape(*x.shape[:-1], 1)
    typical = float(stiffness.mean()) or 1.0
    stiffness = np.maximum(stiffness, 1e-3 * typical).astype(x.dtype)
    balance = Balance(problem, typical)
    if operator is not None:
        data_dual = np.zeros(operator._output_shape(x.shape), x.dtype)
        data_steps = np.empty_like(data_dual)
        gain = operator._norm(x.shape) ** 2
    if problem.epigraphical:
        heights = problem.first_heights(dual)
        dual_heights = np.zeros_like(heights)

    weight, last_step = problem.weight or 0.0, 0.0
    for iteration in itertools.count():
        if balance.revise(iteration, estimate, weight) or iteration == 0:
            step = balance.step
            data_step = 0.0 if operator is None else _SHARE * step * typical / gain
            load = step * stiffness + (0 if operator is None else data_step * gain)
            fill_channels(steps, 0.99 / load)
            if operator is not None:
                data_steps[...] = 1 / data_step
        # After the first iteration, x − (1 − ρ) x_last is ρ times the last estimate.
        scale = rho * step
        if step != last_step:
            combine(estimate, rho * last_step, x, step - last_step)
            scale, last_step = 1.0, step

        if problem.epigraphical:
            raised = dual_heights + step * heights
            dual.polar(estimate, scale, heights=raised, out=fresh)
            heights = problem.limit_heights(heights - (0.99 / step) * (2 * raised - dual_heights))
            dual_heights, weight = raised, problem.multiplier(raised)
        elif problem.bound is None:
            dual.polar(estimate, scale, radius=weight, relaxation=rho, out=fresh)
        else:
            weight = dual.follow_ball(estimate, scale, step * problem.bound, rho, fresh)
        if operator is not None:
            # Moreau's identity: the dual's step is what the data term's own step takes away.
            ahead = operator._forward(x)
            combine(ahead, 1, data_dual, 1 / data_step)
            fitted = ahead.copy()
            fidelity.prox(fitted, data_steps)
            combine(ahead, data_step, fitted, -data_step)
            combine(fresh, 1, operator._backward(ahead, x.shape), 1)
            combine(data_dual, 1 - rho, ahead, rho)

        if operator is None and fidelity.quadratic is not None:
            arrays = (estimate, x, steps, fresh, pull, *fidelity.quadratic)
            yield Iterate(estimate, *advance(arrays, domain.low, domain.high, rho))
            continue
        descend(estimate, x, steps, fresh, pull, rho)
        if operator is None:
            fidelity.prox(estimate, steps)
        if domain.sum_to_one:
            domain.project(estimate)
        moved, size = relax(x, estimate, domain.low, domain.high, rho)
        yield Iterate(estimate, moved, size)
