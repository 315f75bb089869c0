"""The last stage: groups of similar patches, across the channels, in turn with the data.

The groups act on the stabilised image, where bright and dim structures have the same noise. Each
result anchors a few more steps of the descent, more firmly as the threshold falls.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.patch_groups import Layout, PatchGroups
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts
from napari_stnltv.pipeline.methods.deconvolution.descent import Descent
from napari_stnltv.pipeline.request.progress import Progress, Steps


class Rounds(NamedTuple):
    # The thresholds, in units of the image's gradients. More gain a little, at a proportional cost.
    levels: tuple[float, ...]
    # The share of the descent's own prior that stays. More suits smooth specimens, less sharp ones.
    kept: float
    # A firmer anchor restores less detail and less noise.
    stiffness: float
    # Larger groups separate the noise better, and take longer.
    size: int


PLANE = Rounds((8.0, 5.6, 4.0, 2.8, 2.0, 1.4), kept=0.12, stiffness=0.45, size=64)
STACK = Rounds((6.0, 4.0, 2.8, 2.0), kept=0.2, stiffness=0.6, size=32)
HAZY_STACK = Rounds((4.0, 3.0, 2.0), kept=0.5, stiffness=0.2, size=32)

# The last return to the data brought back some of their noise. Higher removes more, and texture.
_LAST_LEVEL = 0.7
# A higher threshold on the groups removes more grain and more texture.
_SHRINKAGE = 2.1
# A steeper threshold biases strong directions less, at two matrix products a step.
_STEEPNESS = 2
# Of the threshold. Leaving stronger directions of a group out saves time, and loses texture.
_FAINTEST = 0.1
# More momentum gets further in few rounds, until it overshoots.
_MOMENTUM = 0.6
# More steps get nearer to the data in each round, and take longer.
_STEPS = 8
# The side of a patch, and the step between references. Smaller keeps finer detail, and more noise.
_PATCH = 5
# Matching patches more often follows the estimate better, and takes longer.
_REGROUP_EVERY = 4
# The more parameters a voxel's data determine, the more noise gets in and the firmer the anchor:
# by this power of their number over the usual one.
_FIRMER, _USUAL_SHARE = 0.7, 0.03
# Of the background's variance. Less stretches dim structures more, and their noise with them.
_PEDESTAL = 0.4


@dataclass(frozen=True, eq=False)
class Scales:
    """For each channel: its stabilised gradients' size, and the parameters determined a voxel."""

    gradients: Array
    determined: Array


def _dark(counts: Counts) -> float:
    return _PEDESTAL * counts.least + counts.gain**2 / 4


def _stabilized(light: Array, counts: Counts) -> Array:
    root = math.sqrt(_dark(counts))
    return 2 * light / (root + np.sqrt(root**2 + np.float32(counts.gain) * light))


def _light(values: Array, counts: Counts) -> Array:
    values = np.maximum(values, 0)
    return values * (math.sqrt(_dark(counts)) + np.float32(counts.gain / 4) * values)


def gradient_energy(descent: Descent) -> float:
    """The sum of the stabilised estimate's squared differences, along one axis of the planes."""
    values = _stabilized(descent.light, descent.counts)
    return sum(np.square(np.diff(values, axis=axis)).sum(dtype=float) for axis in (1, 2)) / 2


def refine(
    descents: list[Descent],
    strengths: Array,
    spacing: Sequence[float],
    scales: Scales,
    strength: float,
    rounds: Rounds | None,
) -> Steps[Array]:
    """The light (Z, Y, X, channels), going on from descents with `strengths`."""

    def estimate() -> Array:
        return np.stack([descent.light for descent in descents], axis=-1)

    layout = rounds and Layout.fit(descents[0].blur.shape, spacing, _PATCH, _PATCH, rounds.size)
    if rounds is None or not layout:
        return estimate()
    pairs = list(zip(descents, scales.gradients.astype(np.float32), strict=True))
    firmness = strength * rounds.stiffness * (scales.determined / _USUAL_SHARE) ** _FIRMER
    # A group's energy grows with the number of samples in a patch that really vary.
    energy = _SHRINKAGE * math.prod(layout.patch) * len(descents) ** 0.8
    for descent, own in zip(descents, strengths, strict=True):
        descent.measure()
        descent.reweigh(rounds.kept * own[descent.used])
    last, count = None, len(rounds.levels)
    for index, level in enumerate([*rounds.levels, _LAST_LEVEL]):
        values = np.stack([_stabilized(d.light, d.counts) / unit for d, unit in pairs], axis=-1)
        if index % _REGROUP_EVERY == 0 and index < count:
            groups = PatchGroups(values, layout)
        ahead = values if last is None or index == count else values + _MOMENTUM * (values - last)
        last, smooth = values, np.empty_like(values)
        for done in groups.shrink(ahead, energy * level**2, smooth, None, _STEEPNESS, _FAINTEST):
            yield Progress("Patch groups", (index + 0.7 * done) / (count + 1), None, estimate)
        targets = [_light(smooth[..., c] * unit, d.counts) for c, (d, unit) in enumerate(pairs)]
        for c, (descent, unit) in enumerate(pairs if index < count else []):
            variance = _dark(descent.counts) + np.float32(descent.counts.gain) * targets[c]
            descent.anchor(targets[c], np.float32(firmness[c] / (level * unit) ** 2) / variance)
            for step in range(_STEPS):
                descent.advance()
                done = 0.7 + 0.3 * (c + (step + 1) / _STEPS) / len(pairs)
                yield Progress("Patch groups", (index + done) / (count + 1), None, estimate)
    return np.stack(targets, axis=-1)
