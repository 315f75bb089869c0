"""Low-rank filtering of groups of similar patches, for white noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape, check_numbered, flat_steps
from napari_stnltv.core.graph import relative_spacing
from napari_stnltv.core.kernels import groups, pool
from napari_stnltv.core.kernels.lanes import WIDTH, aligned_zeros

_REACH = 12
_TAPER = 2.0
# Groups are filtered in batches of this many, between which a run can report or stop.
_BATCH = 1 << 14


def _grid(*lines: Sequence[int] | Array) -> Array:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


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
    """For each reference patch of a guide (..., channels), the most similar patches near it."""

    def __init__(self, guide: Array, layout: Layout, alike: float = 1e-9) -> None:
        """Patches whose mean squared difference is under `alike` are not told apart."""
        self.layout, self._shape = layout, guide.shape[:-1]
        check_numbered(self._shape)
        places = [n - p + 1 for n, p in zip(self._shape, layout.patch, strict=True)]
        margin = [*layout.reach[:-1], WIDTH]
        planes = np.moveaxis(guide, -1, 0).astype(np.float32, order="C")
        if not np.isfinite(planes).all():
            raise ValueError(
                "The values overflowed while the image was filtered, as its noise is too small "
                "beside its contrast. State a larger noise."
            )
        planes = np.pad(planes, [(0, 0), *((m, m) for m in margin)])
        outside = np.full(planes.shape[1:], np.inf, np.float32)
        outside[tuple(slice(m, m + n) for m, n in zip(margin, places, strict=True))] = 0
        lines = zip(places, layout.stride, strict=True)
        references = _grid(*(np.union1d(np.arange(0, n, step), n - 1) for n, step in lines))
        offsets = _grid(*(range(-m, m + 1) for m in margin[:-1]), range(-WIDTH, WIDTH))
        # Such patches are taken in a scrambled order: picking by their noise would print it into
        # the result. A reference is always in its own group.
        scramble = np.random.RandomState(0).random_sample(len(offsets))
        samples = math.prod(layout.patch) * len(planes)
        least = (alike * samples * (1 + scramble / 4) * offsets.any(axis=1)).astype(np.float32)
        least[np.abs(offsets[:, -1]) > layout.reach[-1]] = np.inf
        padded, flat = flat_steps(planes.shape), flat_steps(self._shape)
        starts, shifts = (references + margin) @ padded[1:], offsets[:: 2 * WIDTH] @ padded[1:]
        taps = _grid(range(len(planes)), *map(range, layout.patch)) @ padded
        moves, origins = (offsets @ flat).astype(np.int32), (references @ flat).astype(np.int32)
        self._members = np.empty((len(references), layout.size), np.int32)

        def task(part: slice) -> None:
            scratch = np.empty(len(offsets), np.float32), np.empty(len(offsets) + 1, np.int32)
            chosen = self._members[part]
            groups.match(
                planes.ravel(),
                outside.ravel(),
                starts[part],
                taps,
                shifts,
                least,
                chosen,
                scratch,
            )
            chosen[...] = moves[chosen] + origins[part, None]

        pool.run(task, pool.pieces(len(references), len(offsets)))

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
    ) -> Iterator[float]:
        """Damp each group's directions of less energy than `level`, and average the patches.

        `level` is one number or one for each pixel.
        Yields the share that is done; `out` is written at the end. See `kernels.groups.shrink`.
        """
        channels, size = noisy.shape[-1], self.layout.size
        pixels = _grid(*map(range, self.layout.patch)) @ flat_steps(self._shape)
        taps = (pixels[:, None] * channels + np.arange(channels)).ravel()
        tapers = [np.kaiser(length, _TAPER) for length in self.layout.patch]
        window = np.repeat(math.prod(np.ix_(*tapers)), channels).astype(np.float32)
        source = np.ascontiguousarray(noisy, np.float32).reshape(-1, channels)
        guide = source[:0] if pilot is None else np.ascontiguousarray(pilot, np.float32)
        guide = guide.reshape(-1, channels)
        middle = np.array(self.layout.patch) // 2 @ flat_steps(self._shape)

        def task(members: Array) -> tuple[slice, Array, Array]:
            levels = np.empty(len(members))
            levels[:] = np.ravel(level)[members + middle].mean(axis=1) if np.ndim(level) else level
            span = slice(int(members.min()), int(members.max() + pixels[-1]) + 1)
            sums = np.zeros_like(source[span])
            counts = np.zeros((len(sums), 1), np.float32)
            scratch = (
                aligned_zeros((3, len(taps) + -len(taps) % 4, size), np.float32),
                aligned_zeros((3, size, size), np.float32),
                np.empty(len(taps), np.float32),
            )
            local = (members - span.start).reshape(len(members), -1, WIDTH)
            groups.shrink(
                source[span], guide[span], local, taps, window, levels, sharpen,
                sums, counts, scratch,
            )  # fmt: skip
            return span, sums, counts

        all_sums, all_counts = np.zeros_like(source), np.zeros((len(source), 1), np.float32)
        batches = np.array_split(self._members, -(-len(self._members) // _BATCH))
        for index, batch in enumerate(batches):
            parts = np.array_split(batch, min(8, -(-len(batch) // 64)))
            for span, sums, counts in pool.run(task, parts):
                all_sums[span] += sums
                all_counts[span] += counts
            yield (index + 1) / len(batches)
        cover = all_counts.reshape(self._shape)
        for axis, taper in enumerate(tapers):
            cover = ndimage.convolve1d(
                cover, taper, axis, mode="constant", origin=-(len(taper) // 2)
            )
        np.divide(all_sums.reshape(noisy.shape), cover[..., None], out=out)
