"""Sample-by-sample steps of the solvers, fused and spread over the pool.

All arrays of a call are contiguous and have one size and one type.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.jit import kernel


def spread(function: Callable[..., Any], arrays: tuple[Array, ...], *numbers: float) -> list[Any]:
    """Call `function(*arrays, *numbers)` on flat pieces, with numbers of the arrays' type."""
    flat = [array.reshape(-1) for array in arrays]
    scalars = [flat[0].dtype.type(number) for number in numbers]
    return pool.run(
        lambda part: function(*[array[part] for array in flat], *scalars),
        pool.pieces(flat[0].size),
    )


def fill_channels(out: Array, values: Array) -> None:
    """out (..., R) = values (..., 1). NumPy broadcasts slowly along a short last axis."""
    step = 1 if out.shape[-1] <= 4 else out.shape[-1]
    for first in range(0, out.shape[-1], step):
        out[..., first : first + step] = values


@kernel
def _combine(out: Array, other: Array, own_factor: float, other_factor: float) -> None:
    for i in range(len(out)):
        out[i] = own_factor * out[i] + other_factor * other[i]


def combine(out: Array, own_factor: float, other: Array, other_factor: float) -> None:
    """out = own_factor · out + other_factor · other."""
    spread(_combine, (out, other), own_factor, other_factor)


@kernel
def _add_product(out: Array, a: Array, b: Array) -> None:
    for i in range(len(out)):
        out[i] += a[i] * b[i]


def add_product(out: Array, a: Array, b: Array) -> None:
    """out += a · b."""
    spread(_add_product, (out, a, b))


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * b[i]
    return total


def dot(a: Array, b: Array) -> float:
    """Σ a · b, summed in float64."""
    return sum(spread(_dot, (a, b)))


@kernel
def _descend(out: Array, x: Array, steps: Array, fresh: Array, pull: Array, rho: float) -> None:
    for i in range(len(out)):
        change = fresh[i] - pull[i]
        out[i] = x[i] - steps[i] * (fresh[i] + change)
        pull[i] += rho * change
        fresh[i] = 0


def descend(out: Array, x: Array, steps: Array, fresh: Array, pull: Array, rho: float) -> None:
    """out = x − steps · (2 fresh − pull); then pull moves `rho` of the way to fresh, now zeroed."""
    spread(_descend, (out, x, steps, fresh, pull), rho)


@kernel
def _relax(x: Array, target: Array, low: float, high: float, rho: float) -> tuple[float, float]:
    moved = size = 0.0
    for i in range(len(x)):
        value = target[i]
        value = low if value < low else value
        value = high if value > high else value
        target[i] = value
        change = value - x[i]
        x[i] += rho * change
        moved += np.float64(change) ** 2
        size += np.float64(value) ** 2
    return moved, size


def relax(x: Array, target: Array, low: float, high: float, rho: float) -> tuple[float, float]:
    """Clip `target`, move x `rho` of the way to it, and return ‖target − x‖ and ‖target‖."""
    return _norms(spread(_relax, (x, target), low, high, rho))


@kernel
def _advance(
    out: Array, x: Array, steps: Array, fresh: Array, pull: Array, data: Array, weights: Array,
    low: float, high: float, rho: float,
) -> tuple[float, float]:  # fmt: skip
    moved = size = 0.0
    for i in range(len(x)):
        change, grip = fresh[i] - pull[i], steps[i] * weights[i]
        value = x[i] - steps[i] * (fresh[i] + change)
        value += (data[i] - value) * (grip / (grip + np.float32(0.5)))
        value = low if value < low else value
        value = high if value > high else value
        move = value - x[i]
        out[i], x[i], pull[i], fresh[i] = value, x[i] + rho * move, pull[i] + rho * change, 0
        moved += np.float64(move) ** 2
        size += np.float64(value) ** 2
    return moved, size


def advance(arrays: tuple[Array, ...], low: float, high: float, rho: float) -> tuple[float, float]:
    """`descend`, `prox_quadratic` and `relax` in one pass.

    `arrays` is (out, x, steps, fresh, pull, data, weights).
    """
    return _norms(spread(_advance, arrays, low, high, rho))


def _norms(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return math.sqrt(sum(p[0] for p in parts)), math.sqrt(sum(p[1] for p in parts))


@kernel
def prox_quadratic(u: Array, steps: Array, data: Array, weights: Array) -> None:
    """The proximal step of Σ weights · (u − data)², in place."""
    for i in range(len(u)):
        pull = steps[i] * weights[i]
        pull += pull
        u[i] += (data[i] - u[i]) * (pull / (pull + np.float32(1)))


@kernel
def prox_absolute(u: Array, steps: Array, data: Array, weights: Array) -> None:
    """The proximal step of Σ weights · |u − data|, in place."""
    for i in range(len(u)):
        reach = steps[i] * weights[i]
        u[i] += min(max(data[i] - u[i], -reach), reach)


@kernel
def prox_poisson(u: Array, steps: Array, data: Array, weights: Array, background: Array) -> None:
    """The proximal step of Σ weights · (u + b − data · log(u + b)) on u + b ≥ 0, in place."""
    for i in range(len(u)):
        step = np.float64(steps[i]) * weights[i]
        shifted = u[i] + background[i] - step
        root = math.sqrt(shifted * shifted + 4 * step * data[i])
        # The second form is the same root, without the cancellation.
        mean = (shifted + root) / 2 if shifted >= 0 else 2 * step * data[i] / (root - shifted)
        u[i] = mean - background[i] if step > 0 else u[i]
