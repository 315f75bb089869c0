"""Stripes that multiply the light, in one plane. Lines are its rows here, and NaN marks a gap.

They are offsets of the logarithm, once the black level is known.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.instrument.stripes.evidence import Evidence
from napari_stnltv.pipeline.instrument.stripes.offsets import Striping, smooth_offsets
from napari_stnltv.pipeline.instrument.stripes.shadows import (
    CELL,
    Valley,
    binned,
    find_shadows,
    shadow_at,
    valleys,
)
from napari_stnltv.pipeline.instrument.stripes.steps import SHORTEST, robust_size

# Under the darkest of the image, in its contrast: where black may lie, if it is not at zero.
_BLACKS = (0.03, 0.07, 0.15, 0.3, 0.6, 1.5, 4.0)
# In standard deviations of chance, by which gains must explain the lines better than offsets.
_SURE = 3.0
# Fewer clear dark lines may be the scene's, and so may those that are not so many times as sharp
# as the bright ones.
_FEWEST_SHADOWS = 2.6
_DARKER = 1.5
_FEW_SHADOWS = 5
_VALLEYS_TRIED = 10
# Every run waits for a glance at so many, if their score is this many times their side.
_VALLEYS_GLANCED = 2
_WORTH_A_GLANCE = 1.5
# In steps between lines. With less light, the streaks in a scanner's noise pass for shadows.
_LIT = 6.0
# Of the steps between lines, in the logarithm. Stronger stripes are the scene's.
_STRONGEST = 0.5


@dataclass(frozen=True)
class Gains:
    """The light is what lies above `black`, and is only noise up to `floor`.

    `lines` are as for offsets, and `smooth` if neighbouring lines are alike. `light` is 1 for
    shadows of light from the left, −1 from the right, and 0 for none.
    """

    black: float
    floor: float
    lines: Striping | None = None
    smooth: bool = False
    light: int = 0
    shadows: int = 0

    @classmethod
    def find(cls, planes: list[Array], forced: bool, highest: float = np.inf) -> "Gains | None":
        """Black lies at `highest` or below."""
        planes = [p for p in planes if len(p) >= SHORTEST and p.shape[1] >= max(SHORTEST, 6 * CELL)]
        cells = [binned(plane) for plane in planes]
        values = np.concatenate([each.ravel()[::3] for each in cells] or [np.zeros(0)])
        if not (values := values[~np.isnan(values)]).size:
            return None
        low, high = np.quantile(values, [0.02, 0.98]).tolist()
        steps = np.concatenate([np.diff(plane[::8], axis=1).ravel() for plane in planes])
        floor = float(np.nanmean(np.abs(steps))) / 2 if not np.isnan(steps).all() else 0.0
        if not (floor > 0 and high > low):
            return None
        self = cls(min(low - floor, 0), floor)
        logarithms = [self.logarithm(each) for each in cells]
        evidence = Evidence.of(logarithms)
        found = [valleys(each) for each in logarithms]
        ways = [
            [(v, plane) for plane, own in zip(planes, found, strict=True) for v in own[way]]
            for way in (0, 1)
        ]
        scores = [sum(valley.score for valley, _ in way) for way in ways]
        light = 1 if scores[0] >= scores[1] else -1
        clearest = sorted(ways[light < 0], key=lambda pair: -pair[0].score / (pair[0].side + 4))
        striped = evidence is not None and (
            evidence.shared or evidence.white or evidence.rough or evidence.lone
        )
        shadowed = forced or (
            len(clearest) >= _FEWEST_SHADOWS
            and high - self.black > _LIT * _usual_step(cells)
            and any(
                self._is_shadow(p[:, ::light], v)
                for v, p in clearest[:_VALLEYS_GLANCED]
                if v.score > _WORTH_A_GLANCE * v.side
            )
        )
        if not (striped or shadowed):
            return None
        black, advantage = _black(cells, min(low, highest), high - low)
        self = replace(self, black=black if advantage > _SURE else self.black)
        if advantage < -_SURE or evidence is None:
            return None
        multiplied = advantage > _SURE and (forced or evidence.natural)
        multiplied &= forced or evidence.step < _STRONGEST
        if multiplied and (evidence.white or (evidence.rough and not evidence.shared)):
            return replace(self, lines=Striping(True, forced or evidence.lone))
        if shadowed and not evidence.white:
            self = self._with_shadows(planes, light, forced, advantage, evidence.shared)
        if multiplied and evidence.lone and not self.light:
            self = replace(self, lines=Striping(False, True))
        if multiplied and evidence.shared:
            profile = smooth_offsets(logarithms[0])
            fibres = profile.std() > _STRONGEST / 2 or profile.max() > -2 * profile.min()
            self = replace(self, smooth=forced or not fibres)
        return self if self.lines or self.smooth or self.light else None

    def _is_shadow(self, plane: Array, valley: Valley) -> bool:
        """A quick look at one valley, which spares most images the longer one."""
        top = max(valley.row - 3 * valley.side, 0)
        part = self._smoothed(plane[top : valley.row + 3 * valley.side + 1])
        shadow = shadow_at(part, valley._replace(row=valley.row - top))
        return shadow is not None and shadow.clearness > 0

    def _with_shadows(
        self, planes: list[Array], light: int, forced: bool, advantage: float, shared: bool
    ) -> "Gains":
        planes = [self._smoothed(plane)[:, ::light] for plane in planes]
        dark = [shadow for plane in planes for shadow in find_shadows(plane, _VALLEYS_TRIED)]
        clear = sum(shadow.clearness for shadow in dark)
        if not dark or (not forced and clear < _FEWEST_SHADOWS + (len(planes) - 1) / 2):
            return self
        # Between bright fibres there are valleys too, but wider ones. Smooth gains have both.
        bright = [shadow for plane in planes for shadow in find_shadows(-plane, _VALLEYS_TRIED)]
        if sum(s.sharpness for s in dark) < _DARKER ** (1 + shared) * sum(
            s.sharpness for s in bright
        ):
            return self
        starts = np.quantile([shadow.start for shadow in dark], [0.2, 0.8]).astype(int)
        # Lines right across an even field may as well be dark fibres.
        if not (forced or advantage > _SURE / 2 or starts[1] >= 3 * CELL):
            return self
        # A few may be evenly spaced by chance, but then do not begin together.
        if not forced and (np.ptp(starts) < 3 * CELL or len(dark) > _FEW_SHADOWS * len(planes)):
            behind = Evidence.of([plane[:, starts[1] :] for plane in planes])
            if behind is None or not behind.natural:
                return self
        return replace(self, light=light, shadows=len(dark))

    def logarithm(self, plane: Array) -> Array:
        """It turns straight where the light is only noise."""
        return np.arcsinh((plane - self.black) / self.floor).astype(np.float32)

    def _smoothed(self, plane: Array) -> Array:
        """The logarithm of a few pixels' mean, with NaN where there is no light to measure by."""
        filled = fill_missing((plane - self.black)[..., None])[..., 0]
        light = ndimage.uniform_filter1d(filled, 3, axis=1)
        lit = ndimage.uniform_filter1d(filled, 15, axis=1) > 1e-3 * self.floor
        return np.where(lit & ~np.isnan(plane), np.arcsinh(light / self.floor), np.nan).astype("f")

    def logarithms(self, plane: Array) -> Array:
        """Of the gain at each sample, or of each line."""
        found: Array = np.zeros((len(plane), 1), np.float32)
        if min(plane.shape) < SHORTEST or np.isnan(plane).all():
            return found
        smoothed = self._smoothed(plane)
        if self.light:
            found = np.zeros(plane.shape, np.float32)
            for shadow in find_shadows(smoothed[:, :: self.light]):
                found[shadow.rows, :: self.light] -= np.outer(shadow.profile, shadow.course)
        rest = smoothed - found
        if self.lines is not None:
            found = found + (
                offsets := self.lines.offsets(rest, shared=True)[:, None].astype(np.float32)
            )
            rest = rest - offsets
        if self.smooth and ((left := Evidence.of([rest])) is not None and left.shared):
            found = found + smooth_offsets(rest)[:, None].astype(np.float32)
        return found


