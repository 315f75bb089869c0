"""Whether two exposures differ by more than their noise.

Swapping a good pair changes the sign of its difference and leaves its mean. So the difference is
uncorrelated with anything that is made from the mean, whatever the noise. Most checks here look for
such a correlation: with the mean's gradient, its level or its grain.
"""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation.sums import Sum, block_sums, total
from napari_stnltv.pipeline.methods.registration import estimate_shifts

# A change matters if it adds this share to the error: 0.4 dB.
_MATTERS = 0.1
# About this share of a small movement's energy shows in the smoothed gradient.
_SEEN = 0.5
# Standard errors by which patches must move together. Lower doubts more good pairs.
_TOGETHER = 4.0
# A change of level or contrast by this share is told even where it adds less.
_PLAIN_CHANGE = 0.05
# Pixels. More keeps noise out of the gradient, and hides the movement of fine detail.
_SMOOTHING = 1.0
# Pixels of a square that moves as one. Smaller follows rougher movement, and sees less of it.
_PATCH = 16
# Pixels. Noise is not shared so far along a diagonal, and a shorter axis shows no movement.
_REACH = 8
# The share of the difference that may reach so far all the same, as a camera's blotches do.
_BLOTCHES = 0.1
# Samples over which noise is taken to be alike. More misses another field in a small image.
_GRAIN_AREA = 16
# Fewer samples than this can match at some shift by chance.
_FEWEST_TO_MATCH = 256


def changes(first: Array, second: Array, known: Array, error: float) -> list[str]:
    """A warning for each way in which the exposures differ enough to falsify `error`.

    The arrays are (planes, Z, Y, X), and zero where not `known`. `error` is a sum of squares.
    """
    difference, mean = second - first, (first + second) / 2
    blur = (0, 0, _SMOOTHING, _SMOOTHING)
    cover = ndimage.gaussian_filter(known.astype(float), blur)
    smooth = ndimage.gaussian_filter(mean, blur) / np.where(cover > 0, cover, 1)
    # Half of the energy of a change of the scene is counted as the result's error.
    allowed = 2 * _MATTERS * error

    found = []
    fading, change = _fading(difference, smooth * known, known)
    # Photon noise fades with the light, so that too little of it is left in the second exposure.
    lost_noise = abs(change) * _energy(difference) / 2
    if abs(change) > _PLAIN_CHANGE or max(_energy(fading), lost_noise) > allowed:
        found.append(
            f"The second exposure differs from the first in brightness or contrast, by "
            f"{change:+.1%}, as after bleaching or a change of the light or the focus, so the SNR "
            "is unreliable. Take the two in quick succession, with less light and equal settings."
        )
    rest = difference - fading
    shift = _whole_shift(first, second, known)
    if shift or _movement(rest, smooth, known) > _SEEN * allowed:
        amount = f"about {shift} pixels in the plane" if shift else "slightly or unevenly"
        found.append(
            f"The field has moved between the exposures, {amount}, so the SNR is unreliable. Use "
            "a still pair, or crop both by whole pixels until they match; interpolating one would "
            "change its noise."
        )
    if found:
        return found
    if _broad_energy(rest, known) > max(allowed, _BLOTCHES * _energy(rest)):
        return [
            "The exposures differ by more than noise: something has moved or changed, or they "
            "show different fields, so the SNR is too low. Use two exposures of one still field."
        ]
    grain = total(rest * (mean - smooth), known)
    if grain.evident and abs(grain.value) > _MATTERS * error:
        return [
            f"The second exposure has {'more' if grain.value > 0 else 'less'} noise or fine detail "
            "than the first, so the SNR is unreliable. Use two unprocessed exposures of the same "
            "length and focus."
        ]
    return []


def _energy(array: Array) -> float:
    return float(np.square(array).sum())


def _coefficient(difference: Array, pattern: Array) -> float:
    """How much of `pattern` the difference holds; zero unless that is evident."""
    match = total(difference * pattern, np.square(pattern))
    return match.value / _energy(pattern) if match.evident else 0.0


