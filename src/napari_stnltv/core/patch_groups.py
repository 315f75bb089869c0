"""Low-rank filtering of groups of similar patches, for white noise."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape, flat_steps
from napari_stnltv.core.graph import relative_spacing
from napari_stnltv.core.kernels import groups, matching, pool
from napari_stnltv.core.kernels.lanes import WIDTH, aligned_zeros

Box = tuple[slice, ...]

_REACH = 12
_TAPER = 2.0
# References are taken in blocks of up to this many, each with a copy of its surroundings. Larger
# blocks copy less and leave more references out, and smaller ones keep more threads busy.
_BLOCK = 1 << 13
_FEWEST_BLOCKS, _SMALLEST_BLOCK = 8, 256
# A run can report or stop after about so many blocks.
_BATCH = 16
# Of the patches that would cover a pixel if every reference had a group. A reference whose pixels
# all have so many gets none. Lower saves time, and averages rare structures over fewer groups.
_ENOUGH = 0.12
# Beyond this in a guide, patches may lie too far apart for `matching` to fill a group.
_LARGEST = 1e12


def _offsets(steps: Array, *lines: Sequence[int] | Array) -> Array:
    """The flat offsets of a grid's points, in an array of its shape."""
    return reduce(np.add.outer, map(np.multiply, lines, steps))


