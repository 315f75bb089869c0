"""Masks of a whole image, kept and traced one tile at a time."""

import itertools
import math
import zlib

import numpy as np
from scipy import ndimage, sparse

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.job import Region
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.tiles.tiling import Layout, Tile


class TiledMask:
    """A mask for the core of each tile, compressed, since the image may be far beyond memory."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._packed: dict[int, bytes] = {}

    def __contains__(self, tile: Tile) -> bool:
        """Whether any of the tile is marked."""
        return tile.number in self._packed

    def __setitem__(self, tile: Tile, mask: Array) -> None:
        if mask.any():
            self._packed[tile.number] = zlib.compress(np.packbits(mask).tobytes(), 1)

    def __getitem__(self, tile: Tile) -> Array:
        shape = [span.stop - span.start for span in self.layout.tiles[tile.number].core]
        if tile not in self:
            return np.zeros(shape, bool)
        bits = np.frombuffer(zlib.decompress(self._packed[tile.number]), np.uint8)
        return np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)

    def around(self, tile: Tile, reach: int) -> tuple[Array, Region]:
        """The mask as far as `reach` beyond a core along Y and X, and where the core lies in it."""
        layout, core = self.layout, tile.core[-2:]
        window = [
            slice(max(span.start - reach, 0), min(span.stop + reach, length))
            for span, length in zip(core, layout.shape[-2:], strict=True)
        ]
        mask = np.zeros([s.stop - s.start for s in (*tile.core[:-2], *window)], bool)
        steps = (
            range(wide.start // n - span.start // n, (wide.stop - 1) // n - span.start // n + 1)
            for wide, span, n in zip(window, core, layout.core[-2:], strict=True)
        )
        planes = (slice(None),) * (mask.ndim - 2)
        columns = math.ceil(layout.shape[-1] / layout.core[-1])
        for down, across in itertools.product(*steps):
            if (other := layout.tiles[tile.number + down * columns + across]) in self:
                part = self[other][planes + _within(window, other.core[-2:])]
                mask[planes + _within(other.core[-2:], window)] = part
        return mask, _within(core, window)


def _within(region: Region | list[slice], frame: Region | list[slice]) -> Region:
    """The part of `region` that lies in `frame`, counted from the frame's corner."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(region, frame, strict=True)
    )


def joined(mask: TiledMask, seeds: TiledMask, stage: str) -> Steps[TiledMask]:
    """The patches of `mask`, each within its YX plane, that hold any of the `seeds`.

    A patch may reach a seed by way of any number of other tiles. So the patches on each tile's
    rim become the nodes of a graph, in which node 0 stands for the seeds.
    """
    layout, found = mask.layout, TiledMask(mask.layout)
    tiles = [tile for tile in layout.tiles if tile in mask]
    rims, links, count = [], [np.zeros((2, 0), int)], 1
    waiting: dict[tuple[int, ...], Array] = {}
    for done, tile in enumerate(tiles):
        yield Progress(stage, done / len(tiles) / 2)
        labels = _patches(mask[tile])
        sides = {(axis, end): labels.take(end, axis) for axis in (-2, -1) for end in (0, -1)}
        rim = np.setdiff1d(np.concatenate([*sides.values()], axis=None), 0)
        seeded = count + np.flatnonzero(np.isin(rim, labels[seeds[tile]]))
        links.append(_pairs(seeded, np.zeros_like(seeded)))
        for (axis, end), side in sides.items():
            nodes = np.where(side > 0, count + np.searchsorted(rim, side), -1).ravel()
            corner = [span.start for span in tile.core]
            corner[axis] = tile.core[axis].stop if end else corner[axis]
            seam = (tile.frame, axis, *corner)
            if not end and seam in waiting:
                links.append(_pairs(nodes, waiting.pop(seam)))
            elif end and corner[axis] < layout.shape[axis]:
                waiting[seam] = nodes
        rims.append((count, rim))
        count += len(rim)
    first, second = np.concatenate(links, axis=1)
    graph = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (count, count))
    _, group = sparse.csgraph.connected_components(graph, directed=False)
    for done, (tile, (start, rim)) in enumerate(zip(tiles, rims, strict=True)):
        yield Progress(stage, (1 + done / len(tiles)) / 2)
        labels = _patches(mask[tile])
        kept = np.zeros(labels.max() + 1, bool)
        kept[labels[seeds[tile]]] = kept[rim[group[start : start + len(rim)] == group[0]]] = True
        kept[0] = False
        found[tile] = kept[labels]
    return found


def _patches(mask: Array) -> Array:
    in_plane = np.zeros((3,) * mask.ndim, bool)
    in_plane[(1,) * (mask.ndim - 2)] = ndimage.generate_binary_structure(2, 1)
    return ndimage.label(mask, in_plane)[0]


def _pairs(first: Array, second: Array) -> Array:
    """The distinct pairs of nodes that face each other, as two rows."""
    return np.unique(np.stack([first, second])[:, (first >= 0) & (second >= 0)], axis=1)
