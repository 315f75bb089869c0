"""An image's values before and after: along a line, and through the bands of a pixel.

Places are given in the world, so a result may be finer than its input or cover only a part of it.
Each value is that of the nearest sample, since interpolating would make the input look less noisy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.io.common.layout import spacing_by_axis
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.presentation import stated

# A line is read in boxes around so many of its samples. More means fewer reads of a lazy image,
# and more read beside a slanting line.
_SAMPLES_A_READ = 512

# The distances along a line, and the (distances, channels) values there.
Profile = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Pair:
    """An input in its result's units, and that result. With `spectra` it holds abundances."""

    before: Source
    after: Source | None = None
    spectra: Array | None = None
    corrected: bool = False

    @classmethod
    def of(cls, before: Source, after: Source, used: Settings) -> "Pair":
        corrected = stated.corrects(used) and not stated.left_out(used)
        before = Run(before, used).stated_source(used) if corrected else before
        return cls(before, after, used.spectra, corrected)

    @property
    def names(self) -> tuple[str, str]:
        return "Before" + ", corrected" * self.corrected, (
            "After" if self.spectra is None else "Fitted"
        )

    def channels_at(self, point: Array) -> range:
        """All of them, or the one that a slider has chosen; none if it is beyond the bands."""
        grid, count = self.before.grids[0], self.before.channels
        if len(self.before.grids) > 1 or "C" not in grid.axes:
            return range(count)
        band = int(np.rint(grid.indices(point)[grid.axes.index("C")]))
        return range(band, band + 1) if 0 <= band < count else range(0)

    def read_before(self, points: Array, channels: range) -> Array:
        return _read(self.before, points, channels)

    def read_after(self, points: Array, channels: range) -> Array:
        """In the input's channels."""
        after = self.after
        assert after is not None
        if self.spectra is not None:
            return _read(after, points, range(after.channels)) @ self.spectra[:, channels]
        return _read(after, points, channels)


def profiles(pair: Pair, course: Array, channels: range) -> tuple[Profile, Profile, str | None]:
    """Before and after along the vertices `course`, and the unit of the distances."""
    assert pair.after is not None
    grid, steps = pair.before.grids[0], spacing_by_axis(pair.before.about)
    legs = np.diff(grid.indices(course), axis=0)
    moved = [a for a, leg in zip(grid.axes, legs.T, strict=True) if np.abs(leg).max() > 1e-6]
    unit = pair.before.about.unit if steps and set(moved) <= set(steps) else None
    lengths = np.linalg.norm(legs * [steps.get(a, 1) if unit else 1 for a in grid.axes], axis=1)
    (old, here), (new, there) = (_walk(x, course, lengths) for x in (pair.before, pair.after))
    return (old, pair.read_before(here, channels)), (new, pair.read_after(there, channels)), unit


def covers(source: Source, point: Array) -> bool:
    return bool(_places(source, point[None])[1][0])


def _walk(source: Source, course: Array, lengths: Array) -> tuple[Array, Array]:
    """The distances and the places of steps that are about one of the source's samples long."""
    legs = np.abs(np.diff(source.grids[0].indices(course), axis=0)).max(axis=1)
    shares = [n + np.arange(count) / count for n, count in enumerate(np.rint(legs).clip(1))]
    walked, vertices = np.hstack([*shares, len(legs)]), np.arange(len(course))
    points = np.stack([np.interp(walked, vertices, along) for along in course.T], axis=1)
    return np.interp(walked, vertices, np.hstack([0, np.cumsum(lengths)])), points


def _places(source: Source, points: Array) -> tuple[dict[str, Array], Array]:
    grid, sizes = source.grids[0], source.sizes
    # Halves all go one way. To the even neighbour, a line would skip every other sample.
    indices = np.floor(grid.indices(points) + 0.5 + 1e-6).astype(int).T
    places = {a: index for a, index in zip(grid.axes, indices, strict=True) if a != "C"}
    return places, np.all([(i >= 0) & (i < sizes[a]) for a, i in places.items()], axis=0)


def _read(source: Source, points: Array, channels: range) -> Array:
    """(points, channels), with NaN for nodata, bad bands, and all that the source lacks."""
    values = np.full((len(points), len(channels)), np.nan)
    places, inside = _places(source, points)
    found = np.flatnonzero(inside)
    for start, stop in pairwise([*range(0, len(found), _SAMPLES_A_READ), len(found)]):
        rows = found[start:stop]
        block = _box(source, {letter: index[rows] for letter, index in places.items()}, channels)
        values[rows] = np.where(block == source.about.nodata, np.nan, block)
    values[:, np.isin(channels, source.about.bad_channels)] = np.nan
    return values


def _box(source: Source, places: dict[str, Array], channels: range) -> Array:
    spans = {letter: slice(index.min(), index.max() + 1) for letter, index in places.items()}
    bands, one = slice(channels.start, channels.stop), len(source.arrays) == 1
    spans["C"] = bands if one else slice(None)
    index, order = tuple(spans[a] for a in source.layer_axes), "".join(places) + "C"
    parts: Sequence[Array] = [np.asarray(array[index]) for array in source.arrays]
    box = np.concatenate([arrange(part, source.layer_axes, order) for part in parts], axis=-1)
    picked = box[tuple(index - index.min() for index in places.values())]
    return picked if one else picked[:, bands]