@dataclass(frozen=True)
class Layout:
    """For each spatial axis: a patch's length, the step between references, the search's reach."""

    patch: Shape
    stride: Shape
    reach: Shape
    size: int

    @classmethod
    def fit(
        cls, shape: Shape, spacing: Sequence[float], patch: int, stride: int, size: int
    ) -> "Layout | None":
        """The layout nearest to square patches in groups of `size`; None if there is no room."""
        steps = relative_spacing(spacing, len(shape))
        stacked = [n > 1 for n in shape[:-2]]
        if any(stacked):
            depth = [3 if step < 1.5 and patch > 3 and len(stacked) == 1 else 2 for step in steps]
            width = min(patch, 4)
            patches = [*depth[:-2], width, width]
            strides = [*(2 for _ in stacked), min(stride, width), min(stride, width)]
            reach = [*(2 // sum(stacked) for _ in stacked), 5, 7]
        else:
            patches, strides = [patch] * len(shape), [stride] * len(shape)
            reach = [*(0 for _ in stacked), _REACH, WIDTH - 1]
        patches = [min(p, (n + 1) // 2) for p, n in zip(patches, shape, strict=True)]
        reach = [min(r, n - p) for r, n, p in zip(reach, shape, patches, strict=True)]
        size = min(size, math.prod(r + 1 for r in reach) // WIDTH * WIDTH)
        strides = [min(s, p) for s, p in zip(strides, patches, strict=True)]
        return cls(tuple(patches), tuple(strides), tuple(reach), size) if size else None


class PatchGroups:
    """For reference patches of a guide (..., channels), the most similar patches near each.

    A quarter of the references get a group. The others get one only where their pixels are in few
    groups so far, as those of a spot or a fibre are, and those of a background are not.
    """

    def __init__(
        self, guide: Array, layout: Layout, alike: float = 1e-9, every: bool = False
    ) -> None:
        """Patches whose mean squared difference is under `alike` are not told apart.

        With `every`, no reference is left out.
        """
        self.layout, self._enough = layout, np.inf if every else _ENOUGH
        half = WIDTH if layout.reach[-1] >= WIDTH // 2 else WIDTH // 2
        window = [*(range(-r, r + 1) for r in layout.reach[:-1]), range(-half, half)]
        moves = np.array([*itertools.product(*window)])
        # Such patches are taken in a scrambled order: picking by their noise would print it into
        # the result. A reference is always in its own group.
        scramble = np.random.RandomState(0).random_sample(len(moves))
        samples = math.prod(layout.patch) * guide.shape[-1]
        least = (alike * samples * (1 + scramble / 4) * moves.any(axis=1)).astype(np.float32)
        least[np.abs(moves[:, -1]) > layout.reach[-1]] = np.inf
        spare = len(moves) % (2 * WIDTH)
        moves = np.concatenate([moves, moves[:spare]])
        least = np.pad(least, (0, spare), constant_values=np.inf)
        blocks = _blocks(guide.shape[:-1], layout)
        # For each block: its box, and the pixels in that at which each group's patches start.
        self._found = pool.run(lambda lines: self._find(guide, lines, moves, least), blocks)

    def _find(
        self, guide: Array, lines: Sequence[Array], moves: Array, least: Array
    ) -> tuple[Box, Array]:
        layout = self.layout
        sides = zip(lines, layout.reach, layout.patch, guide.shape, strict=False)
        box = tuple(slice(max(at[0] - r, 0), min(at[-1] + r + p, n)) for at, r, p, n in sides)
        shape, margin = guide[box].shape[:-1], [*layout.reach[:-1], WIDTH]
        planes = np.zeros((guide.shape[-1], *np.add(shape, np.multiply(margin, 2))), np.float32)
        inside = (slice(m, m + n) for m, n in zip(margin, shape, strict=True))
        planes[:, *inside] = np.moveaxis(guide[box], -1, 0)
        if not np.abs(planes).max() < _LARGEST:
            raise ValueError(
                "The values overflowed while the image was filtered, as its noise is too small "
                "beside its contrast. State a larger noise."
            )
        outside = np.full(planes.shape[1:], np.inf, np.float32)
        places = zip(margin, shape, layout.patch, strict=True)
        outside[tuple(slice(m, m + n - p + 1) for m, n, p in places)] = 0
        flat, padded = flat_steps(shape), flat_steps(planes.shape)
        local = [at - span.start for at, span in zip(lines, box, strict=True)]
        origins = _offsets(flat, *local).ravel()
        starts = _offsets(padded[1:], *local).ravel() + margin @ padded[1:]
        taps = _offsets(padded, range(len(planes)), *map(range, layout.patch)).ravel()
        pixels, width = _offsets(flat, *map(range, layout.patch)).ravel(), layout.patch[-1]
        rows, run = pixels[::width].copy(), (np.arange(WIDTH) < width).astype(np.float32)
        shifts, steps = moves[::WIDTH] @ padded[1:], (moves @ flat).astype(np.int32)
        scratch = np.empty(len(moves), np.float32), np.empty(len(moves) + 1, np.int32)

        numbers = [-(-at // stride) for at, stride in zip(lines, layout.stride, strict=True)]
        odd = _offsets(np.ones_like(flat), *numbers) % 2
        turns = np.where(odd, 2, numbers[-1] % 2).ravel()
        enough = self._enough * layout.size * len(pixels) / math.prod(layout.stride)
        found: list[Array] = []
        counts = np.zeros(math.prod(shape) + WIDTH, np.float32)
        for turn in range(3):
            own = np.flatnonzero(turns == turn)
            if turn:
                matching.cover(counts, found[-1].ravel(), rows, run)
                own = own[counts[pixels[:, None] + origins[own]].min(axis=0) < enough]
            chosen = np.empty((len(own), layout.size), np.int32)
            matching.match(
                planes.ravel(), outside.ravel(), starts[own], taps, shifts, least, chosen, scratch
            )
            found.append(steps[chosen] + origins[own, None].astype(np.int32))
        return box, np.concatenate(found)

    def noise_edge(self, channels: int) -> float:
        """The largest squared singular value of a group of pure noise of variance one."""
        samples = math.prod(self.layout.patch) * channels
        return (math.sqrt(samples) + math.sqrt(self.layout.size)) ** 2

    def shrink(
        self,
        noisy: Array,
        level: float | Array,
        out: Array,
        pilot: Array | None = None,
        sharpen: int = 0,
        faintest: float = 0.0,
    ) -> Iterator[float]:
        """Damp each group's directions of less energy than `level`, and average the patches.

        `level` is one number or one for each pixel, as (..., 1).
        Yields the share that is done; `out` is written at the end. See `kernels.groups`.
        """
        channels, layout = noisy.shape[-1], self.layout
        tapers = [_taper(length) for length in layout.patch]
        length, samples = layout.patch[-1] * channels, math.prod(layout.patch) * channels
        runs = np.repeat(math.prod(np.ix_(*tapers)), channels).reshape(-1, length)
        window = np.pad(runs, [(0, 0), (0, -length % WIDTH)]).astype(np.float32).ravel()
        inside = (np.arange(samples + -samples % WIDTH) < samples).astype(np.float32)
        side, faintest = max(len(inside), layout.size), float(faintest)

        def task(found: tuple[Box, Array]) -> tuple[Box, Array, Array]:
            box, members = found
            shape = noisy[box].shape
            steps, levels = flat_steps(shape[:-1]), np.empty(len(members))
            if isinstance(level, np.ndarray) and level.ndim:
                middle = np.array(layout.patch) // 2 @ steps
                levels[:] = level[box].ravel()[middle:][members].mean(axis=1)
            else:
                levels[:] = level
            lines = _offsets(steps, *map(range, layout.patch[:-1]), [0]).ravel() * channels
            source, starts = _with_room(noisy[box]), members * np.int32(channels)
            sums, counts = np.zeros((2, len(source)), np.float32)
            scratch = aligned_zeros((groups.MATRICES, side * (side + 1)), np.float32)
            rest = starts, (lines, length, window, inside), levels, faintest, sums, counts, scratch
            if pilot is None:
                groups.threshold(source, sharpen, *rest)
            else:
                groups.wiener(source, _with_room(pilot[box]), *rest)
            weights = counts[:-WIDTH].reshape(shape)[..., 0]
            for axis, taper in enumerate(tapers):
                first = -(len(taper) // 2)
                weights = ndimage.convolve1d(weights, taper, axis, mode="constant", origin=first)
            return box, sums[:-WIDTH].reshape(shape), weights

        all_sums, cover = np.zeros(noisy.shape, np.float32), np.zeros(noisy.shape[:-1], np.float32)

        def add(done: list[tuple[Box, Array, Array]]) -> None:
            for box, sums, weights in done:
                all_sums[box] += sums
                cover[box] += weights

        def divide(rows: slice) -> None:
            np.divide(all_sums[rows], cover[rows, ..., None], out=out[rows])

        count = len(self._found)
        done: list[Any] = []
        batches = -(-count // _BATCH)
        for first, last in itertools.pairwise(count * n // batches for n in range(batches + 1)):
            # One thread adds up the last batch, in order, while the others start on this one.
            jobs: list[partial[Any]] = [partial(add, done)]
            jobs += (partial(task, found) for found in self._found[first:last])
            done = pool.run(lambda job: job(), jobs)[1:]
            yield last / count
        add(done)
        pool.run(divide, pool.pieces(len(out), out[0].size))


@cache
def _taper(length: int) -> Array:
    return np.kaiser(length, _TAPER)


def _blocks(shape: Shape, layout: Layout) -> list[tuple[Array, ...]]:
    """For each block and axis, where its references start. The image's size alone decides them."""
    sides = zip(shape, layout.patch, layout.stride, strict=True)
    lines = [np.union1d(np.arange(0, n - p + 1, step), n - p) for n, p, step in sides]
    counts, cuts = np.array([*map(len, lines)]), np.ones(len(lines), int)
    most = np.clip(counts.prod() / _FEWEST_BLOCKS, _SMALLEST_BLOCK, _BLOCK)
    # The surroundings grow least if a block is cut where it is longest beside their width.
    spread = np.divide(layout.stride, np.multiply(layout.reach, 2) + layout.patch)
    while (counts / cuts).prod() > most:
        cuts[np.argmax(counts / cuts * spread * (cuts < counts))] += 1
    return [*itertools.product(*map(np.array_split, lines, cuts))]


def _with_room(image: Array) -> Array:
    """A flat copy, beyond whose end the kernels may read."""
    flat = np.zeros(image.size + WIDTH, np.float32)
    flat[:-WIDTH].reshape(image.shape)[...] = image
    return flat
