"""The graphs along which differences are taken, over any number of spatial axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape, check_numbered, flat_steps
from napari_stnltv.core.kernels.field import Links
from napari_stnltv.core.kernels.patches import add_admirers, nearest_patches

# The paper's δ = 35 belongs to this multiple of a patch's mean squared difference.
_DISTANCE_SCALE = 1.889


@dataclass(frozen=True, eq=False)
class Graph:
    """Pixel n has the rows weights[n, m] · (x[n] − x[neighbors[n, m]]); both are (pixels, M).

    A pixel with fewer than M neighbours lists itself, with weight zero.
    """

    shape: Shape
    neighbors: Array
    weights: Array
    known_degrees: Array | None = field(default=None, repr=False)
    _packed: dict[Any, Links] = field(default_factory=dict, repr=False)

    def links(self, dtype: DTypeLike, taus: Array | None = None) -> Links:
        key = (np.dtype(dtype), None if taus is None else hash(taus.tobytes()))
        if key not in self._packed:
            taus = np.ones(len(self.weights), dtype) if taus is None else taus.ravel()
            self._packed.clear()
            self._packed[key] = Links.pack(self.neighbors, self.weights, taus, dtype)
        return self._packed[key]

    def degrees(self) -> Array:
        """The diagonal D of ΦᵀΦ. As for every graph Laplacian, ΦᵀΦ ≤ 2D."""
        if self.known_degrees is not None:
            return self.known_degrees
        count = len(self.weights)
        degrees = np.einsum("nm,nm->n", self.weights, self.weights).astype(np.float64)
        for neighbors, weights in zip(self.neighbors.T, self.weights.T, strict=True):
            degrees += np.bincount(neighbors, np.square(weights), count)
        return degrees

    def norm_bound(self) -> float:
        """An upper bound on ‖Φ‖: the largest sum of the degrees at the two ends of an edge."""
        degrees = self.degrees()
        ends = (degrees[:, None] + degrees[self.neighbors]) * (self.weights > 0)
        return math.sqrt(ends.max())


def relative_spacing(spacing: Sequence[float] | None, axes: int) -> Array:
    """The spacing in units of the finest axis."""
    steps = np.ones(axes) if spacing is None else np.asarray(spacing, float)
    if steps.shape != (axes,) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(
            f"spacing must be {axes} positive numbers, one for each spatial axis, not {spacing!r}."
        )
    return steps / steps.min()


def local_graph(shape: Shape, spacing: Sequence[float] | None = None) -> Graph:
    """Forward differences along each axis, divided by the spacing; none across the border."""
    check_numbered(shape)
    own = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    linked = np.empty((len(shape), *shape), np.int32)
    weights = np.empty(linked.shape)
    lengths = relative_spacing(spacing, len(shape))
    degrees = np.zeros(())
    for axis, (step, length) in enumerate(zip(flat_steps(shape), lengths, strict=True)):
        np.add(own, step, out=linked[axis], casting="unsafe")
        weights[axis] = 1 / length
        np.moveaxis(linked[axis], axis, 0)[-1] -= step
        np.moveaxis(weights[axis], axis, 0)[-1] = 0
        # Each of an axis's edges counts at both of its ends.
        edges = np.r_[0, np.full(shape[axis] - 1, length**-2.0), 0]
        degrees = np.add.outer(degrees, edges[:-1] + edges[1:])
    by_axis = len(shape), -1
    return Graph(shape, linked.reshape(by_axis).T, weights.reshape(by_axis).T, degrees.ravel())


def box_offsets(radii: Sequence[int]) -> Array:
    """All displacements within `radii`, the shortest first."""
    offsets = np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T - np.array(radii)
    return offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]


def _patch(guide: Array, radii: Array, steps: Array, kind: str) -> tuple[Array, Array, Array]:
    """The planes that patches are read from, the taps into them, and the taps' weights."""
    offsets, channels = box_offsets(list(radii)), np.moveaxis(guide, -1, 0)
    weights, level = np.ones(len(offsets)), np.zeros(len(offsets), int)
    planes = channels
    if kind == "gaussian":
        weights = np.exp(-0.5 * np.square(offsets / np.maximum(radii / 1.5, 0.5)).sum(axis=1))
    elif kind == "foveated":
        # The further from the centre, the more blurred the image that a sample is read from.
        level = np.maximum(np.abs(offsets).max(axis=1) - 1, 0)
        sigmas = 0.28 + 0.27 * np.arange(level.max() + 1)
        planes = np.concatenate(
            [ndimage.gaussian_filter(channels, (0, *s / steps)) for s in sigmas]
        )
    count = len(channels)
    taps = np.vstack([np.column_stack([level * count + c, offsets]) for c in range(count)])
    return planes, taps, np.tile(weights, count) * _DISTANCE_SCALE / (weights.sum() * count)


def nonlocal_graph(
    guide: Array,
    *,
    window: int,
    patch: int,
    delta: float,
    neighbors: int | None,
    patches: str = "foveated",
    neighborhood: str = "nearest",
    spacing: Sequence[float] | None = None,
) -> Graph:
    """Link each pixel of `guide` (..., channels) to the adjacent pixels and to similar ones.

    `window` and `patch` are widths along the finest axis, and cover the same distance along
    the others. A pixel's weights are exp(−distance / δ²), scaled to sum to one.
    """
    shape, steps = guide.shape[:-1], relative_spacing(spacing, guide.ndim - 1)
    check_numbered(shape)
    own = np.arange(math.prod(shape), dtype=np.int32)[:, None]
    reach = np.minimum(np.maximum(np.rint(window // 2 / steps), 1), np.array(shape) - 1)
    offsets = box_offsets(list(reach.astype(int)))[1:]
    if len(offsets) == 0:
        return Graph(shape, own, np.zeros(own.shape))
    total = len(offsets) if neighbors is None else min(neighbors, len(offsets))
    adjacent = int((np.abs(offsets).sum(axis=1) == 1).sum())
    fixed = total if total == len(offsets) else adjacent if total >= adjacent else 0
    chosen = total - (total - fixed) // 2 if neighborhood == "gilboa-osher" else total

    # Centred and in units of δ, a guide of any magnitude suits the float32 search.
    centered = guide - guide.mean(axis=tuple(range(len(shape))))
    # Below this δ the distances would overflow, and the weights are all or nothing already.
    scaled = (centered / max(delta, 1e-15 * np.abs(centered).max())).astype(np.float32)
    planes, taps, tap_weights = _patch(
        scaled, np.rint(patch // 2 / steps).astype(int), steps, patches
    )
    choices, distances = nearest_patches(planes, taps, tap_weights, offsets, fixed, chosen)
    shifts = (offsets @ flat_steps(shape)).astype(np.int32)
    linked = own + shifts[choices] * np.isfinite(distances)
    if chosen < total:
        linked = np.hstack([linked, np.repeat(own, total - chosen, axis=1)])
        distances = np.pad(distances, [(0, 0), (0, total - chosen)], constant_values=np.inf)
        add_admirers(linked, distances, chosen)
    # Relative to the nearest neighbour, or a pixel unlike any other would get 0 / 0.
    weights = np.exp(np.maximum(distances.min(axis=1, keepdims=True) - distances, -18))
    weights *= np.isfinite(distances)
    weights /= weights.sum(axis=1, keepdims=True)
    return Graph(shape, linked, weights)
