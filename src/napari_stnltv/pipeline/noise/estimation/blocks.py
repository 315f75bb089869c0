"""Small blocks of one channel, split into a coarse part and a fine part.

An image has most of its energy in the coarse part, and white noise has as much in either. The
two parts of the noise are independent. So the blocks with the quietest coarse part can be picked
out, and their fine part is then an unbiased sample of the noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_stnltv.core.arrays import Array

SIDE = 8
_CLUSTER = 22
_FREQUENCY = np.add.outer(np.arange(SIDE), np.arange(SIDE))
COARSE = (_FREQUENCY >= 1) & (_FREQUENCY <= 4)
FINE = _FREQUENCY >= 7
FINEST = _FREQUENCY >= 11
_COSINES = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
_TRANSFORM = np.kron(_COSINES, _COSINES).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each block: its mean value, and the mean energy of its coarse and fine coefficients.

    `freedom` is the number of independent fine coefficients that a block brings. Square blocks
    have the energy of every cosine as `power` (blocks, 8, 8), and their `values` (blocks, 64).
    Scattered samples lie too far apart to be free of texture; they have `check`, a second coarse
    part, which tells how much is there without the bias of having been selected for being low.
    """

    level: Array
    coarse: Array
    fine: Array
    freedom: float
    power: Array | None = None
    check: Array | None = None
    values: Array | None = None


def _usable(values: Array, low: float, saturation: float | None) -> Array:
    """Blocks that are not clipped, and not padding or a painted-over area."""
    top = values.max(axis=1)
    usable = (top > low) & (top < (np.inf if saturation is None else saturation))
    varying = top > values.min(axis=1)
    # If nearly all are constant, the image is a drawing and these are its evidence of no noise.
    return usable & varying if varying[usable].sum() > 0.3 * usable.sum() else usable


def square_blocks(
    images: list[Array], details: list[Array], low: float, saturation: float | None, most: int
) -> Blocks | None:
    """The complete 8 × 8 blocks of `details`, at the levels of `images`; None if they are few."""
    pixels = sum(image.size for image in images)
    step = int(np.clip(np.sqrt(pixels / most), 2, SIDE))

    def cut(arrays: list[Array]) -> Array:
        views = (sliding_window_view(a, (SIDE, SIDE), (-2, -1)) for a in arrays)
        return np.concatenate([v[..., ::step, ::step, :, :].reshape(-1, SIDE**2) for v in views])

    roomy = [i for i, image in enumerate(images) if min(image.shape[-2:]) >= SIDE]
    if not roomy:
        return None
    values = cut([images[i] for i in roomy])
    complete = ~np.isnan(values.sum(axis=1))
    if complete.sum() < max(9, 0.1 * (~np.isnan(values)).mean(axis=1).sum()):
        return None
    keep = complete & _usable(values, low, saturation)
    detail = (values if details is images else cut([details[i] for i in roomy]))[keep]
    power = np.square((detail - detail[:, :1]) @ _TRANSFORM).reshape(-1, SIDE, SIDE)
    coarse, fine = power[:, COARSE].mean(axis=1), power[:, FINE].mean(axis=1)
    freedom = FINE.sum() * min(1.0, 1.5 * step / SIDE) ** 2
    return Blocks(values[keep].mean(axis=1), coarse, fine, float(freedom), power, values=detail)


def scattered_blocks(
    images: list[Array], low: float, saturation: float | None, blur: float, most: int
) -> Blocks | None:
    """Clusters of nearby measured samples, for an image with gaps; None if there are too few.

    The part of the cosines is played by the eigenvectors of the covariance that a rough image,
    blurred over about `blur` pixels, would have at the cluster's places.
    """
    from scipy.spatial import cKDTree

    found = [np.nonzero(~np.isnan(image.reshape(-1, *image.shape[-2:]))) for image in images]
    values = np.concatenate([image[~np.isnan(image)] for image in images])
    size = min(_CLUSTER, len(values))
    if size < 6:
        return None
    # Planes and crops are set far apart, so that no cluster spans two of them.
    places = np.concatenate(
        [np.column_stack([1e4 * (plane + 1e3 * i), y, x]) for i, (plane, y, x) in enumerate(found)]
    )
    seeds = places[:: max(size // 2, len(places) // most)]
    # The slight skew settles which of two equally distant samples joins.
    members = cKDTree(places).query(seeds + np.array([0, 0.13, 0.29]), size)[1]
    members = members[_usable(values[members], low, saturation)]
    gaps = places[members][:, :, None] - places[members][:, None]
    kernel = -np.sqrt(np.square(gaps).sum(axis=-1) + (2 * blur) ** 2)
    contrasts = fft.dct(np.eye(size), norm="ortho", axis=0)[1:]
    vectors = np.linalg.eigh(contrasts @ kernel @ contrasts.T)[1]
    power = np.square(np.einsum("bi,bij->bj", values[members] @ contrasts.T, vectors))
    third = size // 3
    fine, coarse, check = (
        power[:, part].mean(axis=1)
        for part in (slice(third), slice(third, None, 2), slice(third + 1, None, 2))
    )
    return Blocks(values[members].mean(axis=1), coarse, fine, 0.7 * third, check=check)
