"""Compressive sensing: fewer measurements than pixels."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_stnltv.core.arrays import Array, Shape, check_count, check_number
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.base import Operator, misfit


class Mask(Operator):
    """Decimation: keep some samples and set the others to zero.

    `solve` needs none of this if the missing samples are NaN. ``Mask(kept) @ Blur(psf)`` is the
    paper's decimated convolution.

    Parameters
    ----------
    kept
        True where a sample is measured; of the image's shape, or without its channel axis.
    """

    def __init__(self, kept: ArrayLike) -> None:
        self.kept = np.array(kept, bool)
        if not self.kept.any():
            raise ValueError("The mask keeps no sample. Mark the measured ones True.")

    def _broadcast(self, shape: Shape) -> Array:
        if self.kept.shape not in (shape, shape[:-1]):
            raise misfit("The mask", self.kept.shape, shape)
        return self.kept if self.kept.shape == shape else self.kept[..., None]

    def _forward(self, x: Array) -> Array:
        return x * self._broadcast(x.shape)

    def _backward(self, y: Array, shape: Shape) -> Array:
        return self._forward(y)

    def _norm(self, shape: Shape) -> float:
        return 1.0

    def _output_shape(self, shape: Shape) -> Shape:
        self._broadcast(shape)
        return shape

    def _guess(self, y: Array, shape: Shape) -> Array:
        return fill_missing(np.where(self._broadcast(shape), y, np.nan))


class RandomProjection(Operator):
    """Random measurements of each channel, applied in N log N time and never stored.

    The measurements have shape (count, channels).

    Parameters
    ----------
    shape
        The image's spatial shape.
    fraction
        The number of measurements over the number of pixels, in (0, 1].
    seed
        The same seed gives the same operator, in every release.

    Notes
    -----
    The pixels are shuffled, an orthonormal cosine transform is taken, and a random set of its
    coefficients is kept, the mean always among them; each channel has its own shuffle. The rows
    are orthonormal.
    """

    def __init__(self, shape: Shape, fraction: float, seed: int = 0) -> None:
        self.shape = tuple(check_count(n, "Each entry of shape") for n in shape)
        if len(self.shape) < 2:
            raise ValueError(f"shape must be the image's spatial shape, as (Y, X), not {shape}.")
        if check_number(fraction, "fraction", positive=True) > 1:
            raise ValueError(f"fraction must be at most 1, not {fraction}.")
        self.fraction, self.seed = float(fraction), check_count(seed, "seed", 0)
        self._pixels = math.prod(self.shape)
        count = max(1, round(fraction * self._pixels))
        # RandomState, because NumPy promises never to change its stream.
        rows = 1 + np.random.RandomState(self.seed).permutation(self._pixels - 1)[: count - 1]
        self._rows = np.sort(np.append(rows, 0))
        self._orders: dict[int, Array] = {}

    @property
    def _least_output_axes(self) -> int:
        return 2

    def _order(self, channels: int) -> Array:
        """(channels, pixels): the flat index of the sample that each position is filled from."""
        if channels not in self._orders:
            shuffles = (np.random.RandomState([self.seed, c]) for c in range(channels))
            places = np.array([each.permutation(self._pixels) for each in shuffles], np.intp)
            self._orders[channels] = places * channels + np.arange(channels)[:, None]
        return self._orders[channels]

    def _forward(self, x: Array) -> Array:
        shuffled = x.ravel()[self._order(x.shape[-1])]
        return np.ascontiguousarray(fft.dct(shuffled, norm="ortho")[:, self._rows].T)

    def _backward(self, y: Array, shape: Shape) -> Array:
        coefficients = np.zeros((shape[-1], self._pixels), y.dtype)
        coefficients[:, self._rows] = y.T
        out = np.empty(shape, y.dtype)
        out.ravel()[self._order(shape[-1])] = fft.idct(coefficients, norm="ortho")
        return out

    def _norm(self, shape: Shape) -> float:
        return 1.0

    def _output_shape(self, shape: Shape) -> Shape:
        if shape[:-1] != self.shape:
            raise misfit("The projection's image", self.shape, shape)
        return (len(self._rows), shape[-1])

    def _input_shape(self, shape: Shape) -> Shape:
        return (*self.shape, shape[-1])
