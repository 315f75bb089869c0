"""A first guess at the holes in one frame of a series, from the nearest frames that have them.

Frames are (planes, Y, X, channels), NaN where they were not measured.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.methods.denoising import motion

# A smaller gap than these, across and along a line, is spoken for by the samples around it. Larger
# spares work, and leaves more to them.
_THINNEST = 3
_SHORTEST = 13
# Rounds of the search for motion across a gap. More follow parts further, and stray more.
_MOST_ROUNDS = 4
# In standard errors. Lower follows a fainter flicker into the holes, and more of the noise.
_SURE = 4.0
_FEWEST_BLOCKS = 8


class _Nearest(NamedTuple):
    """Each sample as it was last or next measured, and how many frames later that was."""

    values: Array
    times: Array


def find_holes(frame: Array) -> Array | None:
    """The gaps that are more than specks and lines, if there are any."""
    return _holding(np.isnan(frame), (_THINNEST, _THINNEST))


def to_bridge(frame: Array, dead: Array) -> Array | None:
    """The holes, and the lost lines unless they are `dead` in all frames; None if neither."""
    lines = (_holding(np.isnan(frame) & ~dead, size) for size in ((1, _SHORTEST), (_SHORTEST, 1)))
    found = [gaps for gaps in (find_holes(frame), *lines) if gaps is not None]
    return np.any(found, axis=0) if found else None


def _holding(missing: Array, size: tuple[int, int]) -> Array | None:
    """The gaps in which a rectangle of this size has room."""
    if np.count_nonzero(missing) < size[0] * size[1]:
        return None
    inner = ndimage.minimum_filter(missing, size, axes=(1, 2), mode="constant")
    return ndimage.maximum_filter(inner, size, axes=(1, 2)) if inner.any() else None


def bridge(
    frames: Array,
    index: int,
    drift: Array,
    holes: Array,
    floor: Array,
    guide: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """A frame as interpolated in time, along the motion, and the share of the noise's variance.

    At the ends of the series the motion is continued, but no change of brightness. `floor` is
    each channel's black, and `guide` prepares a frame for `motion`.
    """

    def nearest(others: range, beyond: Array | int = 0) -> _Nearest:
        found = _Nearest(np.full_like(frames[index], np.nan), np.zeros(holes.shape, np.float32))
        for other in others:
            shift = drift[other] - drift[index]
            wanted = np.isnan(found.values) & (abs(other - index) > beyond)
            # Moving by whole pixels is cheap, and tells whether the frame has anything to add.
            offered = ~np.isnan(motion.shifted(frames[other], np.round(shift), np.nan))
            if (offered & wanted & holes).any():
                frame = motion.shifted(frames[other], shift, np.nan)
                wanted &= ~np.isnan(frame)
                found.values[wanted], found.times[wanted] = frame[wanted], other - index
                if not np.isnan(found.values[holes]).any():
                    break
        return found

    sides = range(index - 1, -1, -1), range(index + 1, len(frames))
    first, second = map(nearest, sides)
    if not second.times.any():
        second = nearest(sides[0], np.abs(first.times))
    elif not first.times.any():
        first, second = second, nearest(sides[1], np.abs(second.times))
    both = (first.times != 0) & (second.times != 0)
    span = np.where(both, second.times - first.times, np.inf)
    one, other = first.values, second.values
    if both.any():
        # A change of brightness on a slope would pass for motion.
        guides, flow = (guide(one), guide(_relit(other, one, floor))), motion.still(holes.shape)
        for _ in range(min(int(np.abs(span[both]).max()), _MOST_ROUNDS)):
            flow = motion.follow(*guides, flow)
        one, other = (_moved(side, flow, span, holes) for side in (first, second))
    share = np.where(np.isnan(one), 1, np.clip(-first.times / span, 0, 1))
    guess = np.where(np.isnan(other), one, (1 - share) * np.nan_to_num(one) + share * other)
    return _relit(guess, frames[index], floor), np.square(share) + np.square(1 - share)


def _moved(side: _Nearest, flow: Array, span: Array, holes: Array) -> Array:
    """The samples where they would be in the frame itself, if `flow` takes `span` frames."""
    # A block on the rim of a hole moves as the hole needs it to.
    weight = (holes + np.float32(1e-3)) * np.isfinite(span)
    sums, total = (motion.block_sums(x).sum(axis=-1) for x in (weight * side.times / span, weight))
    steps = np.round(flow * sums / np.maximum(total, 1e-9)).astype(int)
    moved = motion.warped(side.values, steps)
    return np.where(np.isnan(moved), side.values, moved)


def _relit(guess: Array, frame: Array, floor: Array) -> Array:
    """`guess`, as bright above `floor` as most of the measured part of `frame` surely is.

    A lamp that flickers lights the holes too, but a cell that fires beside them does not.
    """
    shared = ~np.isnan(frame + guess)
    seen, guessed = (motion.block_sums(np.where(shared, x - floor, 0)) for x in (frame, guess))
    gains = np.ones(frame.shape[-1], frame.dtype)
    for channel in range(len(gains)):
        lit = guessed[..., channel] > 0
        if (count := np.count_nonzero(lit)) >= _FEWEST_BLOCKS:
            ratios = seen[..., channel][lit] / guessed[..., channel][lit]
            low, middle, high = np.percentile(ratios, (25, 50, 75))
            # The median of normal values errs by about their interquartile range over √count.
            if abs(middle - 1) > _SURE * (high - low) / count**0.5:
                gains[channel] = middle
    return floor + gains * (guess - floor)


def closest(guesses: list[Array], frame: Array) -> int:
    """The number of the guess that is most like the measured part of a frame."""
    errors = np.array(guesses) - frame
    errors[:, np.isnan(errors).any(axis=0)] = 0
    # Smoothed, since an interpolation would otherwise win by having less noise.
    return int(np.argmin([np.square(motion.guide(error)).sum() for error in errors]))
