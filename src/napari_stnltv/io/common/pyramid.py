"""The reduced copies with which a viewer opens a large image at once."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.disk.moves import tidy
from napari_stnltv.disk.names import new_draft
from napari_stnltv.io.common.blocks import block_shape, box_at
from napari_stnltv.io.common.encode import Piece, encode
from napari_stnltv.io.common.raw import RawArray, fill

# Smaller images stay plain, as the simplest programs read them; they open at once as they are.
LARGE_SIDE = 2048
LARGE_BYTES = 64 * 2**20
# The longest side of the smallest level.
TILE = 512


def is_large(axes: str, shape: Sequence[int], itemsize: int) -> bool:
    """Tell whether an image is stored with compression and a pyramid."""
    return _side(axes, shape) >= LARGE_SIDE or math.prod(shape) * itemsize >= LARGE_BYTES


def level_shapes(axes: str, shape: Sequence[int], itemsize: int) -> list[tuple[int, ...]]:
    """The shape of the image, then those of its reduced copies, each half as wide and high."""
    shapes = [tuple(shape)]
    while is_large(axes, shape, itemsize) and _side(axes, shapes[-1]) > TILE:
        sizes = zip(axes, shapes[-1], strict=True)
        shapes.append(tuple(-(-size // 2) if axis in "YX" else size for axis, size in sizes))
    return shapes


def _side(axes: str, shape: Sequence[int]) -> int:
    return max(shape[axes.index(axis)] for axis in "YX")


def reduced_pieces(source: Any, axes: str, nodata: float | None) -> Iterator[Piece]:
    """Yield the next level of an array, block by block. Missing samples stay out of the means."""
    chunks = getattr(source, "chunks", [64 if axis in "YX" else 1 for axis in axes])
    grain = [math.lcm(n, 2) if a in "YX" else n for a, n in zip(axes, chunks, strict=True)]
    block = block_shape(source.shape, 2 * source.dtype.itemsize, axes, grain)
    starts = (range(0, size, step) for size, step in zip(source.shape, block, strict=True))
    for corner in itertools.product(*starts):
        stored = source[box_at(corner, block)]
        valid = np.isfinite(stored)
        if nodata is not None and not math.isnan(nodata):
            valid &= stored != stored.dtype.type(nodata)
        sums = np.zeros(stored.shape, np.promote_types(stored.dtype, np.float32))
        np.multiply(stored, 0.25, out=sums, where=valid)
        counts = valid.view(np.uint8)
        for axis in map(axes.index, "YX"):
            sums, counts = _add_pairs(sums, axis), _add_pairs(counts, axis)
        means = np.divide(sums, counts / 4, out=np.full_like(sums, np.nan), where=counts > 0)
        at = tuple(n // 2 if axis in "YX" else n for axis, n in zip(axes, corner, strict=True))
        yield at, encode(means, stored.dtype, nodata)[0]


def _add_pairs(array: np.ndarray, axis: int) -> np.ndarray:
    lines = np.moveaxis(array, axis, 0)
    total = lines[::2].copy(order="K")
    total[: len(lines) // 2] += lines[1::2]
    return np.moveaxis(total, 0, axis)


@contextmanager
def spooled(
    beside: Path, pieces: Iterable[Piece], shape: Sequence[int], dtype: np.dtype
) -> Iterator[RawArray]:
    """Gather blocks in a temporary file: they come in any order, and compressed tiles go in one."""
    path = new_draft(beside)
    try:
        fill(path, 0, shape, pieces)
        yield RawArray(path, 0, shape, dtype.newbyteorder("<"))
    finally:
        tidy(path)
