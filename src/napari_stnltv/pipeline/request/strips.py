"""Sharing NumPy's work on a large array among the threads, in strips of rows."""

from collections.abc import Callable
from itertools import pairwise
from threading import Lock

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool

# In samples. Smaller strips stay in the cache and keep more threads busy, and larger ones waste
# less on their margins.
_STRIP = 1 << 20
_LEAST_OVER_MARGIN = 6
# An array of less than so many strips is cut into smaller ones, down to this size.
_FEW, _LEAST_STRIP = 4, 1 << 16


def as_row(values: Array, data: Array, dtype: DTypeLike | None = None) -> Array:
    """A value for each channel, repeated along X: NumPy is slow on runs of a few channels."""
    values = values.astype(data.dtype if dtype is None else dtype)
    return np.tile(values, (data.shape[-2], 1)) if data.ndim > 2 else values


def by_strips(function: Callable[..., Array], *arrays: Array, margin: int = 0) -> Array:
    """`function` of (..., Y, X, channels) arrays, for one that looks `margin` rows far at most.

    The strips depend on the size alone, so that the result does not depend on the threads.
    """
    rows = arrays[0].shape[-3] if arrays[0].ndim > 2 else 0
    size = max(array.size for array in arrays)
    count = max(size // _STRIP, min(size // (2 * _LEAST_STRIP) * 2, _FEW))
    count = min(count, rows // max(_LEAST_OVER_MARGIN * margin, 1))
    if count < 2:
        return function(*arrays)
    results: list[Array] = []
    making = Lock()

    def task(span: tuple[int, int]) -> None:
        start, stop = span
        top = max(start - margin, 0)
        part = function(*(array[..., top : stop + margin, :, :] for array in arrays))
        # Whichever strip is ready first shows the result's type and its number of channels.
        with making:
            if not results:
                results.append(np.empty((*part.shape[:-3], rows, *part.shape[-2:]), part.dtype))
        results[0][..., start:stop, :, :] = part[..., start - top : stop - top, :, :]

    pool.run(task, [*pairwise(rows * index // count for index in range(count + 1))])
    return results[0]
