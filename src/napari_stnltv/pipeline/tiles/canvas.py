"""The array in which `restore` gathers its result: in memory, or else in a temporary folder."""

import math
import shutil
import tempfile
import weakref
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.memory import available_memory
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, chunk_shape, place, result_shape


def result_bytes(job: Job) -> int:
    return job.frames * math.prod(job.shape) * job.dtype.itemsize


def stays_in_memory(job: Job) -> bool:
    """Whether the input is in memory and the result can join it, whatever the budget."""
    loaded = isinstance(job.source, np.ndarray) and not isinstance(job.source, np.memmap)
    return loaded and 2 * result_bytes(job) <= (available_memory() or math.inf)


class Canvas:
    """A destination for tiles. `image` is NaN where none has arrived."""

    def __init__(self, job: Job, layout: Layout, on_disk: bool) -> None:
        self._job = job
        self.done: set[int] = set()
        if on_disk:
            import dask.array

            self._array = _temporary_array(job, layout)
            self.image = dask.array.from_array(self._array, self._array.chunks, name=False)
        else:
            self.image = self._array = np.full(result_shape(job), np.nan, job.dtype)

    def put(self, tile: Tile, core: Array) -> None:
        self._array[place(self._job, tile)] = self._job.to_user(core[None])
        self.done.add(tile.number)

    def view(self, tile: Tile | None, core: Array | None) -> Any:
        """A copy of the image, lazy if that is, with the core of a tile in progress."""
        image = self.image.copy()
        if tile is not None and core is not None:
            image[place(self._job, tile)] = self._job.to_user(core[None])
        return image


def _temporary_array(job: Job, layout: Layout) -> Any:
    import zarr

    folder = tempfile.mkdtemp(prefix="stnltv-")
    array = zarr.create_array(
        folder,
        shape=result_shape(job),
        chunks=chunk_shape(job, layout),
        dtype=job.dtype,
        fill_value=np.nan,
    )
    weakref.finalize(array, shutil.rmtree, folder, ignore_errors=True)
    return array
