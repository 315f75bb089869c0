"""Image pyramids, and with them a quick smooth guess at the samples that were not measured."""

from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array

_FEW_CHANNELS = 6


def _along(axis: int, index: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, index)


def _long_runs(array: Array, axis: int) -> list[tuple[Any, ...]]:
    """Parts to take in turn when stepping along `axis`. NumPy is slow on runs of a few channels."""
    apart = axis == array.ndim - 2 and array.shape[-1] <= _FEW_CHANNELS
    return [(..., c) for c in range(array.shape[-1])] if apart else [(...,)]


def halve(array: Array, first_axis: int = 0) -> Array:
    """Sums of pairs along each spatial axis from `first_axis` on."""
    for axis in range(first_axis, array.ndim - 1):
        even, odd = (array[_along(axis, slice(first, None, 2))] for first in (0, 1))
        array, paired = np.empty(even.shape, even.dtype), odd.shape[axis]
        array[_along(axis, slice(paired, None))] = even[_along(axis, slice(paired, None))]
        both = _along(axis, slice(paired))
        for part in _long_runs(array, axis):
            np.add(even[both][part], odd[part], out=array[both][part])
    return array


def double(array: Array, shape: tuple[int, ...], first_axis: int = 0) -> Array:
    """Linear interpolation back to the `shape` that `halve` started from."""
    for axis in range(first_axis, array.ndim - 1):
        finer = np.repeat(array, 2, axis)
        slope = 0.25 * np.diff(array, axis=axis)
        for part in _long_runs(finer, axis):
            finer[_along(axis, slice(1, -1, 2))][part] += slope[part]
            finer[_along(axis, slice(2, None, 2))][part] -= slope[part]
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
