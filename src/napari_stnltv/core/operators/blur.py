"""Convolution with a symmetric border."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.convolution import correlate
from napari_stnltv.core.operators.base import Operator, misfit
from napari_stnltv.core.options import check_psf

Borders = list[tuple[int, int]]

# With more taps than this, the FFT is faster.
_MOST_TAPS = 200


def separate(psf: Array, tolerance: float = 1e-14) -> list[Array]:
    """One kernel for each axis if their product is the PSF, and otherwise the PSF alone."""
    peak = np.unravel_index(np.abs(psf).argmax(), psf.shape)
    lines = [
        psf[tuple(slice(None) if a == axis else slice(p, p + 1) for a, p in enumerate(peak))]
        for axis in range(psf.ndim)
    ]
    lines[1:] = [line / psf[peak] for line in lines[1:]]
    exact = np.abs(reduce(np.multiply, lines) - psf).max() <= tolerance * abs(psf[peak])
    return lines if exact and psf.size > 25 else [psf]


def _folded(psf: Array, periods: Shape) -> Array:
    """The same blur of an image that repeats with `periods`, by a PSF that is no larger."""
    for axis, period in enumerate(periods):
        if (size := psf.shape[axis]) > period:
            before = (period // 2 - size // 2) % period
            planes = np.moveaxis(psf, axis, 0)
            rest = [(0, 0)] * (psf.ndim - 1)
            planes = np.pad(planes, [(before, -(before + size) % period), *rest])
            psf = np.moveaxis(planes.reshape(-1, period, *planes.shape[1:]).sum(axis=0), 0, axis)
    return psf


def _inside(shape: Shape, borders: Borders) -> tuple[slice, ...]:
    return tuple(slice(before, before + n) for (before, _), n in zip(borders, shape, strict=False))


def _surrounded(array: Array, borders: Borders) -> Array:
    """By zeros. On a small crop, `np.pad` takes as long as the convolution."""
    sizes = (n + sum(border) for n, border in zip(array.shape, borders, strict=False))
    padded = np.zeros((*sizes, array.shape[-1]), array.dtype)
    padded[_inside(array.shape, borders)] = array
    return padded


def _mirrors(padded: Array, borders: Borders) -> Iterator[tuple[Array, Array]]:
    """Views of each border, and of the planes that it mirrors."""
    for axis, border in enumerate(borders):
        for width, way in zip(border, (1, -1), strict=True):
            planes = padded.swapaxes(0, axis)[::way]
            yield planes[:width], planes[width : 2 * width][::-1]


class _Convolution:
    """One PSF for every channel, with an axis for each spatial one and at most twice its length."""

    def __init__(self, psf: Array) -> None:
        self._psf, self._factors = psf, separate(psf)
        self._direct = sum(np.count_nonzero(f) for f in self._factors) <= _MOST_TAPS
        self._borders = [((size - 1) // 2, size // 2) for size in psf.shape]
        self._transfer: tuple[Any, Array] | None = None

    def forward(self, x: Array) -> Array:
        padded = _surrounded(x, self._borders)
        for rim, origin in _mirrors(padded, self._borders):
            rim[...] = origin
        if self._direct:
            for factor in self._factors:
                padded = correlate(padded, np.flip(factor))
            return np.ascontiguousarray(padded[tuple(map(slice, x.shape))])
        valid = (slice(k - 1, k - 1 + n) for k, n in zip(self._psf.shape, x.shape, strict=False))
        return np.ascontiguousarray(self._filter(padded, padded.shape, False)[tuple(valid)])

    def backward(self, y: Array) -> Array:
        reach = [size - 1 for size in self._psf.shape]
        extended = tuple(n + k for n, k in zip(y.shape, [*reach, 0], strict=True))
        if self._direct:
            spread = _surrounded(y, [(k, k) for k in reach])
            for factor in self._factors:
                spread = correlate(spread, factor)
        else:
            spread = self._filter(_surrounded(y, [(k, 0) for k in reach]), extended, True)
        spread = spread[tuple(map(slice, extended))]
        # The transpose of padding adds each border plane back onto the plane it mirrored.
        for rim, origin in _mirrors(spread, self._borders):
            origin += rim
        return np.ascontiguousarray(spread[_inside(y.shape, self._borders)])

    def _filter(self, array: Array, shape: Shape, transposed: bool) -> Array:
        sizes = [fft.next_fast_len(n, real=True) for n in shape[:-1]]
        options = {"s": sizes, "axes": range(len(sizes)), "workers": pool.thread_count()}
        cached = self._transfer
        if cached is None or cached[0] != (sizes, array.dtype):
            transfer = fft.rfftn(self._psf.astype(array.dtype), **options)[..., None]
            cached = self._transfer = (sizes, array.dtype), transfer
        spectrum = fft.rfftn(array, **options)
        spectrum *= cached[1].conj() if transposed else cached[1]
        return fft.irfftn(spectrum, overwrite_x=True, **options)


class Blur(Operator):
    """Convolution with a point spread function, the image being mirrored at its border.

    Parameters
    ----------
    psf
        Centred at index ``size // 2`` of each axis, and used as given, without normalising. With
        as many axes as the image, its last holds one PSF for each channel. With fewer, all
        channels share it, and a 2-D PSF blurs each plane of a volume. It may be larger than the
        image.

    Notes
    -----
    The same as ``scipy.ndimage.convolve(channel, psf, mode="reflect")``. Separable PSFs are
    applied axis by axis, and large ones through the FFT.
    """

    def __init__(self, psf: ArrayLike) -> None:
        self.psf = check_psf(psf).copy()
        self._prepared: dict[Shape, list[_Convolution]] = {}

    @classmethod
    def _sharing(cls, psf: Array) -> "Blur":
        """With a PSF that is checked and never changes, and may be too large to copy."""
        blur = cls(np.ones((1, 1)))
        blur.psf = psf
        return blur

    def _convolutions(self, shape: Shape) -> list[_Convolution]:
        if self.psf.ndim == len(shape):
            psfs = list(np.moveaxis(self.psf, -1, 0))
        else:
            psfs = [self.psf.reshape((1,) * (len(shape) - 1 - self.psf.ndim) + self.psf.shape)]
        # A mirrored image repeats at twice its size, and a hazy PSF can be many times larger.
        sizes = tuple(min(k, 2 * n) for k, n in zip(psfs[0].shape, shape, strict=False))
        if sizes not in self._prepared:
            self._prepared[sizes] = [_Convolution(_folded(psf, sizes)) for psf in psfs]
        return self._prepared[sizes]

    def _apply(self, array: Array, direction: Any) -> Array:
        parts = self._convolutions(array.shape)
        if len(parts) == 1:
            return direction(parts[0], array)
        channels = [direction(part, array[..., c : c + 1]) for c, part in enumerate(parts)]
        return np.concatenate(channels, axis=-1)

    def _forward(self, x: Array) -> Array:
        return self._apply(x, _Convolution.forward)

    def _backward(self, y: Array, shape: Shape) -> Array:
        return self._apply(y, _Convolution.backward)

    def _sums(self, psf: Array, axes: int) -> Array:
        """The sum of each channel's PSF, or of the shared one."""
        return psf.sum(axis=tuple(range(min(psf.ndim, axes - 1))))

    def _norm(self, shape: Shape) -> float:
        # Schur's test. Near a mirrored border, the columns of a lopsided PSF sum to more.
        magnitude = np.abs(self.psf)
        small = [min(n, 2 * max(self.psf.shape) + 1) for n in shape[:-1]]
        ones = np.ones((*small, shape[-1] if self.psf.ndim == len(shape) else 1))
        columns = Blur(magnitude)._backward(ones, ones.shape)
        return math.sqrt(float((columns * self._sums(magnitude, len(shape))).max()))

    def _output_shape(self, shape: Shape) -> Shape:
        per_channel = self.psf.ndim == len(shape)
        if self.psf.ndim > len(shape) or (per_channel and self.psf.shape[-1] != shape[-1]):
            raise misfit("The PSF", self.psf.shape, shape)
        if per_channel and not self._sums(np.abs(self.psf), len(shape)).all():
            raise ValueError("The PSF of one channel is zero everywhere. Give each channel a PSF.")
        return shape

    def _guess(self, y: Array, shape: Shape) -> Array:
        gain = self._sums(self.psf, len(shape))
        if (np.abs(gain) < 0.1 * self._sums(np.abs(self.psf), len(shape))).any():
            return super()._guess(y, shape)
        return fill_missing(y) / gain.astype(y.dtype)
