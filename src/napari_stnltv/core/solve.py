"""`solve`: the paper's problem, exactly as stated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import (
    Array,
    Shape,
    check_choice,
    check_count,
    check_number,
    real_array,
    with_channels,
)
from napari_stnltv.core.fidelity import SampleFidelity
from napari_stnltv.core.kernels.pool import limit_threads
from napari_stnltv.core.operators import Matrix, Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.operators.matrix import as_linear_operator
from napari_stnltv.core.operators.simplify import absorb_mask, whiten_mix
from napari_stnltv.core.options import PROJECTIONS, SOLVER_NAMES, check_range
from napari_stnltv.core.projections import Domain
from napari_stnltv.core.regularizers import NLTV, Regularizer
from napari_stnltv.core.solvers.loop import Step, iterate
from napari_stnltv.core.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns.

    Attributes
    ----------
    image
        The estimate, channels last: float64 for float64 data, and otherwise float32.
    iterations
        How many were run.
    converged
        Whether the stopping rule was met within `max_iter`.
    history
        A `Step` for each iteration.
    """

    image: Array
    iterations: int
    converged: bool
    history: tuple[Step, ...]


def solve(
    z: ArrayLike,
    regularizer: Regularizer,
    eta: float | None = None,
    *,
    weight: float | None = None,
    operator: Any = None,
    value_range: tuple[float | None, float | None] | None = None,
    sum_to_one: bool = False,
    x0: ArrayLike | None = None,
    fidelity: str = "l2",
    background: ArrayLike = 0.0,
    solver: str = "pdhg",
    projection: str | None = None,
    tol: float = 1e-5,
    max_iter: int = 1000,
    threads: int | None = None,
    callback: Callable[[Array, Step], object] | None = None,
) -> Solution:
    """Minimise f(Ax, z) over x in C, subject to g(x) ≤ eta or with weight · g(x) added.

    Nothing is rescaled or estimated; `restore` is the function that needs no tuning.

    Parameters
    ----------
    z
        The measurements, channels last, with NaN where there is none. 2-D is one channel.
    regularizer
        g: a `TV` or an `NLTV`.
    eta, weight
        Give one of them. A smaller `eta`, or a larger `weight`, smooths more.
    operator
        A: an `Operator`, or anything that `Matrix` takes. The image's shape is then that of
        `x0`, of a PyLops operator's ``dims``, of an `NLTV`'s guide, or of `z`.
    value_range
        (low, high) for every sample of x; None leaves a side open.
    sum_to_one
        Make the channels of each pixel sum to one, as abundances do.
    x0
        Where to start; by default an interpolation of the measurements.
    fidelity
        f: "l2" is ‖Ax − z‖², "l1" is ‖Ax − z‖₁, and "kl" is the Kullback–Leibler divergence
        Σ u − z + z log(z / u) with u = Ax + `background`.
    background
        For "kl": a number, or an array that broadcasts against `z`.
    solver
        "pdhg", the fastest, or the paper's "mlfbf" (Algorithm 1) or "sdmm" (Algorithm 2).
    projection
        How the constraint is enforced: "direct" or "epigraphical". By default as each algorithm
        is printed: epigraphical for "mlfbf", and direct for the others. `weight` needs neither.
    tol
        Stop when the estimate moves by less than this share of its norm and the constraint
        holds. Zero runs exactly `max_iter` iterations.
    max_iter
        The most iterations to run.
    threads
        The most threads to use; by default one for each core. It never changes the result.
    callback
        Called after each iteration with the estimate, which is only valid during the call, and
        its `Step`. Returning true stops the run.
    """
    if not isinstance(regularizer, Regularizer):
        raise ValueError(f"regularizer must be a TV or an NLTV, not {regularizer!r}.")
    if (eta is None) == (weight is None):
        raise ValueError("Give either eta (a bound on the regulariser) or weight, and not both.")
    check_choice(solver, SOLVER_NAMES, "solver")
    check_choice(projection, (None, *PROJECTIONS), "projection")
    tol, max_iter = check_number(tol, "tol"), check_count(max_iter, "max_iter")
    eta = None if eta is None else check_number(eta, "eta")
    weight = None if weight is None else check_number(weight, "weight")
    data = real_array(z, "z", allow_nan=True)
    _check_magnitude(data)
    given_axes = data.ndim
    start = None if x0 is None else real_array(x0, "x0", data.dtype)
    shape = None if start is None else start.shape
    if operator is None:
        operator = Identity()
        with_channels(data, "z")
    elif not isinstance(operator, Operator):
        shape = shape or guess_image_shape(operator, data.shape, regularizer)
        operator = Matrix(operator, shape, data.shape)
    data, shape, flat = operator._fit(data, shape)
    if data.ndim > given_axes:  # The data got a channel axis.
        background = np.expand_dims(background, -1)
    operator, data = absorb_mask(operator, data)
    model, values, weights = (
        whiten_mix(operator, data) if fidelity == "l2" else (operator, data, None)
    )
    data_term = SampleFidelity(fidelity, values, weights, background)
    domain = make_domain(value_range, sum_to_one, shape[-1])

    history = []
    with limit_threads(threads):
        start = operator._guess(data, shape) if start is None else start.reshape(shape).copy()
        domain.project(start)
        problem = Problem(
            start,
            data_term,
            None if isinstance(model, Identity) else model,
            regularizer,
            bound=eta,
            weight=weight,
            domain=domain,
            # For η = 0 the ball is one point, and there is nothing to split.
            epigraphical=bool(eta) and is_epigraphical(solver, projection),
        )
        for estimate, step in iterate(problem, solver, tol, max_iter):
            image = estimate[..., 0] if flat else estimate
            history.append(step)
            if callback is not None and callback(image, step):
                break
    return Solution(image, len(history), history[-1].converged, tuple(history))


