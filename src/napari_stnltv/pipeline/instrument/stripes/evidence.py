"""Whether the lines of some planes have stripes, and of what kind."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.instrument.stripes.steps import (
    LONGEST_PERIOD,
    SHORTEST,
    in_thirds,
    line_steps,
    lone_offsets,
    robust_size,
)

# In standard deviations of chance, for the agreement of the lines' two ends.
_SURE = 6.0
# Lone stripes are told from fibres by being so many, and both bright and dark.
_FEWEST_LONE = 4
_LONE_SHARE = 0.01
_FEWER_SHARE = 0.1
# Steps that correlate so well with those further on are a pattern.
_PERIODIC = 0.35
# Smooth stripes correlate so well between the ends of the lines. A coast can reach less.
_ALIKE = 0.55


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
        every = ((plane, *in_thirds(plane)) for plane in planes if len(plane) >= SHORTEST)
        measured = [each for each in every if each[2] > 0]
        if not measured:
            return None
        lone = np.concatenate([lone_offsets(thirds) for _, thirds, _ in measured])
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
        quick = [
            each - ndimage.uniform_filter1d(each, LONGEST_PERIOD // 2) for each in (first, last)
        ]
        sure_of_quick, likeness, _ = _agreement(*quick)
        sure_of_quick &= bool(robust_size(quick[0] + quick[1]) > robust_size(first + last) / 2)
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
        return _repeat(self.steps) or _repeat([line_steps(plane) for plane in planes])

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
