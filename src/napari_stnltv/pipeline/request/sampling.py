"""Crops from across an image, on which everything is estimated."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.request.job import Job, Region

_MOST_PIXELS = 1 << 18
_MOST_SAMPLES = 1 << 22
# Larger crops have less rim, and smaller ones come from more places.
_SIDE = 96
# The same for the planes of a crop from a stack.
_DEPTH = 12
# Reading this many samples takes a day, so nobody would wait for a search through them.
_TOO_MANY_TO_SEARCH = 10**12
# A crop of such an image takes half a second.
_GLANCES = 16

Place = tuple[int, Region]
"""A frame, and a region of it."""


def spread_regions(shape: Shape, frames: int, pixels: int, side: int) -> list[Place]:
    """(frame, region) pairs of about `pixels` in all, or of everything if that is no more.

    They come in an order of which every beginning is itself spread over the image.
    """
    if math.prod(shape) * frames <= pixels * 1.25:
        return [(frame, tuple(map(slice, shape))) for frame in range(frames)]
    size = [min(n, _DEPTH) for n in shape[:-2]]
    side = side if math.prod(size) == 1 else side // 2
    height = min(shape[-2], side)
    size += [height, min(shape[-1], side * side // height)]
    cells = [frames, *(n // s for n, s in zip(shape, size, strict=True))]
    # An additive sequence with irrational steps fills a box evenly from its first points on.
    steps = np.sqrt([2, 3, 5, 7, 11][: len(cells)])
    points = ((0.5 + np.arange(4096)[:, None] * steps) % 1 * cells).astype(int)
    firsts = np.unique(points @ np.cumprod([1.0, *cells[:-1]]), return_index=True)[1]
    regions = []
    for frame, *cell in points[np.sort(firsts)].tolist():
        room = zip(cell, cells[1:], shape, size, strict=True)
        starts = [((2 * i + 1) * n // count - s) // 2 for i, count, n, s in room]
        regions.append((frame, tuple(slice(a, a + s) for a, s in zip(starts, size, strict=True))))
    return regions


def placed_samples(job: Job) -> list[tuple[Place, Array]]:
    """Measurements from across the job, and where they lie: the same, whether tiled or not."""
    if not job.local:
        return [((job.frames // 2, tuple(map(slice, job.shape[:-1]))), job.read(job.frames // 2))]
    pixels = min(_MOST_PIXELS, _MOST_SAMPLES // job.data_shape[-1])
    side = min(_SIDE, max(16, math.isqrt(pixels // 16)))
    regions = spread_regions(job.shape[:-1], job.frames, pixels, side)
    total = job.frames * math.prod(job.data_shape)
    if total >= _TOO_MANY_TO_SEARCH and all(_is_blank(job.read(*p)) for p in regions[:_GLANCES]):
        raise ValueError(
            f"The image has {total:,} samples, and is blank at {_GLANCES} places across it. That "
            "is too large to search: use the part that holds data, or check the file's header."
        )
    gathered = _numbered((job.read(*place) for place in regions), pixels * 1.25)
    found = [(regions[number], sample) for number, sample in gathered.items()]
    if sum(sample.size for _, sample in found) < total:
        found += _find_unseen(job, [*gathered.values()], pixels)
    return found


def _is_blank(crop: Array) -> bool:
    return not (column_extreme(np.fmin, crop) < column_extreme(np.fmax, crop)).any()


def _numbered(crops: Iterable[Array], pixels: float) -> dict[int, Array]:
    """The first that hold any sample, up to so many pixels."""
    samples = {}
    for number, crop in enumerate(crops):
        if not np.isnan(crop).all():
            samples[number] = crop
            pixels -= crop[..., 0].size
            if pixels < crop[..., 0].size:
                break
    return samples


def _gather(crops: Iterable[Array], pixels: float) -> list[Array]:
    return [*_numbered(crops, pixels).values()]


def _find_unseen(job: Job, samples: list[Array], pixels: int) -> list[tuple[Place, Array]]:
    """Crops with the channels that `samples` lack, if these were measured anywhere at all."""
    unseen = np.ones(job.data_shape[-1], bool)
    unseen[list(job.bad_channels)] = False
    for sample in samples:
        unseen &= ~measured_channels(sample)
    side = max(16, math.isqrt(pixels // (16 if len(job.spatial) == 2 else 64)))
    lengths = [*(4 for _ in job.shape[:-3]), side, side]
    cuts = [
        [slice(start, start + length) for start in range(0, n, length)]
        for n, length in zip(job.shape, lengths, strict=False)
    ]
    found = []
    for place in itertools.product(range(job.frames), itertools.product(*cuts)):
        if not unseen.any():
            break
        crop = job.read(*place)
        seen = measured_channels(crop)
        if (unseen & seen).any():
            found.append((place, crop))
            unseen &= ~seen
    return found


def thin_out(samples: list[Array], pixels: int, frames: bool = False) -> list[Array]:
    """Smaller crops of the samples, for the estimates that have to solve on them.

    With `frames`, the first axis is kept whole.
    """
    crops = []
    for sample in samples:
        regions = spread_regions(
            sample.shape[frames:-1], 1, pixels, min(_SIDE, math.isqrt(pixels // 3))
        )
        crops.append([sample[(slice(None),) * frames + region] for _, region in regions])
    # One from each sample in turn, so that a few crops still come from all over the image.
    mixed = (crop for turn in itertools.zip_longest(*crops) for crop in turn if crop is not None)
    return [np.ascontiguousarray(crop) for crop in _gather(mixed, pixels * 1.25)]


def as_table(samples: list[Array], most: int | None = None) -> Array:
    """(pixels, channels), thinned evenly to at most `most` pixels."""
    step = 1 if most is None else max(-(-sum(s[..., 0].size for s in samples) // most), 1)
    return np.concatenate([s.reshape(-1, s.shape[-1])[::step] for s in samples])


def column_extreme(pick: np.ufunc, data: Array) -> Array:
    """`pick`, which is np.fmin or np.fmax, over all pixels of each channel."""
    table = data.reshape(-1, data.shape[-1])
    parts = pool.pieces(len(table), table.shape[1] // 8)
    return pick.reduce(pool.run(lambda part: _extreme(pick, table[part]), parts))


def _extreme(pick: np.ufunc, table: Array) -> Array:
    # NumPy reduces long rows many times faster than short ones.
    whole = len(table) - len(table) % 64
    if whole:
        folded = pick.reduce(table[:whole].reshape(-1, 64 * table.shape[1])).reshape(64, -1)
        table = np.concatenate([folded, table[whole:]])
    return pick.reduce(table)


def measured_channels(data: Array) -> Array:
    """For each channel, whether it has any sample."""
    return ~np.isnan(column_extreme(np.fmin, data))


def local_coverage(samples: list[Array]) -> float:
    """The share that is measured, not counting holes, blank borders and dead channels."""
    shares = []
    for sample in samples:
        alive = int(measured_channels(sample).sum()) or 1
        measured: Array = ~np.isnan(sample) @ np.full(sample.shape[-1], 1 / alive, np.float32)
        for axis in (-2, -1) if measured.ndim > 1 else (-1,):
            starts = np.arange(0, measured.shape[axis], 8)
            sums = np.add.reduceat(measured, starts, axis).swapaxes(axis, -1)
            measured = (sums / np.diff(starts, append=measured.shape[axis])).swapaxes(axis, -1)
        shares.append(measured[measured > 0])
    return float(np.median(np.concatenate(shares)))


def take_pairs(job: Job, read: Callable[[int, Region], Array]) -> list[Array]:
    """Crops of a series that is restored frame by frame, each stacked on the next frame's."""
    if job.frames < 2 or not job.local:
        return []
    pixels = min(_MOST_PIXELS, _MOST_SAMPLES // job.data_shape[-1]) // 2
    regions = spread_regions(job.shape[:-1], job.frames - 1, pixels, _SIDE)
    pairs = (np.stack([read(t, region), read(t + 1, region)]) for t, region in regions)
    return _gather(pairs, 2.5 * pixels)
