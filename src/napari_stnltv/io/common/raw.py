"""Uncompressed arrays at a known place in a file.

Plain reads and writes are used, not memory maps: mapped pages count as the process's memory, and
writing to a map on a full disk kills the process instead of raising.
"""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.errors import check_size, truncated


class RawArray(Source):
    """A C-ordered array that starts `offset` bytes into a file."""

    def __init__(self, path: Path, offset: int, shape: Sequence[int], dtype: Any):
        self.offset, self.stored = int(offset), np.dtype(dtype)
        self.end = self.offset + math.prod(map(int, shape)) * self.stored.itemsize
        check_size(path, self.end)
        super().__init__(path, shape, dtype)

    def read(self, box: Box) -> np.ndarray:
        block = np.empty([each.stop - each.start for each in box], self.stored)
        with self.path.open("rb") as file:
            for position, run in _runs(self.shape, [each.start for each in box], block):
                file.seek(self.offset + position)
                if file.readinto(run) != len(run):
                    raise truncated(self.path, "it shrank after it was opened")
        return block if self.stored.isnative else block.byteswap(inplace=True).view(self.dtype)


def fill(
    path: Path,
    offset: int,
    shape: Sequence[int],
    pieces: Iterable[tuple[Sequence[int], np.ndarray]],
) -> None:
    """Write blocks, each at its corner, into a little-endian array in an existing file."""
    with path.open("r+b") as file:
        for corner, block in pieces:
            block = np.ascontiguousarray(block, dtype=block.dtype.newbyteorder("<"))
            for position, run in _runs(shape, corner, block):
                file.seek(offset + position)
                file.write(run)


def _runs(
    shape: Sequence[int], corner: Sequence[int], block: np.ndarray
) -> Iterable[tuple[int, Any]]:
    """Pair each stretch of a block that is unbroken in the file with its position in bytes."""
    inner = max((i for i in range(len(shape)) if block.shape[i] < shape[i]), default=0)
    positions = np.zeros(1, np.int64)
    for axis in range(len(shape)):
        indices = corner[axis] + np.arange(block.shape[axis] if axis < inner else 1, dtype=np.int64)
        positions = (positions[:, None] * shape[axis] + indices).ravel()
    runs = block.reshape(len(positions), -1).view(np.uint8)
    return zip((positions * block.itemsize).tolist(), runs, strict=True)
