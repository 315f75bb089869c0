"""Sharing NumPy's work on a large array among the threads, in strips of rows or by planes."""

from collections.abc import Callable, Sequence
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


def by_strips(
    function: Callable[..., Array], *arrays: Array, margin: int = 0, flat: bool = False
) -> Array:
    """`function` of (..., Y, X, channels) arrays, for one that looks `margin` rows far at most.

    If it is `flat`, it looks into no other plane, and a stack is cut with no margins to waste.
    The cuts depend on the size alone, so that the result does not depend on the threads.
    """
    if flat and _count_of_planes(arrays) > 1:
        return by_planes(function, *arrays)
    rows = arrays[0].shape[-3] if arrays[0].ndim > 2 else 0
    size = max(array.size for array in arrays)
    count = max(size // _STRIP, min(size // (2 * _LEAST_STRIP) * 2, _FEW))
    count = min(count, rows // max(_LEAST_OVER_MARGIN * margin, 1))
    return _in_parts(function, arrays, arrays[0].ndim - 3, count, margin)


def by_planes(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` of (..., Y, X, channels) arrays, for one that treats each plane by itself."""
    return _in_parts(function, arrays, 0, _count_of_planes(arrays), 0)


def _count_of_planes(arrays: Sequence[Array]) -> int:
    """The parts to cut a stack into: one if they would be too few, or too large for the cache."""
    size = max(array.size for array in arrays)
    count = min(len(arrays[0]), _FEW * size // _STRIP) if arrays[0].ndim > 3 else 1
    return count if count >= _FEW and size <= _FEW * _STRIP * count else 1


def _in_parts(
    function: Callable[..., Array], arrays: Sequence[Array], axis: int, count: int, margin: int
) -> Array:
    if count < 2:
        return function(*arrays)
    length, before = arrays[0].shape[axis], [slice(None)] * axis
    results: list[Array] = []
    making = Lock()

    def task(span: tuple[int, int]) -> None:
        start, stop = span
        top = max(start - margin, 0)
        part = function(*(array[*before, top : stop + margin] for array in arrays))
        # Whichever part is ready first shows the result's type and its other sizes.
        with making:
            if not results:
                shape = (*part.shape[:axis], length, *part.shape[axis + 1 :])
                results.append(np.empty(shape, part.dtype))
        results[0][*before, start:stop] = part[*before, start - top : stop - top]

    pool.run(task, [*pairwise(length * index // count for index in range(count + 1))])
    return results[0]
