"""The user's own operator."""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

from napari_stnltv.core.arrays import Array, Shape, check_real
from napari_stnltv.core.operators.base import Operator, misfit


def as_linear_operator(matrix: Any) -> LinearOperator:
    try:
        linear = aslinearoperator(matrix)
    except (TypeError, ValueError):
        raise ValueError(
            f"A {type(matrix).__name__} is no operator. Pass one of this package's, a SciPy or "
            "PyLops LinearOperator, or a matrix."
        ) from None
    check_real(linear.dtype, math.prod(linear.shape), "The operator")
    return linear


class Matrix(Operator):
    """A SciPy or PyLops ``LinearOperator``, or a sparse or dense matrix, as an `Operator`.

    It acts on the image flattened in C order, channels last. Its adjoint is checked at once.

    Parameters
    ----------
    matrix
        Of shape (measurements, samples of the image).
    shape
        The image's shape.
    output_shape
        The measurements' shape: by default the image's for a square matrix, and otherwise flat.
    """

    def __init__(self, matrix: Any, shape: Shape, output_shape: Shape | None = None) -> None:
        self._linear = as_linear_operator(matrix)
        rows, columns = self._linear.shape
        if np.ndim(shape) != 1 or len(shape) < 2:
            raise ValueError(f"Give the image's shape as (Y, X) or (..., channels), not {shape}.")
        self._plain = len(shape) == 2
        self._shape = (*shape, 1) if self._plain else tuple(shape)
        default = self._shape if rows == columns else (rows,)
        self._output = default if output_shape is None else tuple(output_shape)
        if self._output == tuple(shape):
            self._output = self._shape
        for size, given in ((columns, self._shape), (rows, self._output)):
            if math.prod(given) != size:
                raise misfit("The operator", self._linear.shape, given)
        self._check_adjoint()
        self._bound: float | None = None

    def _check_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self._shape), rng.standard_normal(self._output)
        try:
            forward, backward = self._forward(x), self._backward(y, self._shape)
        except NotImplementedError:
            raise ValueError("The operator has no adjoint. Give it an rmatvec.") from None
        left, right = float(np.vdot(forward, y)), float(np.vdot(x, backward))
        if not math.isfinite(left + right):
            raise ValueError("The operator gives values that are not finite. Check its entries.")
        if not abs(left - right) <= 1e-4 * (np.linalg.norm(forward) + np.linalg.norm(backward)):
            raise ValueError(
                f"The operator fails the adjoint test: <Ax, y> = {left:.6g}, but <x, Aᵀy> = "
                f"{right:.6g}. Make rmatvec the exact transpose of matvec."
            )
        if not forward.any():
            raise ValueError("The operator is zero, so it measures nothing. Check its entries.")

    def _fit(self, data: Array, shape: Shape | None) -> tuple[Array, Shape, bool]:
        if shape is None and self._plain and data.shape != self._shape:
            shape = self._shape[:-1]
        return super()._fit(data, shape)

    @property
    def _least_output_axes(self) -> int:
        return len(self._output)

    def _forward(self, x: Array) -> Array:
        return np.array(self._linear.matvec(x.ravel()), x.dtype).reshape(self._output)

    def _backward(self, y: Array, shape: Shape) -> Array:
        return np.array(self._linear.rmatvec(y.ravel()), y.dtype).reshape(shape)

    def _norm(self, shape: Shape) -> float:
        if self._bound is None:
            gram = self._linear.H @ self._linear
            start = np.random.default_rng(0).standard_normal(gram.shape[0])
            if len(start) < 3:
                largest = np.linalg.norm(gram @ np.eye(len(start)), 2)
            else:
                largest = eigsh(gram, k=1, v0=start, tol=1e-2, return_eigenvectors=False)[0]
            self._bound = 1.02 * math.sqrt(largest)  # Lanczos comes at it from below.
        return self._bound

    def _output_shape(self, shape: Shape) -> Shape:
        if shape != self._shape:
            raise misfit("The operator's image", self._shape, shape)
        return self._output

    def _input_shape(self, shape: Shape) -> Shape:
        return self._shape
