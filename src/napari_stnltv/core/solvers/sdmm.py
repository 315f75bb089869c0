"""SDMM: Algorithm 2 of Chierchia et al. (2014), with the split Φ = ΩG.

G takes the difference to every pixel of the window, and Ω selects and weights some of them. The
projection onto V = {(X, ξ) : ΩX = ξ} leaves the unselected differences alone, and what it takes
from a selected pair is (−ω r, r) for one number r. So Y₂, its multiplier and χ₂ are all held by
r = χ̄₂, and Gᵀ(Y₂ − Ȳ₂) = GᵀG x + Φᵀ(2 r − r_last). These are the printed iterates, without any
array of N(Q² − 1) rows.

The identity, G and A are each multiplied by a number, and their sets and f changed to match. That
leaves the problem as it is and speeds the algorithm up.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.graph import Graph
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.pointwise import combine
from napari_stnltv.core.memory import require_memory
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.solvers.balance import Balance
from napari_stnltv.core.solvers.conjugate_gradients import conjugate_gradients
from napari_stnltv.core.solvers.problem import Iterate, Problem, norm

_CONJUGATE_GRADIENT_STEPS = 4

# The shares and the pace gave the least error after 60 and 120 iterations, on crops of four images
# with local and non-local graphs.
# The mean diagonal of each term of H, over that of ΦᵀΦ. C seldom binds, so its term only brakes.
_BOX_SHARE = 0.1
_WINDOW_SHARE = 1.5
_DATA_SHARE = 0.3
# Multiplies 1 / γ.
_PACE = 1.0


def window_spectrum(graph: Graph) -> Array:
    """The eigenvalues of GᵀG, which the cosine transform diagonalises for a mirrored border."""
    own = np.unravel_index(np.arange(len(graph.neighbors)), graph.shape)
    lowest, highest = np.zeros((2, len(graph.shape)), int)
    for neighbors in graph.neighbors.T:
        offsets = np.subtract(np.unravel_index(neighbors, graph.shape), own)
        lowest = np.minimum(lowest, offsets.min(axis=1))
        highest = np.maximum(highest, offsets.max(axis=1))
    angles = np.ix_(*(np.pi * np.arange(n) / n for n in graph.shape))
    if not lowest.any():  # Forward differences alone.
        return sum((2 - 2 * np.cos(angle) for angle in angles), np.zeros(graph.shape))
    radii = np.maximum(highest, -lowest)
    box = math.prod(
        sum(np.cos(k * angle) for k in range(-radius, radius + 1))
        for angle, radius in zip(angles, radii, strict=True)
    )
    return 2 * (np.prod(2 * radii + 1) - box)


class Scales(NamedTuple):
    """The squares of the factors on the identity, on G and on A. None changes the solution."""

    box: float
    window: float
    data: float


class _NormalEquations:
    """H = I + GᵀG + AᵀA, each term scaled, inverted in the cosine domain if A is the identity."""

    def __init__(
        self, window: Array, operator: Operator | None, scales: Scales, gain: float
    ) -> None:
        self._operator, self._scales = operator, scales
        # What stands in for the data's term in the cosine domain: itself, or half of its norm.
        self._stand_in = scales.data * (1 if operator is None else gain / 2)
        self._inverse = 1 / (scales.box + scales.window * window + self._stand_in)

    def _precondition(self, image: Array) -> Array:
        workers = min(pool.thread_count(), len(pool.pieces(image.size)))
        options = {"axes": range(image.ndim - 1), "norm": "ortho", "workers": workers}
        return fft.idctn(fft.dctn(image, **options) * self._inverse, overwrite_x=True, **options)

    def _data_part(self, image: Array) -> Array:
        if self._operator is not None:
            image = self._operator._backward(self._operator._forward(image), image.shape)
        return self._scales.data * image

    def solve(self, x: Array, rest: Array) -> Array:
        """H⁻¹(GᵀG x + rest), by conjugate gradients from x where A is not the identity."""
        residual = rest - self._scales.box * x - self._data_part(x)
        if self._operator is None:
            return x + self._precondition(residual)

        def rest_of(direction: Array) -> Array:
            return self._data_part(direction) - self._stand_in * direction

        steps = _CONJUGATE_GRADIENT_STEPS
        return conjugate_gradients(rest_of, residual, x.copy(), steps, self._precondition)


def choose_scales(graph: Graph, window: Array, gain: float) -> Scales:
    """Each operator's strength as a share of Φ's; `gain` is ‖A‖²."""
    degree = float(graph.degrees().mean()) or 1.0
    spread = float(window.mean()) or 1.0
    return Scales(_BOX_SHARE * degree, _WINDOW_SHARE * degree / spread, _DATA_SHARE * degree / gain)


def sdmm(problem: Problem) -> Iterator[Iterate]:
    x, operator = problem.start.copy(), problem.operator
    rows = problem.graph.neighbors.shape[1]
    require_memory(
        x.nbytes * (4 * rows + 2 * min(rows, x.shape[-1]) + 16),
        f"SDMM, with four arrays of {rows} differences for each sample,",
        'Use solver="pdhg", which keeps one, or fewer neighbours.',
    )
    window = window_spectrum(problem.graph)[..., None].astype(x.dtype)
    gain = 1.0 if operator is None else operator._norm(x.shape) ** 2
    scales = choose_scales(problem.graph, window, gain)
    equations = _NormalEquations(window, operator, scales, gain)
    damping = (1 / (1 + np.square(problem.links.weights) / scales.window))[:, :, None]

    # The multipliers ȳ₁, χ̄₁, χ̄₂ and ȳ₃ of the sets C, D and V and of the data term.
    box_dual, ball_dual = np.zeros_like(x), problem.field()
    link_dual, work, differences = (ball_dual.blank() for _ in range(3))
    data_dual = np.zeros(x.shape if operator is None else operator._output_shape(x.shape), x.dtype)
    data_steps, xi, estimate = np.empty_like(data_dual), differences.values, x.copy()
    if problem.epigraphical:
        heights = problem.first_heights(ball_dual)
        epigraph_dual, half_space_dual = np.zeros_like(heights), np.zeros_like(heights)
    differences.add(x)
    balance = Balance(problem, scales.data * gain, _PACE)
    weight, gamma = problem.weight or 0.0, 1 / balance.step

    for iteration in itertools.count():
        if balance.revise(iteration, estimate, weight) or iteration == 0:
            multipliers = [box_dual, ball_dual.values, link_dual.values, data_dual]
            if problem.epigraphical:
                multipliers += [epigraph_dual, half_space_dual]
            for multiplier in multipliers:
                multiplier *= 1 / (balance.step * gamma)
            gamma = 1 / balance.step
            data_steps[...] = gamma / scales.data

        last, estimate = estimate, x + box_dual
        problem.domain.project(estimate)
        box_dual += x - estimate
        rest = scales.box * (estimate - box_dual)

        data_dual += x if operator is None else operator._forward(x)
        fitted = data_dual.copy()
        problem.fidelity.prox(fitted, data_steps)
        data_dual -= fitted
        fitted -= data_dual
        pull = fitted if operator is None else operator._backward(fitted, x.shape)
        combine(rest, 1, pull, scales.data)

        # The projection onto V: work = r − r_last, and then 2 r − r_last.
        np.copyto(work.values, xi)
        work.add(x, -1)
        work.values *= damping
        combine(link_dual.values, 1, work.values, 1)
        combine(work.values, 1, link_dual.values, 1)
        work.adjoint(rest)

        # The projection onto D, and the next ξ = (χ₁ − χ̄₁ + χ₂ − χ̄₂) / 2.
        combine(ball_dual.values, 1, xi, 1)
        combine(xi, 0.5, ball_dual.values, 0.5)
        if problem.epigraphical:
            in_epigraph, in_half_space = heights + epigraph_dual, heights + half_space_dual
            epigraph_dual = in_epigraph.copy()
            ball_dual.polar(heights=epigraph_dual)
            half_space_dual = in_half_space - problem.limit_heights(in_half_space)
            heights = (in_epigraph + in_half_space) / 2 - epigraph_dual - half_space_dual
            weight = problem.multiplier(epigraph_dual) / gamma
        else:
            radius = None if problem.weight is None else gamma * problem.weight
            weight = ball_dual.polar(radius=radius, bound=problem.bound) / gamma
        combine(xi, 1, ball_dual.values, -1)
        combine(xi, 1, work.values, -0.5)

        x = equations.solve(x, rest)
        yield Iterate(estimate, norm(estimate - last), norm(estimate))
