"""Point spread functions, made or measured."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, check_count, check_number
from napari_stnltv.core.options import check_psf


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


def measured_psf(image: ArrayLike) -> Array:
    """The image of a bead as a PSF: without its background, centred on its peak, of sum one."""
    psf = check_psf(image)
    interior = np.zeros(psf.shape, bool)
    interior[..., 1:-1, 1:-1] = True
    background = np.median(psf[~interior])
    # A kernel that is cut off near its peak has no background to show at its rim.
    if background < 0.2 * psf.max() and min(psf.shape[-2:]) > 7:
        psf = psf - background
    psf = check_psf(np.maximum(psf, 0))
    crest = np.nonzero(psf >= 0.5 * psf.max())
    center = [round(np.average(place, weights=psf[crest])) for place in crest]
    lopsided = [n - 1 - 2 * c for n, c in zip(psf.shape, center, strict=True)]
    psf = np.pad(psf, [(max(extra, 0), max(-extra, 0)) for extra in lopsided])
    return psf / psf.sum()


def stack_kernels(kernels: Sequence[Array]) -> Array:
    """One PSF for each channel along a last axis, each still centred at ``size // 2``."""
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = []
    for kernel in kernels:
        before = sides // 2 - np.array(kernel.shape) // 2
        padded.append(np.pad(kernel, [*zip(before, sides - kernel.shape - before, strict=True)]))
    return np.stack(padded, axis=-1)
