"""Carrying a plan out on every tile of a job."""

import math
from collections.abc import Callable, Container
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.pool import thread_count
from napari_stnltv.pipeline.methods.blas import single_threaded_blas
from napari_stnltv.pipeline.methods.plan import Plan
from napari_stnltv.pipeline.methods.route import Footprint
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.tiles.border import Border
from napari_stnltv.pipeline.tiles.budget import tile_bytes
from napari_stnltv.pipeline.tiles.cluster import on_cluster
from napari_stnltv.pipeline.tiles.schedulers import Work, at_once, in_turn
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile
from napari_stnltv.scene import Scene


class Destination(Protocol):
    """Where restored tiles go. A core has the pipeline's axes, with its channels last."""

    @property
    def done(self) -> Container[int]:
        """The numbers of the tiles that it holds already."""

    @property
    def view(self) -> Callable[[Tile | None, Array | None], Array] | None:
        """What gives the estimate so far, with the core of a tile in progress if there is one."""

    def resume(self, footprint: Footprint) -> Layout | None:
        """Take up an earlier run, with its own tiles; None if the work starts from nothing."""

    def begin(self, layout: Layout) -> None: ...

    def put(self, tile: Tile, core: Array) -> None: ...


def declares_nan(image: Any, nodata: float | None) -> bool:
    """Whether NaN is itself the nodata value, as in many GeoTIFFs. Settings cannot say so."""
    if nodata is None and isinstance(image, Scene):
        nodata = image.nodata
    return nodata is not None and math.isnan(nodata)


def execute(
    job: Job,
    plan: Plan,
    layout: Layout,
    destination: Destination,
    client: Any = None,
    nan_is_nodata: bool = False,
) -> Steps[None]:
    """Restore the tiles that `destination` lacks."""
    tiles = [tile for tile in layout.tiles if tile.number not in destination.done]
    start, view = 0.01 / math.sqrt(len(layout.tiles)), destination.view
    nodata = job.settings.nodata
    border = Border(job, math.nan if nodata is None and nan_is_nodata else nodata)
    yield from within(border.trace(layout), 0, start)

    frame_mean = cache(partial(_frame_mean, job, plan, layout))

    @single_threaded_blas()
    def read(tile: Tile) -> Array:
        if not layout.split:
            return plan.instrument.read(job, tile.frame)
        data = plan.instrument.read(job, tile.frame, tile.padded)
        # Deep inside a gap a tile sees nothing to fill it from.
        if np.isnan(data).all() and not border.covers(tile):
            data[:] = frame_mean(tile.frame)
        return data

    @single_threaded_blas()
    def trim(tile: Tile, block: Array) -> Array:
        core = plan.instrument.finish(block[tile.inner], tile.core)
        border.blank(tile, core)
        return core

    work = Work(
        plan,
        tiles,
        read,
        keep=lambda tile, block: destination.put(tile, trim(tile, block)),
        view=None if view is None else lambda tile, block: view(tile, trim(tile, block)),
    )
    steps = _schedule(job, layout, work, client)
    for report in within(steps, 1 - (1 - start) * len(tiles) / len(layout.tiles), 1):
        if view is None:
            report = replace(report, estimate=None)
        elif report.estimate is None and destination.done:
            report = replace(report, estimate=lambda: view(None, None))
        yield report


def _frame_mean(job: Job, plan: Plan, layout: Layout, frame: int) -> Array:
    """Each channel's mean, or NaN if it has no sample."""
    sums, counts = np.zeros((2, job.data_shape[-1]))
    for tile in (tile for tile in layout.tiles if tile.frame == frame):
        samples = plan.instrument.read(job, frame, tile.core).reshape(-1, len(sums))
        sums += np.nansum(samples, axis=0, dtype=float)
        counts += np.count_nonzero(~np.isnan(samples), axis=0)
    return sums / np.where(counts > 0, counts, np.nan)


def _schedule(job: Job, layout: Layout, work: Work, client: Any) -> Steps[None]:
    if client is not None:
        return on_cluster(work, client)
    each = tile_bytes(job, work.plan.route.footprint(job), layout)
    most = min(thread_count(), layout.budget // each, len(work.tiles))
    # Tiles share the threads evenly, so that no core is left without work.
    count = max((n for n in range(1, most + 1) if thread_count() % n == 0), default=1)
    return at_once(work, count) if layout.split and count > 1 else in_turn(work)
