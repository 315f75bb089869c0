"""Shadows in the logarithm of one plane, whose light runs along its rows. NaN marks a gap.

A shadow is a dark valley across a few rows that begins anywhere, and runs on to the far edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.instrument.stripes.steps import usual_steps

# In rows, from a valley's floor to its sides.
_SIDES = (2, 4, 8, 14)
# Valleys are looked for in the means of so many pixels, and need this many clear ones.
CELL = 8
_CLEAR_CELLS = 2.5
# In pixels. A scene has many valleys that are straight for less.
_SHORTEST, _LONG = 40, 96
# The plane is smoothed along its rows, so this many samples are worth one.
_ALIKE_SAMPLES = 4
# In the logarithm. A fainter shadow is not seen, and behind a deeper one little is left to lift.
_FAINTEST = 0.03
_DEEPEST = 2.0
# In standard errors of the depth.
_SURE = 4.5
# Of the depth, in each part of a shadow. Less lets it fade further, and takes more dark lines.
_LASTING = 0.3
# Less lifts shadows that change more along their way, and more of the scene.
_ALIKE = 0.5
_UNCLEAR, _CLEAR = 0.7, 0.9
# Of the depth. What its first part lacks beyond this is another shadow.
_JOINED = 0.2
# In rows: from one end of a shadow to the other, and to where a fibre may go on.
_MOST_DRIFT = 0.5
_FURTHEST = 4


class Shadow(NamedTuple):
    """It takes `profile` · `course` from the rows that begin at `top`.

    `likeness` is one if it has the same profile all along, as little in a scene has.
    """

    top: int
    profile: Array
    course: Array
    likeness: float

    @property
    def rows(self) -> slice:
        return slice(self.top, self.top + len(self.profile))

    @property
    def clearness(self) -> float:
        """From zero for what a scene can show too, to one."""
        long = min((len(self.course) - self.start) / min(_LONG, len(self.course) / 2), 1)
        return long**2 * float(np.clip((self.likeness - _UNCLEAR) / (_CLEAR - _UNCLEAR), 0, 1))

    @property
    def sharpness(self) -> float:
        depth = float(self.profile.max())
        return self.clearness * min(depth, _DEEPEST / 4) * depth / float(self.profile.sum() + 1e-9)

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
        if side > 2:
            cells = ndimage.uniform_filter1d(cells, 3, axis=0)
        up, down = (
            cells[rows] - cells[side:-side] for rows in (np.s_[: -2 * side], np.s_[2 * side :])
        )
        # What changes along a row is noise, or the scene.
        change = np.abs(np.diff(up[::3], axis=1)).ravel()
        usual = np.partition(change, len(change) // 2)[len(change) // 2] + _FAINTEST / 2
        votes = np.clip(np.minimum(up, down) / np.float32(usual) - 0.6, -1, 1)
        # A cell in which the scene itself is steep says little either way.
        steep = np.maximum(np.abs(up - down), -np.minimum(up, down)) / np.float32(3 * usual)
        votes /= 1 + np.square(steep)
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


def _amid_the_scene(plane: Array) -> list[Valley]:
    """Valleys that show only in the flat stretches between the things of a crowded scene."""
    steps, found = np.diff(plane, axis=0), []
    for start in (0, steps.shape[1] // 3, 2 * steps.shape[1] // 3):
        slopes, errors = _slopes(steps[:, start:])
        heights = np.concatenate([[0], np.cumsum(slopes)])
        for side in _SIDES[:3]:
            depths = np.minimum(heights[: -2 * side], heights[2 * side :]) - heights[side:-side]
            scores = depths / (np.median(errors) * np.sqrt(side))
            sure = (scores > _SURE / 2) & (scores == ndimage.maximum_filter1d(scores, 5))
            found += [
                Valley(scores[y], y + side, side, start) for y in np.flatnonzero(sure).tolist()
            ]
    clearest = {valley.row // 3: valley for valley in sorted(found)}
    return sorted(clearest.values(), reverse=True)


def find_shadows(plane: Array, most: int | None = None) -> list[Shadow]:
    """Of light from the left. With `most`, only so many valleys are tried, and once."""
    plane, found = plane.copy(), list[Shadow]()
    for _ in range(3 if most is None else 1):
        count = len(found)
        for valley in [*valleys(binned(plane))[0][:most], *_amid_the_scene(plane)[:most]]:
            if (shadow := shadow_at(plane, valley)) is not None:
                plane[shadow.rows] += np.outer(shadow.profile, shadow.course)
                found.append(shadow)
        if len(found) == count:
            break
    return found


def _slopes(steps: Array) -> tuple[Array, Array]:
    """The step that is usual along each row, and its standard error."""
    slopes, weights = usual_steps(steps)
    pulls = weights * np.nan_to_num(steps - slopes[:, None])
    spread = ndimage.uniform_filter1d(
        np.square(pulls).sum(axis=1) / (weights.sum(axis=1) + 1e-9), 3
    )
    return slopes, np.sqrt(_ALIKE_SAMPLES * (np.abs(spread) + 1e-6) / (weights.sum(axis=1) + 1e-9))


def shadow_at(plane: Array, valley: Valley) -> Shadow | None:
    """None if the valley turns out to be the scene's."""
    _, row, side, start = valley
    top = max(row - 2 * side - 2, 0)
    steps = np.diff(plane[top : row + 2 * side + 3], axis=0)
    length, row = steps.shape[1], row - top
    for _ in range(2):
        if length - start < _SHORTEST:
            return None
        slopes, errors = _slopes(steps[:, start:])
        if (found := _valley(slopes, errors, row, side)) is None:
            return None
        first, profile = found
        own = slice(first, first + len(profile) - 1)
        start = _start(steps[own], -np.diff(profile), np.square(errors[own]) * (length - start) / 2)
    if length - start < _SHORTEST:
        return None
    parts = np.array_split(steps[own, start:], np.clip((length - start) // 40, 3, 5), axis=1)
    seen, errors = map(np.array, zip(*map(_slopes, parts), strict=True))
    slopes = -np.diff(profile)
    known = (np.square(slopes / errors)).sum(axis=1)
    shares = (seen * slopes / errors**2).sum(axis=1) / known
    if (shares + 1 / np.sqrt(known)).min() < _LASTING:
        return None
    misfit = (np.square((seen - shares[:, None] * slopes) / errors) - 1).sum(axis=1) / known
    # What the noise alone would give does not count against it, up to a point.
    chance = np.minimum((1 + np.sqrt(len(slopes))) / known, 1 - _UNCLEAR)
    unlike = np.maximum(misfit + np.square(1 - shares) - chance, chance / 3)
    likeness = 1 - 1.5 * float(np.average(unlike, weights=np.sqrt(known)))
    # A dark fibre wanders across the rows, which a shadow cannot.
    sideways = np.gradient(np.pad(slopes, 1))[1:-1]
    sureness = np.square(sideways / errors).sum(axis=1)
    places = (seen * sideways / errors**2).sum(axis=1) / sureness / np.maximum(shares, _LASTING)
    drift = abs(places[-1] - places[0]) - 2 * np.sqrt(1 / sureness[0] + 1 / sureness[-1])
    if likeness < _ALIKE or drift > _MOST_DRIFT or _runs_on(steps, own, slopes, start):
        return None
    # A shadow that joins this one further on is left for the next round.
    early = np.concatenate([[0], np.cumsum(-seen[0])])
    early -= np.linspace(0, early[-1], len(early))
    excess = np.maximum(profile - np.maximum(early, 0) - 2.5 * np.median(errors[0]), 0)
    if excess.max() > _JOINED * profile.max():
        profile, shares = profile - excess, np.ones(len(shares))
    # Each part counts as far as it was measured.
    shares = 1 + (shares - 1) * known / (known + 100)
    middles = start + (length - start) * (np.arange(len(shares)) + 0.5) / len(shares)
    course = np.interp(np.arange(length), middles, shares) * (np.arange(length) >= start)
    # Nor need this one be the first in its rows.
    if start >= _SHORTEST:
        before = slice(start - _SHORTEST, start)
        seen, errors = _slopes(steps[own, before])
        sureness = np.square(slopes / errors).sum()
        share = float((seen * slopes / errors**2).sum() / sureness)
        if share > max(_JOINED, _SURE / np.sqrt(sureness)):
            variances = np.square(errors) * _SHORTEST / 2
            course[_start(steps[own, :start], share * slopes, variances) : start] = min(share, 1)
    return Shadow(top + first, profile, course, likeness)


def _runs_on(steps: Array, own: slice, slopes: Array, start: int) -> bool:
    """Whether the same valley lies in other rows just before `start`."""
    if start < _SHORTEST // 2:
        return False
    seen, errors = _slopes(steps[:, max(start - _SHORTEST, 0) : start - CELL // 2])
    shares = np.correlate(np.pad(seen, _FURTHEST), slopes)[own.start :][: 2 * _FURTHEST + 1]
    doubt = 2 * np.median(errors) * np.sqrt(slopes @ slopes)
    return bool(shares.argmax() != _FURTHEST and shares.max() - doubt > 0.6 * (slopes @ slopes))


def _start(steps: Array, slopes: Array, variances: Array) -> int:
    """From where on these `slopes` explain the steps better than none."""
    without, with_them = (
        np.log1p(np.square(rest) / variances[:, None]) for rest in (steps, steps - slopes[:, None])
    )
    return steps.shape[1] - 1 - int(np.nansum(without - with_them, axis=0)[::-1].cumsum().argmax())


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
