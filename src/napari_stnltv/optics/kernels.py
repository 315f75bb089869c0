"""Simple kernels, and the geometry of any kernel."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from napari_stnltv.core.arrays import Array, check_count, check_number


def gaussian_psf(sigma: float | Sequence[float]) -> Array:
    """A Gaussian with a width in pixels for Y and X alike, or one for each of (Z,) Y, X."""
    lines = []
    for given in np.broadcast_to(sigma, max(np.size(sigma), 2)):
        width = check_number(given, "The blur's width")
        places = np.arange(-np.ceil(3.5 * width), np.ceil(3.5 * width) + 1)
        line = np.exp(-0.5 * np.square(places / max(width, 1e-6)))
        lines.append(line / line.sum())
    return reduce(np.multiply.outer, lines)


def uniform_psf(size: int) -> Array:
    """A square box blur."""
    size = check_count(size, "The blur's size")
    return np.full((size, size), 1 / size**2)


def crest(psf: Array) -> Array:
    """The samples of at least half the peak's height that are joined to the peak."""
    labels, _ = ndimage.label(psf >= 0.5 * psf.max(), np.ones((3,) * psf.ndim))
    return labels == labels.flat[psf.argmax()]


def crest_center(psf: Array) -> Array:
    """Where the peak lies, to a fraction of a sample."""
    return np.array(ndimage.center_of_mass(np.where(crest(psf), psf - 0.45 * psf.max(), 0)))


def half_widths(psf: Array) -> Array:
    """The full width at half maximum along each axis through the peak, in samples."""
    peak: tuple[Any, ...] = np.unravel_index(psf.argmax(), psf.shape)
    widths = []
    for axis, middle in enumerate(peak):
        line = psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] / psf[peak]
        width = 0.0
        for side in (np.r_[line[middle:], 0], np.r_[line[middle::-1], 0]):
            below = int(np.argmax(side < 0.5))
            width += below - (0.5 - side[below]) / (side[below - 1] - side[below])
        widths.append(width)
    return np.array(widths)


def centered(psf: Array) -> Array:
    """Padded with zeros until its peak is the middle sample."""
    lopsided = np.array(psf.shape) - 1 - 2 * np.round(crest_center(psf)).astype(int)
    return np.pad(psf, [(max(extra, 0), max(-extra, 0)) for extra in lopsided])


def resampled(psf: Array, steps: Sequence[float]) -> Array:
    """The light that falls into samples `steps` times as large, along each axis."""
    for axis, step in enumerate(steps):
        size = psf.shape[axis]
        if abs(step - 1) > 1e-3 and size > 1:
            edges = np.arange(size + 1) - size // 2 - 0.5
            half = math.ceil(-edges[0] / step - 0.5)
            wanted = np.clip((np.arange(-half, half + 2) - 0.5) * step, edges[0], edges[-1])
            light = np.insert(np.cumsum(psf, axis), 0, 0, axis)
            psf = np.diff(interpolate.CubicSpline(edges, light, axis)(wanted), axis=axis)
    return np.maximum(psf, 0)


def stack_kernels(kernels: Sequence[Array]) -> Array:
    """One PSF for each channel along a last axis, each still centred at ``size // 2``."""
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = []
    for kernel in kernels:
        before = sides // 2 - np.array(kernel.shape) // 2
        padded.append(np.pad(kernel, [*zip(before, sides - kernel.shape - before, strict=True)]))
    # Each channel stays in one piece of memory, as it is used.
    return np.moveaxis(np.array(padded), 0, -1)


def fading(values: Array, start: float, stop: float) -> Array:
    """One up to `start`, and smoothly down to zero at `stop`."""
    share = np.clip((stop - values) / (stop - start), 0, 1)
    return share * share * (3 - 2 * share)


def middle_of(psf: Array, shape: Sequence[int]) -> Array:
    """A view of the middle of the last axes, all of odd sizes, no larger than `shape`."""
    cuts = (max(n - m, 0) // 2 for n, m in zip(psf.shape[-len(shape) :], shape, strict=True))
    return psf[(..., *(slice(cut, -cut or None) for cut in cuts))]


def profiles(psf: Array) -> list[Array]:
    """For each axis, the sums over all the others."""
    rest = psf.sum(axis=0).astype(float)
    first = psf.sum(axis=tuple(range(1, psf.ndim))).astype(float)
    return [first, *(profiles(rest) if psf.ndim > 1 else [])]


def trimmed(psf: Array, lost: float) -> Array:
    """Without the outer planes, rows and columns that hold the share `lost` of the light."""
    kept = []
    for size, profile in zip(psf.shape, profiles(np.abs(psf)), strict=True):
        outer = np.cumsum((profile + profile[::-1])[: (size - 1) // 2])
        cut = int(np.searchsorted(outer, lost * profile.sum()))
        kept.append(slice(cut, size - cut))
    return psf[tuple(kept)]
