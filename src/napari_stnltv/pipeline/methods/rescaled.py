"""An operator seen in other units."""

import math

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Blur, Downsample, Operator, SuperResolution
from napari_stnltv.core.operators.base import Composition
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.solvers.problem import norm

_POWER_ITERATIONS = 12


def acts_on_each_channel(operator: Operator | None, axes: int) -> bool:
    """Whether it does the same to every channel of an image with `axes` axes, and keeps levels.

    Such an operator looks the same in any units and in any basis of the channels.
    """
    if isinstance(operator, Composition):
        return all(acts_on_each_channel(part, axes) for part in (operator.outer, operator.inner))
    if isinstance(operator, Blur | SuperResolution):
        psf = operator.psf
        return psf is None or (psf.ndim < axes and math.isclose(psf.sum(), 1))
    return operator is None or isinstance(operator, Downsample)


class Rescaled(Operator):
    """c ↦ operator(c · before) · after, with two matrices that act on the channels."""

    def __init__(self, operator: Operator, before: Array, after: Array) -> None:
        self._operator, self._before, self._after = operator, before, after

    def _inner(self, shape: Shape) -> Shape:
        return (*shape[:-1], self._before.shape[1])

    def _forward(self, x: Array) -> Array:
        return per_pixel(self._operator._forward(per_pixel(x, self._before)), self._after)

    def _backward(self, y: Array, shape: Shape) -> Array:
        image = self._operator._backward(per_pixel(y, self._after.T), self._inner(shape))
        return per_pixel(image, self._before.T)

    def _output_shape(self, shape: Shape) -> Shape:
        return (*self._operator._output_shape(self._inner(shape))[:-1], self._after.shape[1])

    def _input_shape(self, shape: Shape) -> Shape:
        inner = self._operator._input_shape((*shape[:-1], len(self._after)))
        return (*inner[:-1], len(self._before))

    def _guess(self, y: Array, shape: Shape) -> Array:
        back = np.linalg.pinv(self._after)
        data = per_pixel(np.nan_to_num(y), back)
        data[np.isnan(y) @ (self._after.T != 0)] = np.nan
        guess = self._operator._guess(data, self._inner(shape))
        return per_pixel(guess, np.linalg.pinv(self._before))

    def _norm(self, shape: Shape) -> float:
        # The product of the factors' norms is useless where the channels differ widely in scale.
        x = np.random.default_rng(0).standard_normal(shape, np.float32) + 1
        for _ in range(_POWER_ITERATIONS):
            x = self._backward(self._forward(x / (norm(x) or 1)), shape)
        return 1.1 * math.sqrt(norm(x)) or 1.0
