"""The PSFs on pixels of one, two, four and eight times the size, and the domain that each needs."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.options import MANY_BANDS

# The share of an edge sample's light that may come from beyond the domain, along Z, Y and X.
# Less is more exact at the edge, and makes every iteration dearer.
_BEYOND = (0.001, 0.01, 0.01)
# A PSF that reaches this many pixels is worth a coarser grid.
_WIDE = 8
_MOST_GRIDS = 4
# On the finest of several grids the specimen is solved for this far beyond the image, and the
# light from further off stays as the coarser grid found it. Further is more exact, and dearer.
NEAR = (4, 10, 10)
# Negative lobes of up to this share of the light are noise in a measured PSF.
_NEGATIVE = 0.02


@dataclass(frozen=True, eq=False)
class Grid:
    """Each channel's PSF (Z, Y, X) on pixels of one size; `margins` is None for a mirror."""

    psfs: list[Array]
    margins: Shape | None


def channel_psfs(psf: Array, axes: int, active: Array) -> list[Array]:
    """From a PSF with `axes` spatial axes, each active channel's as (Z, Y, X) of odd sizes."""
    psf = psf if psf.ndim > axes else psf[..., None]
    psf = psf.reshape((1, *psf.shape)[-4:])
    psf = np.maximum(np.pad(psf, [*((0, 1 - n % 2) for n in psf.shape[:-1]), (0, 0)]), 0)
    kernels = [kernel / kernel.sum() for kernel in np.moveaxis(psf, -1, 0)]
    return [kernels[c % len(kernels)] for c in np.flatnonzero(active)]


def margins_of(psfs: list[Array]) -> Shape:
    """For each of Z, Y and X, how far the domain reaches beyond the image."""
    margins = []
    for axis, size in enumerate(psfs[0].shape):
        profiles = np.array([np.moveaxis(p, axis, 0).reshape(size, -1).sum(axis=1) for p in psfs])
        tails = np.maximum(profiles.cumsum(axis=1), profiles[:, ::-1].cumsum(axis=1)).max(axis=0)
        margins.append(int(np.count_nonzero(tails[: size // 2] > _BEYOND[axis])))
    return tuple(margins)


def spreads_light(psf: Array, channels: int) -> bool:
    """Whether the PSF has no negative lobes, and the channels are few enough to solve apart."""
    return channels <= MANY_BANDS and psf[psf < 0].sum() > -_NEGATIVE * psf.sum()


def is_sharp(psf: Array) -> bool:
    """Whether it leaves the image as it is."""
    return bool(psf.flat[psf.size // 2] == 1)


def is_hazy(psfs: list[Array]) -> bool:
    """Whether they are deep and wide, as a wide-field microscope's are."""
    depth, *widths = margins_of(psfs)
    return depth > 0 and min(widths) >= _WIDE


def make_grids(psfs: list[Array], mirrored: bool) -> list[Grid]:
    """From the finest to the coarsest."""
    grids = []
    while True:
        margins = margins_of(psfs)
        grids.append(Grid(psfs, None if mirrored else margins))
        if min(margins[1:]) < _WIDE or len(grids) == _MOST_GRIDS:
            return grids
        psfs = [_binned(psf) for psf in psfs]


def _binned(psf: Array) -> Array:
    """From a pixel of twice the size, evenly lit, to such pixels."""
    for axis in (1, 2):
        extra = 2 - psf.shape[axis] // 2 % 2
        psf = np.pad(psf, [(extra * (a == axis),) * 2 for a in range(3)])
        psf = ndimage.convolve1d(psf, [0.5, 1, 0.5], axis, mode="constant")
        psf = psf.take(range(0, psf.shape[axis], 2), axis)
    return psf
