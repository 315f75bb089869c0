"""A few steps towards the solution of a positive definite system."""

import math
from collections.abc import Callable

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pointwise import combine, dot

Linear = Callable[[Array], Array]


def conjugate_gradients(
    matrix: Linear, residual: Array, x: Array, steps: int, inverse: Linear | None = None
) -> Array:
    """From x, whose `residual` is given; both are overwritten.

    The system is M + `matrix`, where M is the preconditioner that `inverse` undoes, or else the
    identity. M itself is never applied, since it only ever meets what `inverse` has made.
    """
    direction, unscaled, last = np.zeros_like(x), np.zeros_like(x), math.inf
    for _ in range(steps):
        scaled = residual if inverse is None else inverse(residual)
        energy = dot(residual, scaled)
        if energy <= 0:
            break
        combine(direction, energy / last, scaled, 1)
        if inverse is not None:
            combine(unscaled, energy / last, residual, 1)
        bent = matrix(direction)
        combine(bent, 1, direction if inverse is None else unscaled, 1)
        curvature = dot(direction, bent)
        if curvature <= 0:
            break
        combine(x, 1, direction, energy / curvature)
        combine(residual, 1, bent, -energy / curvature)
        last = energy
    return x
