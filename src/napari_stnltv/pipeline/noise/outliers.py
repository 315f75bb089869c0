"""Samples that the noise model does not describe: saturated ones, hot pixels and impulses."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.request.sampling import column_extreme

_AROUND = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]
# Above the noise. Lower finds fainter hot pixels, and takes more of the noise for them.
HOT_SIGMAS = 8
# Above the neighbours' own range. Lower would take the peaks of small real spots.
_HOT_RANGES = 4
# Of its height. A spot in the middle of a pixel raises the four beside it more, a detector less.
_FLANKS = 0.1


def _in_each_channel(marks: Array) -> Array:
    """How many are set. Where that is few, this is quicker than a sum."""
    return np.bincount(np.flatnonzero(marks) % marks.shape[-1], minlength=marks.shape[-1])


def find_saturation(table: Array) -> Array:
    """Each column's highest value if far more samples have it than those below it, or else inf."""
    top, limits = column_extreme(np.fmax, table), np.full(table.shape[1], np.inf)
    clipped = _in_each_channel(table == top)
    for c in np.flatnonzero(clipped >= 8):
        counts = np.unique(table[table[:, c] < top[c], c], return_counts=True)[1]
        if len(counts) == 1 or (len(counts) and clipped[c] > 5 * counts[-6:].mean()):
            limits[c] = top[c]
    return limits


def neighbors_of(data: Array) -> list[Array]:
    """The eight around each sample of (..., Y, X, channels), mirrored at the rim."""
    rows, columns = data.shape[-3:-1]
    padded = np.pad(data, [(0, 0)] * (data.ndim - 3) + [(1, 1), (1, 1), (0, 0)], "reflect")
    return [padded[..., 1 + y : 1 + y + rows, 1 + x : 1 + x + columns, :] for y, x in _AROUND]


def raised_samples(
    data: Array, variance: Callable[[Array], Array], least: Array | None = None
) -> tuple[tuple[Array, ...], Array, Array]:
    """The few that stand above most of their eight neighbours: by a margin, or by `least`.

    Returns their places, those neighbours row by row, and that margin.
    """
    around = neighbors_of(data)
    level = np.fmin(around[1], around[3])
    limit = data - (HOT_SIGMAS * np.sqrt(variance(level)) if least is None else least)
    above = np.zeros(data.shape, np.uint8)
    for values in around:
        above += (values >= limit).view(np.uint8)
    places = np.unravel_index(np.flatnonzero((level < limit) & (above < 4)), data.shape)
    # Photons bring noise of their own, so among few of them a sample must stand higher.
    pixels, back = np.unique(
        np.ravel_multi_index(places[:-1], data.shape[:-1]), return_inverse=True
    )
    levels = level.reshape(-1, data.shape[-1])[pixels]
    sizes = np.sqrt(variance(levels + HOT_SIGMAS / 4 * np.sqrt(variance(levels))))
    margin = HOT_SIGMAS * np.broadcast_to(sizes, levels.shape)[back, places[-1]]
    return places, np.array([values[places] for values in around]), margin


def find_hot_pixels(data: Array, variance: Callable[[Array], Array], pairs: bool) -> Array:
    """Samples far above all eight neighbours in their plane, or all but one if `pairs`.

    Far means by many times both the noise and the neighbours' own range, so that the peak of a
    real spot, whose flanks are raised, does not count.
    """
    hot = np.zeros(data.shape, bool)
    if data.ndim < 3 or min(data.shape[-3:-1]) < 3:
        return hot
    places, near, margin = raised_samples(data, variance)
    neighbors, known = np.sort(near, axis=0), (~np.isnan(near)).sum(axis=0)
    top = np.take_along_axis(neighbors, np.maximum(known - 1 - pairs, 0)[None], axis=0)[0]
    excess = data[places] - top
    proud = (known >= 5) & (excess > np.maximum(margin, _HOT_RANGES * (top - neighbors[0])))
    places, near = tuple(at[proud] for at in places), near[:, proud]
    corners = _mean(near[[0, 2, 5, 7]])
    # A line or an edge raises the samples beside it along one axis only.
    rise = np.fmin(_mean(near[[1, 6]]), _mean(near[[3, 4]])) - corners
    sigma = noise_at(corners, places[-1], variance, data.shape[-1])
    hot[places] = ~(rise > np.maximum(_FLANKS * excess[proud], 2 * sigma))
    return hot


def noise_at(levels: Array, bands: Array, variance: Callable[[Array], Array], count: int) -> Array:
    """The standard deviation at each level, in its own one of `count` channels."""
    table = np.broadcast_to(levels[:, None], (len(levels), count))
    return np.sqrt(np.broadcast_to(variance(table), table.shape)[np.arange(len(bands)), bands])


def _mean(values: Array) -> Array:
    """Of those along the first axis that were measured; NaN if none was."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.count_nonzero(~np.isnan(values), axis=0)


def spare_specimen(hot: Array, data: Array) -> Array:
    """The hot pixels of a whole block that cannot be the specimen's. `data` may have any units."""
    # Where such samples hold much of a channel's light, they are its few photons.
    for c in np.flatnonzero(_in_each_channel(hot) > 10):
        light = data[..., c] - np.nanmin(data[..., c])
        hot[..., c] &= light[hot[..., c]].sum() < 0.2 * np.nansum(light)
    # What stands out in several bands of a spectrum is a small object, not a bad detector cell.
    if hot.shape[-1] > 6:
        pixels = hot.any(axis=-1)
        hot[pixels] &= hot[pixels].sum(axis=-1, keepdims=True) <= 2
    return hot


def find_impulses(data: Array, variance: Callable[[Array], Array], share: float) -> Array:
    """Samples at the ends of their channel's range, or far out, that their surroundings belie."""
    if data.ndim < 3:
        return np.zeros(data.shape, bool)
    filled, width = fill_missing(data), 3 if share < 0.2 else 5
    median = ndimage.median_filter(filled, width, axes=(-3, -2))
    deviation = np.abs(filled - median)
    usual = ndimage.median_filter(deviation, 5, axes=(-3, -2))
    noise, spatial = np.sqrt(variance(median)), tuple(range(data.ndim - 1))
    extreme = (filled == filled.min(axis=spatial)) | (filled == filled.max(axis=spatial))
    return deviation > np.where(extreme, noise, 4 * noise + 3 * usual)
