"""The weighted squared misfit of coefficients c, where the image is mean + c · basis."""

import math

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fidelity import MixedFidelity
from napari_stnltv.core.kernels.pointwise import combine
from napari_stnltv.core.operators import Blur, Downsample, Operator, SuperResolution
from napari_stnltv.core.operators.base import Composition
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.solvers.problem import norm

_CONJUGATE_GRADIENT_STEPS = 6


def acts_on_each_channel(operator: Operator | None, axes: int) -> bool:
    """Whether it does the same to every channel of an image with `axes` axes, and keeps levels."""
    if isinstance(operator, Composition):
        return all(acts_on_each_channel(part, axes) for part in (operator.outer, operator.inner))
    if isinstance(operator, Blur | SuperResolution):
        psf = operator.psf
        return psf is None or (psf.ndim < axes and math.isclose(psf.sum(), 1))
    return operator is None or isinstance(operator, Downsample)


class Rescaled(Operator):
    """`operator` between an image in one set of units for each channel and data in another."""

    def __init__(self, operator: Operator, basis: Array, gains: Array) -> None:
        """The image is c · `basis`, and its measurements are multiplied by `gains`."""
        self._operator, self._basis, self._gains = operator, basis, gains.astype(np.float32)

    def _full(self, shape: Shape) -> Shape:
        return (*shape[:-1], self._basis.shape[1])

    def _forward(self, x: Array) -> Array:
        return self._operator._forward(per_pixel(x, self._basis)) * self._gains

    def _backward(self, y: Array, shape: Shape) -> Array:
        return per_pixel(self._operator._backward(y * self._gains, self._full(shape)), self._basis.T)

    def _output_shape(self, shape: Shape) -> Shape:
        return self._operator._output_shape(self._full(shape))

    def _input_shape(self, shape: Shape) -> Shape:
        return (*self._operator._input_shape(shape)[:-1], len(self._basis))

    def _guess(self, y: Array, shape: Shape) -> Array:
        guess = self._operator._guess(y / self._gains, self._full(shape))
        return per_pixel(guess, np.linalg.pinv(self._basis))

    def _norm(self, shape: Shape) -> float:
        # The product of the factors' norms is useless where the channels differ widely in scale.
        x = np.random.default_rng(0).standard_normal(shape, np.float32) + 1
        for _ in range(12):
            x = self._backward(self._forward(x / (norm(x) or 1)), shape)
        return 1.1 * math.sqrt(norm(x)) or 1.0


class Misfit:
    """Σ weights · (A(c · basis) − data)², as an `operator` and a `fidelity` for a solver."""

    def __init__(self, operator: Operator | None, data: Array, weights: Array, basis: Array, axes: int) -> None:
        """`data` is finite, and has had the measurements of the mean taken from it."""
        if operator is not None and not acts_on_each_channel(operator, axes):
            operator = Rescaled(operator, basis, np.ones(1))
            basis = np.eye(data.shape[-1])
        self.operator, self.fidelity = operator, MixedFidelity(data, weights, basis)

    def prox(self, target: Array, step: float, start: Array) -> Array:
        """The c that minimises step · misfit + ‖c − target‖²; iteratively from `start` if need be."""
        if self.operator is None:
            c = target.copy()
            self.fidelity.prox(c, np.full_like(c, step / 2))
            return c
        c, forward = start.copy(), self.operator._forward
        residual = self.operator._backward(self.fidelity.descent(forward(c)), c.shape)
        combine(residual, step, target - c, 1)
        direction, energy = residual.copy(), norm(residual) ** 2
        for _ in range(_CONJUGATE_GRADIENT_STEPS):
            bent = self.operator._backward(self.fidelity.hessian(forward(direction)), c.shape)
            combine(bent, step, direction, 1)
            curvature = float(np.einsum("i,i->", direction.ravel(), bent.ravel(), dtype=float))
            if curvature <= 0:
                break
            combine(c, 1, direction, energy / curvature)
            combine(residual, 1, bent, -energy / curvature)
            last, energy = energy, norm(residual) ** 2
            combine(direction, energy / last, residual, 1)
        return c
