"""Image pyramids, and with them a quick smooth guess at the samples that were not measured."""

import numpy as np

from napari_stnltv.core.arrays import Array


def _along(axis: int, index: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, index)


def halve(array: Array, first_axis: int = 0) -> Array:
    """Sums of pairs along each spatial axis from `first_axis` on."""
    for axis in range(first_axis, array.ndim - 1):
        pairs = array[_along(axis, slice(0, None, 2))].copy()
        pairs[_along(axis, slice(array.shape[axis] // 2))] += array[_along(axis, slice(1, None, 2))]
        array = pairs
    return array


def double(array: Array, shape: tuple[int, ...], first_axis: int = 0) -> Array:
    """Linear interpolation back to the `shape` that `halve` started from."""
    for axis in range(first_axis, array.ndim - 1):
        finer = np.repeat(array, 2, axis)
        slope = 0.25 * np.diff(array, axis=axis)
        finer[_along(axis, slice(1, -1, 2))] += slope
        finer[_along(axis, slice(2, None, 2))] -= slope
        array = finer[_along(axis, slice(shape[axis]))]
    return array


def _pull(sums: Array, counts: Array) -> Array:
    if counts.min() >= 1 or max(sums.shape[:-1]) == 1:
        return sums / np.maximum(counts, 1)
    coarse = double(_pull(halve(sums), halve(counts)), sums.shape)
    return (sums + 0.5 * coarse) / (counts + 0.5)


def fill_missing(image: Array) -> Array:
    """A copy of `image` (..., channels) with each NaN interpolated from a pyramid of means."""
    missing = np.isnan(image)
    if not missing.any():
        return image.copy()
    smooth = _pull(np.where(missing, 0, image), (~missing).astype(image.dtype))
    return np.where(missing, smooth, image)
