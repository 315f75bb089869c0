"""The nodata that stays nodata: the border around a scene, told apart from the holes in it."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.fill_values import is_nodata
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.tiles import scan_gaps
from napari_stnltv.pipeline.tiles.masks import TiledMask, joined
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, samples_under

_STAGE = "Finding the nodata border"


class Border:
    """What `Settings.fill_nodata` leaves unfilled.

    For "holes", these are the pixels that are nodata in every channel and joined to the edge of
    their YX plane, thin stripes through the scene apart, and under joint time what the frames on
    both sides have. For "none", all that was not measured.
    """

    def __init__(self, job: Job, nodata: float | None) -> None:
        self._job = job
        self._fill = job.settings.fill_nodata if _forms_image(job) else "all"
        self._nodata = nodata
        self._outside: TiledMask | None = None

    def trace(self, layout: Layout) -> Steps[None]:
        """Read the image once, and note what lies outside the scene."""
        if self._nodata is None or self._fill != "holes":
            return
        if (factor := self._job.settings.upscale) > 1:  # Then a frame is one tile.
            shape = (*layout.shape[:-2], *(length // factor for length in layout.shape[-2:]))
            layout = replace(layout, shape=shape, core=shape)
        void, thin, deep, edge, rest = (TiledMask(layout) for _ in range(5))
        for tile in layout.tiles:
            yield Progress(_STAGE, 0.4 * tile.number / len(layout.tiles))
            void[tile] = _void(self._job, tile, self._nodata)
        tiles = [tile for tile in layout.tiles if tile in void]
        passing = _passing(void) if self._job.time == "joint" else TiledMask(layout)
        for done, tile in enumerate(tiles):
            yield Progress(_STAGE, 0.4 + 0.4 * done / len(tiles))
            thin[tile], deep[tile], rim = _signs(void, tile)
            edge[tile] = rim & ~passing[tile]
        stripes = yield from within(joined(thin, deep, _STAGE), 0.8, 0.9)
        for tile in tiles:
            rest[tile] = void[tile] & ~stripes[tile]
        self._outside = yield from within(joined(rest, edge, _STAGE), 0.9, 1)

    def blank(self, tile: Tile, core: Array) -> None:
        """Set to NaN what is not to be filled in a tile's restored core."""
        if (mask := self._unfilled(tile)) is None:
            return
        settings = self._job.settings
        if settings.spectra is not None or mask.shape[-1] != core.shape[-1]:
            mask = np.all(mask, axis=-1, keepdims=True)
        mask = mask.repeat(settings.upscale, -3).repeat(settings.upscale, -2)
        np.copyto(core, np.nan, where=mask)

    def covers(self, tile: Tile) -> bool:
        """Whether none of a tile's core is to be filled."""
        return (mask := self._unfilled(tile)) is not None and bool(mask.all())

    def _unfilled(self, tile: Tile) -> Array | None:
        """On the grid of the measurements, for each of their channels or for all at once."""
        job = self._job
        if self._fill == "none":
            missing = np.isnan(job.read(tile.frame, tile.core if job.local else None))
            return np.all(missing, axis=0) if job.time == "fuse" else missing
        if self._outside is None or tile not in self._outside:
            return None
        return self._outside[tile][..., None]


def _void(job: Job, tile: Tile, nodata: float) -> Array:
    """The pixels under a tile's core that are nodata in every channel."""
    raw = np.delete(samples_under(job, tile), job.bad_channels, axis=-1)
    empty = np.isnan(raw)
    marked = empty if math.isnan(nodata) else is_nodata(raw, nodata)
    return np.asarray((marked | empty).all(axis=(0, -1)) & marked.any(axis=(0, -1)))


def _passing(void: TiledMask) -> TiledMask:
    """Where a series was measured before and after; at either end, in the frame beside it."""
    layout, found = void.layout, TiledMask(void.layout)
    count, stacks = layout.shape[0], defaultdict(list)
    for tile in layout.tiles:
        times = np.arange(count, dtype=np.int32)[tile.core[0], *[None] * (len(tile.core) - 1)]
        stacks[tuple(span.start for span in tile.core[1:])].append((tile, times))
    for stack in stacks.values():
        first, last = np.array(count), np.array(-1)
        for tile, times in stack:
            first = np.minimum(first, np.where(void[tile], count, times).min(axis=0))
            last = np.maximum(last, np.where(void[tile], -1, times).max(axis=0))
        for tile, times in stack:
            between = (first <= np.maximum(times, 1)) & (np.minimum(times, count - 2) <= last)
            found[tile] = void[tile] & between & (first <= last)
    return found


def _signs(void: TiledMask, tile: Tile) -> Array:
    """`scan_gaps.signs` for a tile's core, along a new first axis."""
    planes, core = void.around(tile, scan_gaps.REACH)
    found = [
        [mask[core].copy() for mask in scan_gaps.signs(plane)]
        for plane in planes.reshape(-1, *planes.shape[-2:])
    ]
    return np.stack(found, axis=1).reshape(-1, *planes.shape[:-2], *found[0][0].shape)


def _forms_image(job: Job) -> bool:
    """Whether the measurements cover the same ground as the result."""
    if job.operator is None:
        return job.settings.sensing is None
    return job.source.ndim == len(job.axes) and job.data_shape[:-1] == job.shape[:-1]
