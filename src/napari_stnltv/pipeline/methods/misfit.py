"""The weighted squared misfit of an image's coefficients in a basis of the channels."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import MixedFidelity
from napari_stnltv.core.kernels.pointwise import combine
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.regularizers import Regularizer
from napari_stnltv.core.solvers.conjugate_gradients import conjugate_gradients
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.methods.rescaled import Rescaled, acts_on_each_channel

_CONJUGATE_GRADIENT_STEPS = 6


class Misfit:
    """Σ weights · (operator(c · basis) − data)², for coefficients c with `axes` axes.

    Wherever it can, the operator acts on the coefficients, which are fewer than the channels.
    """

    def __init__(
        self, operator: Operator | None, data: Array, weights: Array, basis: Array, axes: int
    ) -> None:
        if operator is not None and not acts_on_each_channel(operator, axes):
            identity = np.eye(data.shape[-1])
            operator, basis = Rescaled(operator, basis, identity), identity
        self._operator, self._fidelity = operator, MixedFidelity(data, weights, basis)

    def penalized(self, start: Array, prior: Regularizer, weight: float, step: float) -> Problem:
        return Problem(start, self._fidelity, self._operator, prior, weight=weight, dual_step=step)

    def prox(self, target: Array, step: float, start: Array) -> Array:
        """The c that minimises step · misfit + ‖c − target‖²; from `start` if it takes steps."""
        operator, fidelity = self._operator, self._fidelity
        if operator is None:
            c = target.copy()
            fidelity.prox(c, np.full_like(c, step / 2))
            return c

        def curvature(direction: Array) -> Array:
            bent = operator._backward(fidelity.hessian(operator._forward(direction)), start.shape)
            bent *= step / 2
            return bent

        residual = operator._backward(fidelity.descent(operator._forward(start)), start.shape)
        combine(residual, step / 2, target - start, 1)
        return conjugate_gradients(curvature, residual, start.copy(), _CONJUGATE_GRADIENT_STEPS)
