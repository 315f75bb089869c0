"""What all operators share, and their composition."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, Shape, real_array, with_channels
from napari_stnltv.core.fill import fill_missing


class Operator(ABC):
    """A linear map from an image, channels last, to its measurements.

    ``A(x)`` applies it, and ``B @ A`` applies A and then B. A 2-D image is one channel. For an
    operator of your own, wrap it in `Matrix`.
    """

    def __call__(self, image: ArrayLike) -> Array:
        """The measurements of an image."""
        array = real_array(image, "The image")
        channels_last = with_channels(array)
        self._output_shape(channels_last.shape)
        result = self._forward(channels_last)
        return result[..., 0] if array.ndim == 2 and result.shape[-1] == 1 else result

    def adjoint(self, measurements: ArrayLike, shape: Shape | None = None) -> Array:
        """The transpose, applied to measurements.

        `shape` is the image's; it is needed only where several shapes give the same measurements.
        """
        array = real_array(measurements, "The measurements")
        data, image_shape, flat = self._fit(array, shape)
        result = self._backward(data, image_shape)
        return result[..., 0] if flat else result

    def norm_bound(self, shape: Shape) -> float:
        """An upper bound on the operator's norm, for images of this shape."""
        full = (*shape, 1) if len(shape) == 2 else tuple(shape)
        self._output_shape(full)
        return self._norm(full)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def _fit(self, data: Array, shape: Shape | None) -> tuple[Array, Shape, bool]:
        """The data and the image's shape, both with channels, and whether the image had none."""
        lacks_channels = data.ndim == self._least_output_axes - 1
        if shape is None:
            image_shape = self._input_shape((*data.shape, 1) if lacks_channels else data.shape)
            flat = lacks_channels and len(image_shape) == 3 and image_shape[-1] == 1
        else:
            flat = len(shape) == 2
            image_shape = (*shape, 1) if flat else tuple(shape)
        expected = self._output_shape(image_shape)
        if expected not in (data.shape, (*data.shape, 1)):
            raise ValueError(
                f"The operator turns an image of shape {image_shape} into shape {expected}, but "
                f"the measurements have shape {data.shape}. Check the operator and the axes."
            )
        return data.reshape(expected), image_shape, flat

    @property
    def _least_output_axes(self) -> int:
        return 3

    @abstractmethod
    def _forward(self, x: Array) -> Array:
        """A new contiguous array of x's type."""

    @abstractmethod
    def _backward(self, y: Array, shape: Shape) -> Array:
        """A new contiguous array of y's type and the given shape."""

    @abstractmethod
    def _norm(self, shape: Shape) -> float: ...

    def _output_shape(self, shape: Shape) -> Shape:
        """Raises ValueError, naming both shapes, if an image of `shape` does not fit."""
        return shape

    def _input_shape(self, shape: Shape) -> Shape:
        return shape

    def _guess(self, y: Array, shape: Shape) -> Array:
        """A starting point from measurements that may hold NaN: the best multiple of Aᵀy."""
        known = np.nan_to_num(y)
        back = self._backward(known, shape)
        again = self._forward(back) * ~np.isnan(y)
        energy = float(np.square(again, dtype=float).sum())
        return back * (float((again * known).sum(dtype=float)) / energy if energy else 0.0)


class Identity(Operator):
    """No degradation."""

    def _forward(self, x: Array) -> Array:
        return x.copy()

    def _backward(self, y: Array, shape: Shape) -> Array:
        return y.copy()

    def _norm(self, shape: Shape) -> float:
        return 1.0

    def _guess(self, y: Array, shape: Shape) -> Array:
        return fill_missing(y)


class Composition(Operator):
    """`inner`, and then `outer`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner

    @property
    def _least_output_axes(self) -> int:
        return self.outer._least_output_axes + self.inner._least_output_axes - 3

    def _forward(self, x: Array) -> Array:
        return self.outer._forward(self.inner._forward(x))

    def _backward(self, y: Array, shape: Shape) -> Array:
        return self.inner._backward(self.outer._backward(y, self.inner._output_shape(shape)), shape)

    def _norm(self, shape: Shape) -> float:
        return self.inner._norm(shape) * self.outer._norm(self.inner._output_shape(shape))

    def _output_shape(self, shape: Shape) -> Shape:
        return self.outer._output_shape(self.inner._output_shape(shape))

    def _input_shape(self, shape: Shape) -> Shape:
        return self.inner._input_shape(self.outer._input_shape(shape))

    def _guess(self, y: Array, shape: Shape) -> Array:
        return self.inner._guess(self.outer._guess(y, self.inner._output_shape(shape)), shape)


def first_guess(operator: Operator | None, data: Array) -> Array:
    """Where to start from, for measurements that may hold NaN."""
    operator = operator or Identity()
    return operator._guess(data, operator._input_shape(data.shape))


def misfit(what: str, expected: object, shape: Shape) -> ValueError:
    return ValueError(
        f"{what} has shape {expected}, which does not fit an array of shape {shape}. "
        "Check the order of the axes: channels come last."
    )
