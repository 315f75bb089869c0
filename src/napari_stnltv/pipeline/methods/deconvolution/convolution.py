"""The blur of one channel, from a specimen that goes on beyond the image to the image."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.convolution import correlate
from napari_stnltv.core.kernels.deblurring import COLUMNS, convolve_planes
from napari_stnltv.core.kernels.lanes import aligned_zeros
from napari_stnltv.core.operators.blur import Blur, separate

# With more taps than this, the FFT is faster.
_MOST_TAPS = 80
# Planes are transformed in batches of about this many samples, which stay in the cache.
_BATCH = 1 << 17


class Convolution:
    """Between a `domain` (Z, Y, X) and the image of `shape`, which lies `margins` inside it."""

    def __init__(self, shape: Shape, margins: Shape) -> None:
        self.shape, self.margins = shape, margins
        self.domain = tuple(n + 2 * m for n, m in zip(shape, margins, strict=True))
        self.inside = tuple(slice(m, m + n) for n, m in zip(shape, margins, strict=True))

    def forward(self, root: Array) -> Array:
        """The image of the specimen root²."""
        raise NotImplementedError

    def backward(self, image: Array, out: Array) -> None:
        """The transpose of the blur."""
        raise NotImplementedError


def convolution(psf: Array, shape: Shape, margins: Shape | None) -> Convolution:
    """For a PSF of odd sizes. Without `margins`, the specimen mirrors the image at its edges."""
    if margins is None:
        return _Mirrored(psf, shape)
    reach = [min(k // 2, n + m - 1) for k, n, m in zip(psf.shape, shape, margins, strict=True)]
    psf = psf[
        tuple(slice(k // 2 - r, k // 2 + r + 1) for k, r in zip(psf.shape, reach, strict=True))
    ]
    factors = separate(psf, 1e-6)
    if sum(np.count_nonzero(factor) for factor in factors) <= _MOST_TAPS:
        return _Direct(factors, psf.shape, shape, margins)
    return _Fourier(psf, shape, margins)


class _Mirrored(Convolution):
    def __init__(self, psf: Array, shape: Shape) -> None:
        super().__init__(shape, (0, 0, 0))
        self._blur = Blur(psf)

    def forward(self, root: Array) -> Array:
        return self._blur._forward(np.square(root)[..., None])[..., 0]

    def backward(self, image: Array, out: Array) -> None:
        out[...] = self._blur._backward(image[..., None], (*self.shape, 1))[..., 0]


class _Direct(Convolution):
    """Tap by tap, for a PSF that is small or separable."""

    def __init__(self, factors: list[Array], size: Shape, shape: Shape, margins: Shape) -> None:
        super().__init__(shape, margins)
        self._factors = [factor for factor in factors if factor.size > 1 or factor.item() != 1]
        halves = np.array(size) // 2
        self._specimen = np.zeros(self.domain + 2 * np.maximum(halves - margins, 0), np.float32)
        self._image = np.zeros(self.domain + 2 * halves, np.float32)
        self._domain_at = _box(np.maximum(halves - margins, 0), self.domain)
        self._result_at = _box(np.maximum(margins - halves, 0), shape)
        self._image_at = _box(halves + margins, shape)

    def forward(self, root: Array) -> Array:
        spread = self._specimen
        np.square(root, out=spread[self._domain_at])
        for factor in self._factors:
            spread = correlate(spread, np.flip(factor))
        return spread[self._result_at].copy()

    def backward(self, image: Array, out: Array) -> None:
        spread = self._image
        spread[self._image_at] = image
        for factor in self._factors:
            spread = correlate(spread, factor)
        out[...] = spread[tuple(map(slice, self.domain))]


def _box(corner: Array, shape: Shape) -> tuple[slice, ...]:
    return tuple(slice(a, a + n) for a, n in zip(corner, shape, strict=True))


class _Fourier(Convolution):
    """By FFT within the planes, and tap by tap across them.

    So no plane of padding is ever transformed, however deep the PSF is.
    """

    def __init__(self, psf: Array, shape: Shape, margins: Shape) -> None:
        super().__init__(shape, margins)
        sides = list(zip(shape, margins, psf.shape, strict=True))[1:]
        self._sizes = [
            fft.next_fast_len(max(n + m + max(m, k // 2), k), real=True) for n, m, k in sides
        ]
        self._bins = self._sizes[0], self._sizes[1] // 2 + 1
        self._width = math.ceil(2 * math.prod(self._bins) / COLUMNS) * COLUMNS
        padded = np.zeros((len(psf), *self._sizes), np.float32)
        padded[:, : psf.shape[1], : psf.shape[2]] = psf
        padded = np.roll(padded, [-(k // 2) for k in psf.shape[1:]], (1, 2))
        transfer = fft.rfft2(padded).reshape(len(psf), -1)
        # The transfer function of a PSF that is symmetric about the axis is real.
        lopsided = np.abs(transfer.imag).max() > 1e-5 * np.abs(transfer.real).max()
        parts = np.array([transfer.real, transfer.imag][: 1 + lopsided])
        self._forward_taps = self._blocked(parts[:, ::-1])
        parts[1:] *= -1
        self._backward_taps = self._blocked(parts)
        self._half = len(psf) // 2
        self._specimen = aligned_zeros((self.domain[0], self._width), np.float32)
        self._image = aligned_zeros((shape[0], self._width), np.float32)

    def _blocked(self, taps: Array) -> Array:
        """From (parts, planes, bins), as `convolve_planes` takes them."""
        taps = np.pad(taps, [(0, 0), (0, 0), (0, self._width // 2 - taps.shape[2])])
        blocked = aligned_zeros((self._width // COLUMNS, *taps.shape[:2], COLUMNS), np.float32)
        blocks = np.moveaxis(taps.reshape(*taps.shape[:2], -1, COLUMNS // 2), 2, 0)
        blocked[..., 0::2] = blocked[..., 1::2] = blocks
        return blocked

    def _spectra(self, planes: Array) -> Array:
        return planes.view(np.complex64)[:, : math.prod(self._bins)].reshape(-1, *self._bins)

    def _in_batches(self, task: Callable[[slice, int], None], count: int) -> None:
        size = max(1, _BATCH // math.prod(self._sizes))
        batches = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        workers = pool.thread_count() if len(batches) == 1 else 1
        pool.run(lambda batch: task(batch, workers), batches)

    def _transform(self, source: Array, at: tuple[slice, ...], square: bool, out: Array) -> None:
        def task(batch: slice, workers: int) -> None:
            rows = np.zeros((*source[batch].shape[:2], self._sizes[1]), np.float32)
            (np.square if square else np.positive)(source[batch], out=rows[..., at[2]])
            spectra = self._spectra(out[batch])
            spectra[:, : at[1].start] = spectra[:, at[1].stop :] = 0
            spectra[:, at[1]] = fft.rfft(rows, workers=workers)
            done = fft.fft(spectra, axis=1, overwrite_x=True, workers=workers)
            if not np.may_share_memory(done, spectra):
                spectra[...] = done

        self._in_batches(task, len(source))

    def _invert(self, source: Array, at: tuple[slice, ...], out: Array) -> None:
        def task(batch: slice, workers: int) -> None:
            rows = fft.ifft(self._spectra(source[batch]), axis=1, overwrite_x=True, workers=workers)
            out[batch] = fft.irfft(rows[:, at[1]], self._sizes[1], workers=workers)[..., at[2]]

        self._in_batches(task, len(source))

    def _across(self, source: Array, taps: Array, shift: int, out: Array) -> None:
        def task(blocks: slice) -> None:
            convolve_planes(source, taps, shift, out, blocks.start * COLUMNS, blocks.stop * COLUMNS)

        pool.run(task, pool.pieces(self._width // COLUMNS, COLUMNS * len(source)))

    def forward(self, root: Array) -> Array:
        self._transform(root, _box(np.zeros(3, int), self.domain), True, self._specimen)
        self._across(self._specimen, self._forward_taps, self.margins[0] - self._half, self._image)
        image = np.empty(self.shape, np.float32)
        self._invert(self._image, self.inside, image)
        return image

    def backward(self, image: Array, out: Array) -> None:
        self._transform(image, self.inside, False, self._image)
        shift = -self.margins[0] - self._half
        self._across(self._image, self._backward_taps, shift, self._specimen)
        self._invert(self._specimen, _box(np.zeros(3, int), self.domain), out)
