"""Photons that are counted one by one, where blocks are too black or too gappy to show them.

A channel is given as its crops, (..., Y, X) arrays, with its lowest value `low`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# With fewer samples lit than this, most blocks are black.
_LIT_SHARE = 0.1
# For each lit sample. Photons in spots as narrow as can be have about twice as many.
_DIPS = 0.04
# Without dips, photons must be about as small as the least step above black, and many to a sample.
# Otherwise what blocks take for their noise is the sharpness of narrow spots or lines.
_LEEWAY = 3
_FEWEST_LONE, _MOSTLY_ALONE = 5, 0.4
# In photons. Where there are more, the scene's own slope counts for more than their noise.
_FEW = 8.5
_FEWEST_PAIRS = 30
# The furthest are for samples that were taken on a coarser grid.
_NEAR = [(0, 1), (1, -1), (1, 0), (1, 1), (0, 2), (2, 0), (0, 3), (3, 0), (0, 4), (4, 0)]


def gain_on_black(images: list[Array], low: float, from_blocks: float) -> float:
    """`from_blocks`, unless the channel is black but for a few counts that tell another gain."""
    if len(np.unique(corner := images[0][0, ..., :8, :8])) > corner.size // 2:
        return from_blocks
    dark, size = _count_at(images, low), sum(image.size for image in images)
    if not max((1 - _LIT_SHARE) * size, 256) <= dark < _count_measured(images):
        return from_blocks
    lit = [image > low for image in images]
    light = np.concatenate([image[image > low] for image in images]).astype(float) - low
    photon, rough = float(light.min()), _count_dips(images) > _DIPS * len(light)
    small = from_blocks < min(_LEEWAY * photon, light.mean() / _LEEWAY)
    if from_blocks and (rough or small or _are_pulses(lit)):
        return from_blocks
    lone = light[np.concatenate([_alone(at, (3, 3)) for at in lit])]
    if len(lone) > _MOSTLY_ALONE * len(light) or (from_blocks and len(lone) >= _FEWEST_LONE):
        # The variance over the mean, but for a few hot pixels.
        counts = np.minimum(lone, 5 * np.median(lone))
        return float(counts @ counts / counts.sum())
    return photon if rough and _fall_at_random([(x - low) / photon for x in images]) else 0.0


class Pairs(NamedTuple):
    """Samples near one another in a channel with gaps, as counts of its least `step` above `low`.

    For photons, the squared difference of two counts is their sum, on average. These are the
    ratios of the two, where the counts are `few` and where they are `many`.
    """

    low: float
    step: float
    lit: int
    few: Array
    many: Array

    @classmethod
    def of(cls, images: list[Array], low: float) -> "Pairs | None":
        """None if black is too rare for there to be few photons."""
        dark, measured = _count_at(images, low), _count_measured(images)
        if not _LIT_SHARE * measured < dark < measured:
            return None
        step = min(float(image[image > low].min(initial=np.inf)) for image in images) - low
        counts = [(image - low) / step for image in images]
        sums, steps = np.concatenate([_pairs(x, *lag) for x in counts for lag in _NEAR], axis=1)
        ratios = np.minimum(np.square(steps) / sums, 4)
        return cls(low, step, measured - dark, ratios[sums < _FEW], ratios[sums >= _FEW])


def those_of_photons(channels: list[Pairs | None]) -> list[Pairs | None]:
    """None for the others. Dim channels, with too few pairs, are judged with all."""
    together = np.concatenate([[], *(pairs.few for pairs in channels if pairs)])

    def counted(pairs: Pairs) -> bool:
        few, many = pairs.few, pairs.many
        # Rare photons lie scattered, and a small mark has equal samples side by side.
        if len(few) < _FEWEST_PAIRS and np.count_nonzero(few == 0) < pairs.lit / 2:
            few = together
        rough = many.sum() >= 0.7 * len(many) - 2 * np.sqrt(len(many))
        # Without pairs of few counts, many of them show that the least step is no photon.
        rough &= len(pairs.few) >= min(len(many), _FEWEST_PAIRS)
        return bool(rough and len(few) >= _FEWEST_PAIRS and 0.7 < few.mean() < 1.4)

    return [pairs if pairs and counted(pairs) else None for pairs in channels]


def _pairs(counts: Array, down: int, across: int) -> Array:
    """The sums and differences of samples so far apart, where they hold more than one photon."""
    rows, columns = counts.shape[-2:]
    left, right = max(-across, 0), max(across, 0)
    one = counts[..., : max(rows - down, 0), left : max(columns - right, 0)]
    other = counts[..., down:, right : max(columns - left, 0)]
    telling = one + other > 1.5
    one, other = one[telling], other[telling]
    return np.stack([one + other, one - other])


def _are_pulses(lit: list[Array]) -> bool:
    """A scanner draws a pulse out along its line, and no spot is one row high."""
    return bool(np.concatenate([_alone(at, (3, 1)) for at in lit]).mean() > _MOSTLY_ALONE)


def _alone(lit: Array, window: tuple[int, int]) -> Array:
    """For each lit sample, whether it is the only one in a window around it."""
    shares = ndimage.uniform_filter(lit.astype(np.float32), window, axes=(-2, -1))
    return shares[lit] * window[0] * window[1] < 1.5


def _count_at(images: list[Array], value: float) -> int:
    return int(sum(np.count_nonzero(image == value) for image in images))


def _count_measured(images: list[Array]) -> int:
    return int(sum(np.count_nonzero(~np.isnan(image)) for image in images))


def _count_dips(images: list[Array]) -> int:
    """Samples below both of their neighbours in a line, which a clean spot or line lacks."""
    turned = (lines for image in images for lines in (image, image.swapaxes(-2, -1)))
    dips = (x[..., 1:-1] < np.minimum(x[..., 2:], x[..., :-2]) for x in turned)
    return int(sum(map(np.count_nonzero, dips)))


def _fall_at_random(counts: list[Array]) -> bool:
    """Whether in a 2 × 2 square the squared difference of the diagonals is their sum, on average.

    Unlike that of two neighbours, this difference is blind to the slope of a spot.
    """
    squares = total = 0.0
    for image in counts:
        one = image[..., 1:, 1:] + image[..., :-1, :-1]
        other = image[..., 1:, :-1] + image[..., :-1, 1:]
        both = one + other
        few = (both > 1.5) & (both < _FEW)
        squares += float(np.square(one - other)[few].sum())
        total += float(both[few].sum())
    several = any((image > 1.5).any() for image in counts)  # A drawing has one value.
    return several and total > 30 and 0.5 < squares / total < 2
