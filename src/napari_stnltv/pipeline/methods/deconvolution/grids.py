"""The PSFs on pixels of one, two, four and eight times the size, and the domain that each needs."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.optics.kernels import fading, middle_of, profiles

# The share of an edge sample's light that may come from beyond the domain, along Z, Y and X.
# Less is more exact at the edge, and makes every iteration dearer.
_BEYOND = (0.001, 0.01, 0.01)
# A PSF that reaches this many pixels is worth a coarser grid.
_WIDE = 8
_MOST_GRIDS = 4
# On the finest of several grids the specimen is solved for this far beyond the image, and the
# light from further off stays as the coarser grid found it. Further is more exact, and dearer.
NEAR = (4, 10, 10)
# Under a hazy PSF the other grids reach no further than this, each in its own pixels. What lies
# there stands in for all that is beyond.
FURTHEST = (16, 14, 14)
# A grid that has a coarser one takes the hazy PSF up to here, and the rest of the haze from that.
FADING = (24, 32)
# The light of a hazy PSF within this box counts as one, so that how far it goes on matters little.
_CORE = (31, 65, 65)
# Negative lobes of up to this share of the light are noise in a measured PSF.
_NEGATIVE = 0.02


@dataclass(frozen=True, eq=False)
class Grid:
    """Each channel's PSF (Z, Y, X) on pixels of one size; `margins` is None for a mirror.

    `binned` has the same PSFs on the next coarser grid, if they are only a part of those there.
    """

    psfs: list[Array]
    margins: Shape | None
    binned: list[Array] | None = None


def channel_psfs(psf: Array, axes: int, active: Array) -> list[Array]:
    """From a PSF with `axes` spatial axes, each active channel's as (Z, Y, X) of odd sizes."""
    psf = psf if psf.ndim > axes else psf[..., None]
    psf = psf.reshape((1, *psf.shape)[-4:])
    kernels = []
    for channel in np.flatnonzero(active) if psf.shape[-1] > 1 else [0]:
        kernel = np.pad(psf[..., channel], [(0, 1 - n % 2) for n in psf.shape[:-1]])
        np.maximum(kernel, 0, out=kernel)
        kernels.append(np.divide(kernel, kernel.sum(), out=kernel))
    return kernels * (int(active.sum()) // len(kernels))


def margins_of(psfs: list[Array]) -> Shape:
    """For each of Z, Y and X, how far beyond the image the light in it comes from."""
    margins = []
    for beyond, *each in zip(_BEYOND, *map(profiles, psfs), strict=True):
        shares = np.array(each) / np.sum(each, axis=1, keepdims=True)
        tails = np.maximum(shares.cumsum(axis=1), shares[:, ::-1].cumsum(axis=1)).max(axis=0)
        margins.append(int(np.count_nonzero(tails[: len(tails) // 2] > beyond)))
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


def core_of(psf: Array) -> Array:
    return middle_of(psf, _CORE)


def make_grids(psfs: list[Array], mirrored: bool) -> list[Grid]:
    """From the finest to the coarsest."""
    grids: list[Grid] = []
    hazy = is_hazy(psfs)
    while True:
        reach = margins_of(psfs)
        margins = None if mirrored else tuple(map(min, reach, FURTHEST)) if hazy else reach
        if min(reach[1:]) < _WIDE or len(grids) + 1 == _MOST_GRIDS:
            return [*grids, Grid(psfs, margins)]
        if hazy and max(psfs[0].shape[1:]) > 2 * FADING[1] + 1:
            near = list(map(_near, psfs))
            grids.append(Grid(near, margins, list(map(_binned, near))))
        else:
            grids.append(Grid(psfs, margins))
        psfs = list(map(_binned, psfs))


def _near(psf: Array) -> Array:
    psf = middle_of(psf, 2 * [2 * FADING[1] - 1])
    rows, columns = (fading(np.abs(np.arange(n) - n // 2), *FADING) for n in psf.shape[1:])
    return psf * np.outer(rows, columns).astype(psf.dtype)


def _binned(psf: Array) -> Array:
    """From a pixel of twice the size, evenly lit, to such pixels."""

    def matrix(size: int) -> Array:
        half = size // 4 + 1
        offsets = 2 * np.arange(-half, half + 1)[:, None] - (np.arange(size) - size // 2)
        return np.maximum(1 - np.abs(offsets) / 2, 0).astype(psf.dtype)

    return matrix(psf.shape[1]) @ psf @ matrix(psf.shape[2]).T
