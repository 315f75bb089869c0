"""Shadows in the logarithm of one plane, whose light runs along its rows. NaN marks a gap.

A shadow is a dark valley across a few rows that begins anywhere, and runs on to the far edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing

# In rows, from a valley's floor to its sides.
_SIDES = (2, 4, 8, 14)
# Valleys are looked for in the means of so many pixels, and need this many clear ones.
CELL = 8
_CLEAR_CELLS = 4.0
_SHORTEST = 40
# In the logarithm. A fainter shadow is not seen, and behind a deeper one little is left to lift.
_FAINTEST = 0.03
_DEEPEST = 2.0
# In standard errors of the depth.
_SURE = 5.0
# Of the depth, in each third of a shadow. Less lets it fade further, and takes more dark lines.
_LASTING = 0.3


class Shadow(NamedTuple):
    """It takes `profile` · `course` from the rows that begin at `top`."""

    top: int
    profile: Array
    course: Array

    @property
    def rows(self) -> slice:
        return slice(self.top, self.top + len(self.profile))

    @property
    def start(self) -> int:
        return int(np.argmax(self.course > 0))


class Valley(NamedTuple):
    score: float
    row: int
    side: int
    start: int


def binned(plane: Array, size: int = CELL) -> Array:
    """The means of so many pixels along each row, without what is left over at its beginning."""
    cells = plane[:, plane.shape[1] % size :].reshape(len(plane), -1, size)
    return cells @ np.full(size, 1 / size, plane.dtype)


def valleys(cells: Array) -> list[list[Valley]]:
    """The clearest first: of light from the left, and of light from the right."""
    cells = fill_missing(cells[..., None])[..., 0]
    scores, starts = np.zeros((2, 2, len(_SIDES), len(cells)))
    for index, side in enumerate(_SIDES):
        if len(cells) <= 2 * side + 2:
            break
        up, down = (
            cells[rows] - cells[side:-side] for rows in (np.s_[: -2 * side], np.s_[2 * side :])
        )
        # What changes along a row is noise, or the scene.
        change = np.abs(np.diff(up[::3], axis=1)).ravel()
        usual = np.partition(change, len(change) // 2)[len(change) // 2] + _FAINTEST / 2
        votes = np.clip(np.minimum(up, down) / np.float32(usual) - 0.6, -1, 1)
        for way in (0, 1):
            sums = np.cumsum(votes[:, :: 2 * way - 1], axis=1)
            scores[way, index, side:-side] = sums.max(axis=1)
            starts[way, index, side:-side] = votes.shape[1] - 1 - sums.argmax(axis=1)
    found = []
    for score, start in zip(scores, starts, strict=True):
        best, which = score.max(axis=0), score.argmax(axis=0)
        rows = np.flatnonzero((best >= _CLEAR_CELLS) & (best == ndimage.maximum_filter1d(best, 3)))
        own = [
            Valley(best[y], int(y), _SIDES[which[y]], int(start[which[y], y]) * CELL) for y in rows
        ]
        found.append(sorted(own, reverse=True))
    return found


def find_shadows(plane: Array, most: int | None = None) -> list[Shadow]:
    """Of light from the left. With `most`, only so many valleys are tried, and once."""
    plane, found = plane.copy(), list[Shadow]()
    for _ in range(3 if most is None else 1):
        count = len(found)
        for valley in valleys(binned(plane))[0][:most]:
            if (shadow := _measured(plane, *valley[1:])) is not None:
                plane[shadow.rows] += np.outer(shadow.profile, shadow.course)
                found.append(shadow)
        if len(found) == count:
            break
    return found


def _weights(rest: Array) -> Array:
    """For steps between rows, from what their shadow leaves of them."""
    known = ~np.isnan(rest)
    square = np.square(np.nan_to_num(rest))
    least = float(np.median(square[known])) + 1e-6 if known.any() else 1.0
    return known / (ndimage.uniform_filter(square, (5, 11)) + least)


def _measured(plane: Array, row: int, side: int, start: int) -> Shadow | None:
    top = max(row - 2 * side - 2, 0)
    steps = np.diff(plane[top : row + 2 * side + 3], axis=0)
    length, row = steps.shape[1], row - top
    values = np.nan_to_num(steps)
    for _ in range(2):
        if length - start < _SHORTEST:
            return None
        slopes = np.median(values[:, start:], axis=1)
        for _ in range(2):
            weights = _weights(steps[:, start:] - slopes[:, None])
            total = weights.sum(axis=1) + 1e-9
            slopes = (weights * values[:, start:]).sum(axis=1) / total
        # The plane is smoothed along its rows, so a few samples are worth one.
        errors = np.sqrt(6 / total)
        found = _valley(slopes, errors, row, side)
        if found is None:
            return None
        first, profile = found
        own = slice(first, first + len(profile) - 1)
        slopes, part = -np.diff(profile), values[own]
        spread = np.square(errors[own, None]) * (length - start) / 3
        gain = np.log1p(np.square(part) / spread) - np.log1p(
            np.square(part - slopes[:, None]) / spread
        )
        gain = (gain * ~np.isnan(steps[own])).sum(axis=0)
        start = length - 1 - int(np.cumsum(gain[::-1]).argmax())
    if length - start < _SHORTEST:
        return None
    weights = _weights(steps[own, start:] - slopes[:, None]) * slopes[:, None]
    sums = np.array([(weights * v).sum(axis=0) for v in (part[:, start:], slopes[:, None])])
    thirds = np.array([s.sum(axis=1) for s in np.array_split(sums, 3, axis=1)])
    shares = thirds[:, 0] / (thirds[:, 1] + 1e-30)
    if shares.min() < _LASTING:
        return None
    # Each third counts as far as it was measured.
    shares = 1 + (shares - 1) * thirds[:, 1] / (thirds[:, 1] + 600)
    middles = start + (length - start) * np.array([1, 3, 5]) / 6
    course = np.interp(np.arange(length), middles, shares) * (np.arange(length) >= start)
    return Shadow(top + first, profile, course)


def _valley(slopes: Array, errors: Array, row: int, side: int) -> tuple[int, Array] | None:
    """The first row and the depths of the valley near `row`, in the profile with these slopes."""
    heights = np.concatenate([[0], np.cumsum(slopes)])
    near = max(row - side // 2, 0)
    floor = near + int(heights[near : row + side // 2 + 1].argmin())
    # A rim lies where the climb is no longer worth a row.
    cost = np.median(errors) / 3 + 0.01 * np.ptp(heights)
    worth = heights - cost * np.abs(np.arange(len(heights)) - floor)
    first, last = int(worth[: floor + 1].argmax()), floor + int(worth[floor:].argmax())
    low, high = sorted(heights[[first, last]] - heights[floor])
    doubt = max(errors[first:floor].max(initial=0), errors[floor:last].max(initial=0))
    if not max(_FAINTEST, _SURE * doubt, high / 3) < low < _DEEPEST:
        return None
    # The two sides are stretched to one height, since a step between them is the scene's.
    part, down = heights[first : last + 1] - heights[floor], floor - first
    depths = np.concatenate([1 - part[:down] / part[0], 1 - part[down:] / part[-1]])
    return first, np.maximum(depths, 0) * (low + high) / 2
