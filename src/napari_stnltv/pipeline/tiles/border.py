"""The nodata around a scene, told apart from the holes in it one tile at a time."""

import math

import numpy as np
from scipy import ndimage, sparse

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile, samples_under


class Border:
    """Pixels that are nodata in every channel, and joined to the edge of their YX plane.

    A patch of nodata may reach the edge by way of any number of other tiles. So the patches on
    each tile's rim become the nodes of a graph, in which node 0 stands for the image's edge.
    """

    def __init__(self, job: Job, nodata: float | None) -> None:
        self._job = job
        self._nodata = nodata if _forms_image(job) else None
        self._outside: dict[int, Array] = {}

    def trace(self, layout: Layout) -> Steps[None]:
        """Read the image once, and note which patches of each tile lie outside the scene."""
        if self._nodata is None:
            return
        rims, links, count = [], [], 1
        waiting: dict[tuple[int, ...], Array] = {}
        for tile in layout.tiles:
            yield Progress("Finding the nodata border", tile.number / len(layout.tiles))
            labels = self._patches(tile)
            sides = {(axis, end): labels.take(end, axis) for axis in (-2, -1) for end in (0, -1)}
            rim = np.setdiff1d(np.concatenate([*sides.values()], axis=None), 0)
            for (axis, end), side in sides.items():
                nodes = np.where(side > 0, count + np.searchsorted(rim, side), -1).ravel()
                corner = [span.start for span in tile.core]
                corner[axis] = tile.core[axis].stop if end else corner[axis]
                seam = (tile.frame, axis, *corner)
                if corner[axis] in (0, layout.shape[axis]):
                    links.append(_pairs(nodes, np.zeros_like(nodes)))
                elif end:
                    waiting[seam] = nodes
                else:
                    links.append(_pairs(nodes, waiting.pop(seam)))
            rims.append((count, rim))
            count += len(rim)
        first, second = np.concatenate(links, axis=1)
        graph = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (count, count))
        _, group = sparse.csgraph.connected_components(graph, directed=False)
        for number, (start, rim) in enumerate(rims):
            if (outside := rim[group[start : start + len(rim)] == group[0]]).size:
                self._outside[number] = outside

    def blank(self, tile: Tile, core: Array) -> None:
        """Set to NaN what lies outside the scene in a tile's restored core."""
        if tile.number in self._outside:
            factor = self._job.settings.upscale
            core[self._mask(tile).repeat(factor, -2).repeat(factor, -1)] = np.nan

    def covers(self, tile: Tile) -> bool:
        """Whether all of a tile's core lies outside the scene."""
        return tile.number in self._outside and bool(self._mask(tile).all())

    def _mask(self, tile: Tile) -> Array:
        return np.isin(self._patches(tile), self._outside[tile.number])

    def _patches(self, tile: Tile) -> Array:
        assert self._nodata is not None
        raw = np.delete(samples_under(self._job, tile), self._job.bad_channels, axis=-1)
        empty = np.isnan(raw)
        if math.isnan(self._nodata):
            marked = empty
        else:
            marked = raw == (
                raw.dtype.type(self._nodata) if raw.dtype.kind == "f" else self._nodata
            )
        void = (marked | empty).all(axis=(0, -1)) & marked.any(axis=(0, -1))
        in_plane = np.zeros((3,) * void.ndim, bool)
        in_plane[(1,) * (void.ndim - 2)] = ndimage.generate_binary_structure(2, 1)
        return ndimage.label(void, in_plane)[0]


def _pairs(first: Array, second: Array) -> Array:
    """The distinct pairs of nodes that face each other, as two rows."""
    return np.unique(np.stack([first, second])[:, (first >= 0) & (second >= 0)], axis=1)


def _forms_image(job: Job) -> bool:
    """Whether the measurements cover the same ground as the result."""
    if job.operator is None:
        return job.settings.sensing is None
    return job.source.ndim == len(job.axes) and job.data_shape[:-1] == job.shape[:-1]