def _usual_step(cells: list[Array]) -> float:
    steps = np.concatenate([np.diff(each, axis=0).ravel()[::3] for each in cells])
    return float(robust_size(np.append(steps[~np.isnan(steps)], 0)))


def _black(cells: list[Array], low: float, contrast: float) -> tuple[float, float]:
    """The level above which the steps between lines grow, and how surely they do."""
    blacks = [*([0.0] if low > 0 else []), *(low - share * contrast for share in _BLACKS)]
    costs, lines = np.zeros(len(blacks) + 1), 0
    for each in cells:
        steps, level = np.diff(each, axis=0), np.nan_to_num(each[1:] + each[:-1]) / 2
        known, steps = ~np.isnan(steps), np.nan_to_num(steps)
        changes = np.square(np.diff(steps, axis=1, prepend=steps[:, 1:2]))
        variance = ndimage.uniform_filter(changes, (7, 3)) + 1e-3 * changes.mean() + 1e-30
        shapes = [np.maximum(level - black, 0.01 * contrast) for black in blacks]
        # Gains that were fitted to the same cells would take up the scene's own steps.
        first = np.arange(steps.shape[1]) // 3 % 2 == 0
        for index, shape in enumerate([*shapes, np.ones_like(level)]):
            for own in (first, ~first):
                gains = _gains(*(each[:, own] for each in (steps, shape, variance, known)))
                misfits = np.log1p(np.square(steps - gains * shape) / variance)
                costs[index] += 1.5 * misfits[known & ~own].sum()
        lines += len(steps)
    chance = np.sqrt(lines)
    # Of those that explain the lines about as well, zero is the likeliest.
    best = 0 if low > 0 and costs[0] < costs.min() + 2 * chance else costs[:-1].argmin()
    return blacks[best], float((costs[-1] - costs[best]) / chance)


def _gains(steps: Array, shape: Array, variance: Array, known: Array) -> Array:
    """For each line, the factor on `shape` that gives most of its steps."""
    gains = np.median(steps / shape, axis=1, keepdims=True)
    for _ in range(2):
        weights = known * shape / (variance + np.square(steps - gains * shape))
        sums = [(weights * each).sum(axis=1, keepdims=True) for each in (steps, shape)]
        gains = sums[0] / (sums[1] + 1e-30)
    return gains
