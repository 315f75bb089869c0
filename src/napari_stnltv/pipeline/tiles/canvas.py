"""The array in which `restore` gathers its result: in memory, or else in a temporary folder."""

import itertools
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.memory import available_memory
from napari_stnltv.pipeline.methods.route import Footprint
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, chunk_shape, place, result_shape


def result_bytes(job: Job) -> int:
    return job.frames * math.prod(job.shape) * job.dtype.itemsize


def stays_in_memory(job: Job) -> bool:
    """Whether the input is in memory and the result can join it, whatever the budget."""
    loaded = isinstance(job.source, np.ndarray) and not isinstance(job.source, np.memmap)
    return loaded and 2 * result_bytes(job) <= available_memory()


class Canvas:
    """A destination for tiles. `image` is NaN where none has arrived."""

    def __init__(self, job: Job, on_disk: bool) -> None:
        self._job, self._on_disk = job, on_disk
        self.done: set[int] = set()
        self._array: Any = None
        self.image: Any = None

    def resume(self, footprint: Footprint) -> None:
        """Nothing of an earlier run is kept."""

    def begin(self, layout: Layout) -> None:
        job = self._job
        if self._on_disk:
            import dask.array

            self._array = _TemporaryArray(job, layout)
            meta = np.empty((0,) * self._array.ndim, job.dtype)
            self.image = dask.array.from_array(
                self._array, self._array.chunks, name=False, fancy=False, meta=meta
            )
        else:
            self.image = self._array = np.empty(result_shape(job), job.dtype)
            flat = self.image.reshape(-1)
            pool.run(lambda part: flat[part].fill(np.nan), pool.pieces(len(flat)))

    def put(self, tile: Tile, core: Array) -> None:
        self._array[place(self._job, tile)] = self._job.to_user(core[None])
        self.done.add(tile.number)

    def view(self, tile: Tile | None, core: Array | None) -> Any:
        """A copy of the image, lazy if that is, with the core of a tile in progress."""
        image = self.image.copy()
        if tile is not None and core is not None:
            image[place(self._job, tile)] = self._job.to_user(core[None])
        return image


class _TemporaryArray:
    """A Zarr array that lasts as long as this object does in the process that made it.

    Zarr reads a chunk that has gone as NaN, so those that were written are looked for.
    """

    def __init__(self, job: Job, layout: Layout) -> None:
        import zarr

        self._folder = Path(tempfile.mkdtemp(prefix="stnltv-"))
        weakref.finalize(self, _remove, self._folder, os.getpid())
        self.shape, self.chunks, self.dtype = result_shape(job), chunk_shape(job, layout), job.dtype
        self.ndim = len(self.shape)
        self._array = zarr.create_array(
            self._folder,
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            fill_value=np.nan,
            config={"write_empty_chunks": True},
        )
        self._written: set[tuple[int, ...]] = set()

    def __setitem__(self, key: Any, block: Array) -> None:
        self._array[key] = block
        self._written.update(self._cells(key))

    def __getitem__(self, key: Any) -> Any:
        block = self._array[key]
        for cell in self._written.intersection(self._cells(key)):
            if not self._folder.joinpath("c", *map(str, cell)).is_file():
                raise FileNotFoundError(
                    f"This result was kept in {self._folder}, which is gone or incomplete. It "
                    "lasts only while the process that restored it holds it: save it there with "
                    "st.write, or load it with numpy.asarray, before handing it on."
                )
        return block

    def _cells(self, key: Any) -> Iterator[tuple[int, ...]]:
        """The chunks that a selection by integers and slices touches."""
        key = (*(key if isinstance(key, tuple) else [key]), *[slice(None)] * self.ndim)
        picks = (np.arange(size)[each] for size, each in zip(self.shape, key, strict=False))
        cells = (np.unique(pick // n).tolist() for pick, n in zip(picks, self.chunks, strict=True))
        return itertools.product(*cells)


def _remove(folder: Path, owner: int) -> None:
    # A forked child lets go of its copy while the parent still needs the folder.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
