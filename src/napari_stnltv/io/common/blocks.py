"""Move arrays to and from files one modest block at a time."""

import itertools
import math
import os
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.forking import renew_after_fork
from napari_stnltv.core.memory import require_memory
from napari_stnltv.io.common.errors import parsing
from napari_stnltv.io.common.limits import LARGEST_PIECE_BYTES, check_count, check_shape

Box = tuple[slice, ...]

BLOCK_BYTES = 4 * 2**20
# Dask blocks are computed a few at a time, so that they can run in parallel.
_BATCH_BYTES = 16 * 2**20
# Blocks grow in an image of terabytes, as Dask takes seconds to list this many.
_MOST_BLOCKS = 2**18

renew_after_fork()


class Source:
    """An array in a file, of which any box can be read.

    A source can be pickled, and used from many threads. `grain` is the shape of the pieces that
    the file can only give whole.
    """

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: Any, grain: Sequence[int] | None = None
    ):
        check_shape(path, shape)
        self.path = path
        self.shape = tuple(int(size) for size in shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.grain = tuple(grain or (1,) * self.ndim)
        piece = math.prod(map(min, self.grain, self.shape)) * self.dtype.itemsize
        check_count(path, piece, LARGEST_PIECE_BYTES, "bytes in one chunk")

    def read(self, box: Box) -> np.ndarray:
        """Read one non-empty slice, with explicit bounds and no step, along each axis."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> np.ndarray:
        # Dask may fold a later selection, with its integers and steps, into the read.
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        picks = [range(size)[each] for size, each in zip(self.shape, key, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if not all(spans):
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        within = tuple(0 if isinstance(p, int) else slice(None, None, p.step) for p in picks)
        return np.asarray(self.read(box), dtype=self.dtype)[within]


class Frames(Source):
    """A source whose library gives one frame at a time, from a file that is slow to open.

    The file stays open between blocks. `letters` names the axes, of which the last `inner` make a
    frame.
    """

    kind = ""

    def __init__(self, path: Path, sizes: Mapping[str, int], dtype: Any, inner: int, whole: bool):
        shape = tuple(sizes.values())
        grain = (1,) * (len(shape) - inner) + shape[-inner:] if whole else None
        super().__init__(path, shape, dtype, grain)
        self.letters, self.inner = tuple(sizes), inner
        self._files: dict[int, tuple[Any, Any]] = {}

    def open(self) -> Any:
        """Open the file, as something with a `close` method."""
        raise NotImplementedError

    def frame(self, file: Any, index: dict[str, int], box: Box) -> np.ndarray:
        """Read a box of the frame at this index along the outer axes."""
        raise NotImplementedError

    def read(self, box: Box) -> np.ndarray:
        # A forked child must not share its parent's place in the file.
        if os.getpid() not in self._files:
            with parsing(self.path, self.kind):
                opened = self.open()
            weakref.finalize(self, opened.close)
            self._files.setdefault(os.getpid(), (opened, threading.Lock()))
        file, lock = self._files[os.getpid()]
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        with lock, parsing(self.path, self.kind):
            for cell in np.ndindex(block.shape[: -self.inner]):
                places = zip(self.letters, box, cell, strict=False)
                index = {letter: span.start + n for letter, span, n in places}
                block[cell] = self.frame(file, index, box[-self.inner :])
        return block

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_files": {}}


class Picked(Source):
    """A source with some of its axes, given by their places, fixed at one index."""

    def __init__(self, source: Source, fixed: Mapping[int, int]):
        kept = [axis for axis in range(source.ndim) if axis not in fixed]
        shape, grain = ([of[axis] for axis in kept] for of in (source.shape, source.grain))
        super().__init__(source.path, shape, source.dtype, grain)
        self.source, self.fixed = source, dict(fixed)

    def read(self, box: Box) -> np.ndarray:
        spans = iter(box)
        axes = range(self.source.ndim)
        return self.source[tuple(self.fixed[a] if a in self.fixed else next(spans) for a in axes)]


def load(source: Source, axes: str | None, lazy: bool) -> Any:
    """Return the whole of a source as a NumPy array, or as a Dask array if `lazy`."""
    if not lazy:
        check_fits(source.path, source.shape, source.dtype)
        return source[()]
    import dask.array

    chunks = block_shape(source.shape, source.dtype.itemsize, axes, source.grain)
    meta = np.empty((0,) * source.ndim, source.dtype)
    return dask.array.from_array(source, chunks=chunks, name=False, fancy=False, meta=meta)


def check_fits(path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse to load an image that is larger than the memory."""
    size = math.prod(shape) * dtype.itemsize
    if size > _BATCH_BYTES:
        require_memory(size, f"Loading {path.name}", "Read it with lazy=True.")


def block_shape(
    shape: Sequence[int], itemsize: int, axes: str | None, grain: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Choose compact blocks made of whole grains.

    Restoration takes one time point and all the channels of a region, so time is cut first and
    the channels last.
    """
    axes = axes if axes and len(axes) == len(shape) else "?" * len(shape)
    grain = grain or (1,) * len(shape)
    block = list(shape)
    most = max(BLOCK_BYTES, math.prod(shape) * itemsize // _MOST_BLOCKS)
    while math.prod(block) * itemsize > most:
        divisible = [i for i in range(len(block)) if block[i] > grain[i]]
        if not divisible:
            break
        i = max(divisible, key=lambda i: (axes[i] == "T", axes[i] != "C", block[i], -i))
        block[i] = math.ceil(math.ceil(block[i] / grain[i]) / 2) * grain[i]
    return tuple(block)


def natural_block(data: Any, axes: str | None) -> tuple[int, ...]:
    """Return the shape of the blocks that `blocks` yields, the ragged ones aside."""
    if _is_dask(data):
        return tuple(data.chunksize)
    return block_shape(data.shape, data.dtype.itemsize, axes, getattr(data, "chunks", None))


def blocks(data: Any, axes: str | None) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Yield the corner and the samples of each block of a NumPy, Zarr or Dask array."""
    if _is_dask(data):
        yield from _dask_blocks(data)
        return
    block = natural_block(data, axes)
    starts = [range(0, size, step) for size, step in zip(data.shape, block, strict=True)]
    for corner in itertools.product(*starts):
        yield corner, np.asarray(data[box_at(corner, block)])


def box_at(corner: Sequence[int], shape: Sequence[int]) -> Box:
    """Return the slices that select a block."""
    return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))


def _is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed")


def _dask_blocks(data: Any) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    # Follow the array's own chunks: any other cut would compute some of them twice.
    import dask

    starts = [list(itertools.accumulate(chunks[:-1], initial=0)) for chunks in data.chunks]
    corners = list(itertools.product(*starts))
    tasks = data.to_delayed().ravel()
    batch = max(1, _BATCH_BYTES // (math.prod(data.chunksize) * data.dtype.itemsize))
    for first in range(0, len(tasks), batch):
        computed = dask.compute(*tasks[first : first + batch])
        yield from zip(corners[first : first + batch], map(np.asarray, computed), strict=True)
        del computed