def _check_magnitude(data: Array) -> None:
    """The kernels square differences, and the squares must neither vanish nor overflow."""
    least, most = (1e-14, 1e17) if data.dtype == np.float32 else (1e-24, 1e140)
    largest = max(np.fmax.reduce(data, None), -np.fmin.reduce(data, None))
    if 0 < largest < least or largest > most:
        raise ValueError(
            f"z reaches {largest:.3g}, which is too {'small' if largest < 1 else 'large'} to "
            f"solve for in {data.dtype}. Scale it towards 1."
        )


def is_epigraphical(solver: str, projection: str | None) -> bool:
    return solver == "mlfbf" if projection is None else projection == "epigraphical"


def make_domain(
    value_range: tuple[float | None, float | None] | None,
    sum_to_one: bool = False,
    channels: int = 1,
) -> Domain:
    low, high = check_range(value_range)
    if sum_to_one and (
        low * channels > 1 or high < 1 - (low * (channels - 1) if channels > 1 else 0)
    ):
        raise ValueError(
            f"sum_to_one does not go with value_range={value_range!r}. Use (0, 1) or (0, None)."
        )
    return Domain(low, high, bool(sum_to_one))


def guess_image_shape(
    matrix: Any, measured: Shape, regularizer: Regularizer | None = None
) -> Shape:
    size = as_linear_operator(matrix).shape[1]
    candidates = [tuple(getattr(matrix, "dims", ())), measured]
    if isinstance(regularizer, NLTV) and regularizer._fixed_graph is not None:
        spatial = regularizer._fixed_graph.shape
        candidates.insert(1, (*spatial, size // math.prod(spatial)))
    for shape in candidates:
        if len(shape) >= 2 and math.prod(shape) == size:
            return shape
    raise ValueError(
        f"The operator has shape {matrix.shape} and z has shape {measured}, which leaves the "
        "image's shape open. Pass x0, or wrap the operator as Matrix(operator, shape)."
    )