def _fading(difference: Array, smooth: Array, known: Array) -> tuple[Array, float]:
    """The part of the difference that is an offset and a gain, and the change as a share."""
    level = smooth.sum() / np.count_nonzero(known)
    relief = (smooth - level) * known
    offset = _coefficient(difference, known.astype(float))
    gain = _coefficient(difference - offset * known, relief)
    # The gain is blind to a camera's pedestal, but a flat field shows none.
    scale = np.sqrt((_energy(smooth) + _energy(difference)) / np.count_nonzero(known))
    change = gain / (1 - min(gain, 1) / 2) if gain else offset / scale
    return offset * known + gain * relief, float(change)


def _movement(difference: Array, smooth: Array, known: Array) -> float:
    """The energy of the difference that a slight movement explains, as a whole or by patches."""
    slopes = {
        axis: np.gradient(smooth, axis=axis) * ndimage.minimum_filter1d(known, 3, axis)
        for axis in (1, 2, 3)
        if known.shape[axis] >= _REACH
    }
    patterns = list(slopes.values())
    if 2 in slopes and 3 in slopes:  # A turn and a zoom, about the centre.
        y, x = np.ix_(*(np.arange(length) - (length - 1) / 2 for length in known.shape[2:]))
        patterns += [x * slopes[2] - y * slopes[3], y * slopes[2] + x * slopes[3]]
    whole = sum(_coefficient(difference, each) ** 2 * _energy(each) for each in patterns)
    return max(whole, sum(_patch_movement(difference, each) for each in slopes.values()))


def _patch_movement(difference: Array, slope: Array) -> float:
    norms = np.sqrt(block_sums(np.square(slope), _PATCH, _PATCH))
    local = block_sums(difference * slope, _PATCH, _PATCH) / np.where(norms > 0, norms, 1)
    # Neighbours share their movement and not their noise, so their product holds only that.
    products = _diagonal_products(local, 1).sum(axis=(0, 1))
    energy = float(products.sum())
    return energy if energy > _TOGETHER * np.linalg.norm(products) else 0.0


def _diagonal_products(values: Array, step: int) -> Array:
    """Along a diagonal, because whole rows or columns may share their noise."""
    return values[..., :-step, :-step] * values[..., step:, step:]


def _broad_energy(difference: Array, known: Array) -> float:
    """The energy of the difference that is broader than noise; zero unless that is evident."""
    both = _diagonal_products(known, _REACH)
    if np.count_nonzero(both) < _FEWEST_TO_MATCH:
        return 0.0
    products = total(_diagonal_products(difference, _REACH), both, (_REACH,))
    energy = products.value * np.count_nonzero(known) / np.count_nonzero(both)
    # A few large features swell the standard error, so ask also what noise could give by chance.
    chance = Sum(energy, _energy(difference) * np.sqrt(_GRAIN_AREA / np.count_nonzero(both)))
    return energy if products.evident or chance.evident else 0.0


def _whole_shift(first: Array, second: Array, known: Array) -> tuple[int, int] | None:
    """A shift by whole pixels under which the exposures agree better, if there is one."""
    if min(known.shape[2:]) < _REACH:
        return None
    counts = known.sum(axis=(0, 1))
    views = [each.sum(axis=(0, 1)) / np.where(counts, counts, np.nan) for each in (first, second)]
    found = estimate_shifts(views)[1]
    if np.abs(found).max() < 0.75:  # Nearer to half a pixel, no whole shift helps.
        return None
    down, across = (round(float(each)) for each in found)
    here, there = (
        (..., *(slice(max(0, sign * n), min(0, sign * n) or None) for n in (down, across)))
        for sign in (-1, 1)
    )
    both = known[here] & known[there]
    if np.count_nonzero(both) < _FEWEST_TO_MATCH:
        return None
    before, after = (np.square(first[here] - second[part]) * both for part in (here, there))
    gain = total(before - after, both, (_REACH,))
    # A few bright objects fill too few blocks to be evident, however much better they match.
    better = (gain.evident and gain.value > 0) or gain.value > 2 * after.sum()
    return (down, across) if better else None
