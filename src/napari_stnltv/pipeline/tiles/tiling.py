"""Cutting a job into overlapping tiles."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.pipeline.methods.route import ALIGNMENT
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.job import Job, Region

# Smaller tiles are saved more often and keep more workers busy, which is worth this much overlap.
_SLACK = 1.1
_CHUNK_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Tile:
    """A part of one frame. `padded` is restored, and `core` is kept."""

    number: int
    frame: int
    core: Region
    padded: Region

    @property
    def inner(self) -> Region:
        """Where the core lies in the padded block."""
        return tuple(
            slice(core.start - padded.start, core.stop - padded.start)
            for core, padded in zip(self.core, self.padded, strict=True)
        )

    @property
    def pixels(self) -> int:
        return math.prod(span.stop - span.start for span in self.padded)


@dataclass(frozen=True)
class Layout:
    """A regular grid of tiles on every frame.

    Attributes
    ----------
    shape, core, halo
        For each spatial axis: the result's length, a tile's, and how far its block reaches beyond.
    budget
        The bytes that the tiles in progress may take together.
    """

    frames: int
    shape: Shape
    core: Shape
    halo: Shape
    budget: int

    @property
    def split(self) -> bool:
        """Whether a frame is more than one tile."""
        return self.core != self.shape

    @cached_property
    def tiles(self) -> list[Tile]:
        """Frame by frame, and in each with the last axis running fastest."""
        cuts = map(_spans, self.shape, self.core, self.halo)
        return [
            Tile(number, frame, *zip(*spans, strict=True))
            for number, (frame, spans) in enumerate(
                itertools.product(range(self.frames), itertools.product(*cuts))
            )
        ]

    @property
    def largest(self) -> int:
        """The pixels in the largest block."""
        return max(tile.pixels for tile in self.tiles)

    @property
    def work(self) -> float:
        """How many times a pixel is restored, on average."""
        return sum(tile.pixels for tile in self.tiles) / (self.frames * math.prod(self.shape))


def _spans(length: int, core: int, halo: int) -> list[tuple[slice, slice]]:
    """The kept and the padded part of each tile along one axis."""
    return [
        (
            slice(start, min(start + core, length)),
            slice(max(start - halo, 0) // ALIGNMENT * ALIGNMENT, min(start + core + halo, length)),
        )
        for start in range(0, length, core)
    ]


def _choices(length: int, halo: int) -> tuple[list[int], Array, Array]:
    """The even ways to cut an axis: each one's core, longest block, and sum of blocks."""
    steps = math.ceil(length / ALIGNMENT)
    cores = sorted({min(math.ceil(steps / n) * ALIGNMENT, length) for n in range(1, steps + 1)})
    blocks = [[pad.stop - pad.start for _, pad in _spans(length, core, halo)] for core in cores]
    return cores, np.array([*map(max, blocks)], float), np.array([*map(sum, blocks)], float)


def choose_core(shape: Shape, halo: Shape, most_pixels: int) -> Shape:
    """The tile that wastes little on overlap; if none fits, the one with the smallest block."""
    cores, longest, total = zip(*map(_choices, shape, halo), strict=True)
    block, work = reduce(np.multiply.outer, longest), reduce(np.multiply.outer, total)
    work[block > max(most_pixels, block.min())] = np.inf
    block[work > _SLACK * work.min()] = np.inf
    best = np.unravel_index(np.where(block == block.min(), work, np.inf).argmin(), block.shape)
    return tuple(options[index] for options, index in zip(cores, best, strict=True))


def result_shape(job: Job) -> Shape:
    """The shape of the restored image, in the user's axes."""
    return job.to_user(np.broadcast_to(0, (job.frames, *job.shape))).shape


def place(job: Job, tile: Tile) -> Region:
    """Where a tile's core lies in the restored image, in the user's axes."""
    spans = {"T": slice(tile.frame, tile.frame + 1)} | dict(
        zip(job.spatial, tile.core, strict=True)
    )
    return tuple(spans.get(letter, slice(None)) for letter in job.result_axes)


def samples_under(job: Job, tile: Tile) -> Array:
    """The input under a tile's core, as it is stored: (fused frames, *spatial, channels)."""
    spans = dict(zip(job.result_axes, place(job, tile), strict=True))
    if not job.local:
        spans |= dict.fromkeys(job.spatial, slice(None))
    raw = np.asarray(job.source[tuple(spans.get(letter, slice(None)) for letter in job.axes)])
    if job.time == "joint":
        return arrange(raw, job.axes, f"{job.spatial}C")[None]
    return arrange(raw, job.axes, f"T{job.spatial}C")


def chunk_shape(job: Job, layout: Layout) -> Shape:
    """Chunks of a few megabytes for the result, in the user's axes, that no two tiles share."""
    most = _CHUNK_BYTES // job.dtype.itemsize
    sizes = list(layout.core)
    while math.prod(sizes) > most:
        # An axis that is not cut may end in a ragged chunk.
        free = [i for i, n in enumerate(sizes) if n % 2 == 0 or layout.core[i] == layout.shape[i]]
        axis = max(free, key=sizes.__getitem__, default=None)
        if axis is None or sizes[axis] <= ALIGNMENT:
            break
        sizes[axis] = math.ceil(sizes[axis] / 2)
    channels = min(job.shape[-1], max(1, most // math.prod(sizes)))
    return job.to_user(np.broadcast_to(0, (1, *sizes, channels))).shape
