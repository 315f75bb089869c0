"""Offsets of whole lines, in one plane. Lines are its rows here, and NaN marks a gap.

An offset is the same all along its line, and has nothing to do with the next line's. The scene
is neither, except for a road or a fibre, which stands out from all the other lines.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing

SHORTEST = 24
# The axis of (..., Y, X, channels) along which each kind of line runs.
ALONG = {"rows": -2, "columns": -3}
# In standard deviations of the other lines' offsets. Lower spares fainter fibres, and more stripes.
_FIBRE = 4.8
# The same for the step between two lines, beyond which it is an edge of the scene.
_EDGE = 5.5
# In standard deviations of chance, for the agreement of the lines' two ends.
_SURE = 6.0
# Offsets that stand this far above the noise of single samples may be a drawn pattern.
_MOST_OVER_NOISE = 10.0
# Lone stripes are told from fibres by being so many, and both bright and dark.
_FEWEST_LONE = 4
_LONE_SHARE = 0.01
_FEWER_SHARE = 0.1
# What a Gaussian one line wide leaves of independent offsets.
_SMOOTHED = 0.53
# More leans harder on the flattest parts of a line, which have less scene and fewer samples.
_SLOPE_DOUBT = 30
# Steps that correlate so well with those further on are a pattern.
_PERIODIC = 0.35
# Smooth stripes correlate so well between the ends of the lines. A coast can reach less.
_ALIKE = 0.55
# In lines. Slower changes are shading, or the scene.
_LONGEST_PERIOD = 48


def kinds_of_line(stripes: str) -> tuple[str, ...]:
    """Those that this setting lets be mended."""
    return {"off": (), "rows": ("rows",), "columns": ("columns",)}.get(stripes, tuple(ALONG))


def robust_size(values: Array, axis: int | None = None) -> Array:
    """The standard deviation of values about zero, if most of them are Gaussian."""
    return 1.4826 * np.median(np.abs(values), axis=axis)


def _medians(steps: Array) -> Array:
    """Along the last axis, of what is not NaN; zero if all is."""
    ordered, count = np.sort(steps, axis=-1), np.count_nonzero(~np.isnan(steps), axis=-1)[..., None]
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.nan_to_num(middle.mean(axis=-1))


def _thirds(plane: Array) -> tuple[Array, float]:
    """(3, lines − 1): the step to the next line in each third of its length; and the noise."""
    steps = np.diff(plane, axis=0)
    thirds = np.array([_medians(part) for part in np.array_split(steps, 3, axis=1)])
    fine = np.diff(steps[::4], axis=1)
    fine = fine[~np.isnan(fine)]
    return thirds, float(np.abs(fine).mean()) / 1.6 if len(fine) else 0.0


def _lone(thirds: Array) -> Array:
    """The offset of each line that stands out alone from both neighbours, all along its length."""
    up, down = thirds[:, :-1], -thirds[:, 1:]
    both = np.concatenate([up, down])
    offset, chance = np.median(both, axis=0), float(robust_size(thirds))
    even = np.abs(both - offset).max(axis=0) < 0.5 * np.abs(offset)
    # The crest of a wider fibre has slopes beside it.
    slopes = np.pad(np.median(thirds, axis=0), 1)
    even &= np.minimum(slopes[:-3] * offset, -slopes[3:] * offset) < 0.5 * offset**2
    return np.pad(offset * (even & (np.abs(offset) > 3 * chance)), 1)


def _agreement(first: Array, last: Array) -> tuple[bool, float, float]:
    """Of the steps at the lines' two ends: whether they surely agree, how well, and the echo.

    One line's offset raises the step before it as much as it lowers the step after it.
    """
    first, last = ((clipped := np.clip(each, -2, 2)) - clipped.mean() for each in (first, last))
    same = float(first @ last)
    likeness = same / (np.sqrt((first @ first) * (last @ last)) + 1e-30)
    echo = float(first[1:] @ last[:-1] + first[:-1] @ last[1:]) / 2 / (abs(same) + 1e-30)
    return bool(likeness > _SURE * np.sqrt(1.5 / len(first))), float(likeness), echo


def _repeat(steps: list[Array]) -> bool:
    """Whether runs of steps between lines resemble themselves further on."""
    # The few edges of a pattern would outweigh it.
    steps = [np.clip(each, -(top := np.quantile(np.abs(each), 0.95)), top) for each in steps]
    steps = [each - each.mean() for each in steps]
    count = min(map(len, steps))
    echoes = np.sum([np.correlate(s, s, "full")[len(s) - 1 :][: count // 3 + 1] for s in steps], 0)
    shares = echoes / (count - np.arange(count // 3 + 1))
    beyond = int(np.argmax(shares < 0)) or len(shares)
    return bool(shares[beyond:].max(initial=0) > (_PERIODIC + 1.5 / np.sqrt(count)) * shares[0])


class Evidence(NamedTuple):
    """What the two ends of the lines agree on.

    The lines differ by something `shared` along them. It is `white` if it has nothing to do with
    the next line's, and `rough` if that holds but for the scene's slopes. Or some `lone` lines
    stand out. `step` is the usual one from line to line, and `over_noise` the same in standard
    deviations of the noise.
    """

    planes: list[Array]
    steps: list[Array]
    shared: bool
    white: bool
    rough: bool
    lone: bool
    step: float
    over_noise: float

    @classmethod
    def of(cls, planes: list[Array]) -> "Evidence | None":
        every = ((plane, *_thirds(plane)) for plane in planes if len(plane) >= SHORTEST)
        measured = [each for each in every if each[2] > 0]
        if not measured:
            return None
        lone = np.concatenate([_lone(thirds) for _, thirds, _ in measured])
        fewer = min(np.count_nonzero(lone > 0), np.count_nonzero(lone < 0))
        many = np.count_nonzero(lone) >= max(_FEWEST_LONE, _LONE_SHARE * len(lone))
        many &= fewer >= _FEWER_SHARE * np.count_nonzero(lone)
        sizes = np.array([(robust_size(thirds), noise) for _, thirds, noise in measured])
        scaled = [
            each[1] / (size + 1e-3 * noise)
            for each, (size, noise) in zip(measured, sizes, strict=True)
        ]
        first, _, last = np.concatenate(scaled, axis=1)
        sure, _, echo = _agreement(first, last)
        # The scene's slopes are shared too, but change little from line to line.
        quick = (
            each - ndimage.uniform_filter1d(each, _LONGEST_PERIOD // 2) for each in (first, last)
        )
        sure_of_quick, likeness, _ = _agreement(*quick)
        sure_of_bends, _, echo_of_bends = _agreement(np.diff(first) / 1.7, np.diff(last) / 1.7)
        return cls(
            [plane for plane, *_ in measured],
            [third for _, thirds, _ in measured for third in thirds],
            sure_of_quick and likeness > _ALIKE,
            sure and echo < -0.3,
            sure_of_bends and echo_of_bends < -0.45,
            bool(many),
            float(np.median(sizes[:, 0])),
            float(np.median(sizes[:, 0] / sizes[:, 1])),
        )

    @property
    def periodic(self) -> bool:
        """Whether the steps repeat, as a grating's do."""
        planes = self.planes[:: len(self.planes) // 4 + 1]
        return _repeat(self.steps) or _repeat([_line_steps(plane) for plane in planes])

    @property
    def on_a_scene(self) -> bool:
        """Whether the lines differ by more than their offsets and the noise."""
        found = []
        for plane in self.planes:
            rest = fill_missing(plane[..., None])[..., 0]
            rest = rest - rest.mean(axis=0)
            rest -= rest.mean(axis=1, keepdims=True)
            noise = np.abs(np.diff(np.diff(rest, axis=0), axis=1)).mean() / 1.6
            found.append(ndimage.uniform_filter(rest, (5, 3)).std() > 0.5 * noise)
        return 2 * sum(found) > len(found)

    @property
    def natural(self) -> bool:
        """Whether they look like an instrument's stripes on a scene, and not like a pattern."""
        return not self.periodic and self.on_a_scene


@dataclass(frozen=True)
class Striping:
    """Whether `all_lines` have offsets, and whether `lone` lines have large ones."""

    all_lines: bool
    lone: bool

    @classmethod
    def find(cls, planes: list[Array]) -> "Striping | None":
        seen = Evidence.of([plane for plane in planes if plane.shape[1] >= SHORTEST])
        if seen is None:
            return None
        dense = seen.white and seen.over_noise < _MOST_OVER_NOISE
        # Offsets that repeat are a ripple if they were added, and else the scene's.
        if not (dense or seen.lone) or seen.periodic:
            return None
        return cls(dense, seen.lone)

    def offsets(self, plane: Array, shared: bool = False) -> Array:
        """One for each line; if `shared`, without the part that is only the noise of its mean."""
        found = np.zeros(len(plane))
        if min(plane.shape) < SHORTEST // 2:
            return found
        if self.lone:
            found += _lone(_thirds(plane)[0])
        if not self.all_lines:
            return found
        plane, variance = plane - found[:, None], None
        if shared:
            first, last = (np.diff(_line_steps(half)) for half in np.array_split(plane, 2, axis=1))
            variance = (
                max(float(robust_size(first + last) ** 2 - robust_size(first - last) ** 2), 0) / 24
            )
        return found + line_offsets(plane, variance)


def line_offsets(plane: Array, variance: float | None = None, smooth: bool = False) -> Array:
    """The Wiener estimate of independent offsets, whose `variance` is measured if not given.

    `smooth` ones have whatever spectrum the two halves of the lines share.
    """
    steps = _line_steps(plane)
    steps[np.abs(steps - np.median(steps)) > _EDGE * robust_size(steps)] = 0
    profile = _summed(steps)
    if smooth:
        return _shared_part(profile, plane)
    rest = profile - ndimage.median_filter(profile, 21, mode="nearest")
    limit = _FIBRE * float(robust_size(steps)) / np.sqrt(2)
    # A wide fibre is set aside smoothly, so that the offsets on it are still found.
    soft = ndimage.gaussian_filter1d(rest, 1)
    sharper = 2 * soft - ndimage.gaussian_filter1d(soft, 1)
    wide = ndimage.maximum_filter1d(np.abs(soft) > limit * _SMOOTHED, 7) * sharper
    thin = (np.abs(rest - wide) > limit) * (rest - wide)
    cosines = fft.dct(profile - wide - thin, norm="ortho")
    power, half = np.square(cosines), len(cosines) // 2
    floor = float(power[half:].mean())
    # The scene's power falls steeply, so it is averaged over a fixed share of each frequency.
    sums, places = np.concatenate([[0], np.cumsum(power)]), np.arange(len(power))
    low = np.maximum(places * 3 // 4 - 1, 1)
    high = np.minimum(places * 4 // 3 + 3, len(power))
    chance = floor * np.sqrt(2 / (high - low))
    local = np.maximum((sums[high] - sums[low]) / (high - low) - chance, floor)
    local[half:] = floor
    gain = min(floor, np.inf if variance is None else variance) / np.maximum(local, 1e-30)
    gain[0] = 0
    return fft.idct(cosines * gain, norm="ortho")


def _summed(steps: Array) -> Array:
    return np.concatenate([[0], np.cumsum(steps)])


def _shared_part(profile: Array, plane: Array) -> Array:
    thirds = [_summed(_line_steps(third)) for third in np.array_split(plane, 3, axis=1)]
    cosines, parts = fft.dct(profile, norm="ortho"), fft.dct(thirds, norm="ortho")
    # Twice the variance of their mean, since too much taken from the scene is the worse fault.
    doubt = 2 * parts.var(axis=0, ddof=1) / 3
    # The spectra of the steps are level enough to be averaged.
    waves = np.arange(len(profile)) / (2 * len(profile))
    power, doubt = (ndimage.uniform_filter1d(each * waves**2, 15) for each in (cosines**2, doubt))
    fast = np.clip(2 * waves * _LONGEST_PERIOD - 1, 0, 1)
    return fft.idct(cosines * fast * np.clip(1 - doubt / (power + 1e-30), 0, 1), norm="ortho")


def _line_steps(plane: Array) -> Array:
    return usual_steps(np.diff(plane, axis=0))[0]


def usual_steps(steps: Array) -> tuple[Array, Array]:
    """From each line to the next, measured mostly where the scene is flat; and the weights."""
    known, typical = ~np.isnan(steps), _medians(steps)
    for _ in range(3):
        rest = np.nan_to_num(steps - typical[:, None])
        noise = ndimage.uniform_filter(np.square(rest), (5, 9))
        slope = ndimage.uniform_filter(np.square(ndimage.uniform_filter(rest, (3, 7))), (5, 7))
        doubt = np.abs(noise + _SLOPE_DOUBT * slope)
        usual = np.quantile(doubt[::2, ::3], 0.3) + 0.02 * noise.mean() + 1e-30
        weights = known / np.square(doubt / usual + 0.5)
        limit = 4 * np.sqrt(np.maximum(noise, 0))
        pull = (weights * np.clip(rest, -limit, limit)).sum(axis=1)
        typical = typical + pull / np.maximum(weights.sum(axis=1), 1e-30)
    return typical.astype(float), weights
