"""A PSF measured on a field of beads."""

from collections import Counter

import numpy as np
from scipy import ndimage, spatial

from napari_stnltv.core.arrays import Array
from napari_stnltv.notices import warn
from napari_stnltv.optics.background import background_level, without_background
from napari_stnltv.optics.kernels import crest_center, half_widths, trimmed

# The next four are in widths at half maximum. How far the PSF reaches from its peak: more keeps
# more of a wide-field cone, and needs a sparser field.
_REACH = 8
# Beads nearer to each other than this, across the axis, spoil each other's core.
_APART = 4
# A bead nearer to the edge than this cannot be centred.
_INSIDE = 1.0
# A peak within this of one that is _LOBE_RATIO times as bright is one of its rings.
_LOBE_REACH = 6
_LOBE_RATIO = 4
# A clump is this much brighter than the usual bead, or this much wider.
_BRIGHTER = 1.6
_WIDER = 1.2
# In standard deviations of the smoothed image's noise.
_DETECTED = 8


def average_bead(field: Array) -> tuple[Array, int]:
    """One channel's PSF, and the number of beads in it."""
    smooth = ndimage.gaussian_filter(field, 0.8)
    smooth -= np.median(smooth)
    peaks, widths = _find(field, smooth)
    faults = _faults(field, smooth, peaks, widths)
    good = [index for index, fault in enumerate(faults) if fault is None]
    if not good:
        causes = ", ".join(f"{count} {fault}" for fault, count in Counter(faults).items())
        raise ValueError(
            f"None of the beads can be used: {causes}. Image single beads, further apart and "
            "below saturation."
        )
    if len(good) < len(peaks) / 4:
        warn(
            f"Only {len(good)} of {len(peaks)} beads could be used for the PSF; most were "
            f"{Counter(filter(None, faults)).most_common(1)[0][0]}.",
        )
    room = np.maximum(peaks[good], np.array(field.shape) - 1 - peaks[good]).max(axis=0)
    reach = np.minimum(np.ceil(_REACH * widths), room).astype(int)
    sums, weights = np.zeros((2, *(2 * reach + 1)))
    for index in good:
        crop = _aligned(field, smooth, peaks, index, reach, widths)
        sums += np.nan_to_num(crop)
        weights += ~np.isnan(crop) * smooth[tuple(peaks[index])]
    psf = without_background(sums / np.where(weights > 0, weights, np.nan))
    return trimmed(psf / psf.sum(), 1e-6), len(good)


def _around(place: Array, reach: Array) -> tuple[slice, ...]:
    return tuple(slice(max(p - r, 0), p + r + 1) for p, r in zip(place, reach, strict=True))


def _own_widths(smooth: Array, peak: Array) -> Array:
    """Brighter beads nearby are capped, so that it is this one that is measured."""
    box = _around(peak, np.full(len(peak), 40))
    crop = np.minimum(smooth[box], smooth[tuple(peak)] * 0.999)
    crop[tuple(peak - [span.start for span in box])] = smooth[tuple(peak)]
    return half_widths(crop)


def _find(field: Array, smooth: Array) -> tuple[Array, Array]:
    """The places of all beads, brightest first, and the usual bead's widths."""
    noise = 1.48 * np.median(np.abs(smooth))
    tops = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > _DETECTED * noise)
    peaks, level = np.argwhere(tops & (smooth > 0.01 * smooth.max())), np.median(field)
    # A hot pixel has dark neighbours.
    beside = np.r_[np.zeros(field.ndim - 2, int), 1, 1]
    crops = (np.sort(field[_around(peak, beside)], axis=None) - level for peak in peaks)
    peaks = peaks[[crop[-3] > 0.15 * crop[-1] for crop in crops]]
    if not len(peaks):
        raise ValueError("No bead stands out from the noise. Give an image of bright, small beads.")
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")]
    heights, found = smooth[tuple(peaks.T)], list[int]()
    widths: list[Array] = []
    for index, peak in enumerate(peaks):
        if found:
            distance = np.linalg.norm((peaks[found] - peak) / widths, axis=1)
            lobe = (distance < _LOBE_REACH) & (heights[found] > _LOBE_RATIO * heights[index])
            if lobe.any() or distance.min() < 0.5:
                continue
        found.append(index)
        widths.append(_own_widths(smooth, peak))
    # Specks of dirt and far rings may outnumber the beads, but do not outshine them.
    light = np.cumsum(heights[found])
    bright = heights[found] > heights[found][np.searchsorted(light, 0.7 * light[-1])] / _LOBE_RATIO
    return peaks[found][bright], np.median(np.array(widths)[bright], axis=0)


def _faults(field: Array, smooth: Array, peaks: Array, widths: Array) -> list[str | None]:
    """For each bead, why it cannot be used, or None."""
    top, faults = field.max(), list[str | None]()
    clipped = np.count_nonzero(field == top) > 2**field.ndim or top in (255, 4095, 16383, 65535)
    across = peaks[:, -2:] / widths[-2:]
    nearest = spatial.KDTree(across).query(across, 2)[0][:, 1]
    for peak, distance in zip(peaks, nearest, strict=True):
        margin = np.minimum(peak, np.array(field.shape) - 1 - peak)
        core = field[_around(peak, np.ceil(widths / 2).astype(int))]
        # Identical beads without noise share the highest value too, but have no plateau.
        if clipped and np.count_nonzero(core == top) > 1:
            faults.append("saturated")
        elif (margin < _INSIDE * widths).any():
            faults.append("at the edge")
        else:
            faults.append("too near another" if distance < _APART else None)
    usable = [index for index, fault in enumerate(faults) if fault is None]
    if usable:
        heights = smooth[tuple(peaks[usable].T)]
        spreads = np.array([_longest_spread(smooth, peaks[index], widths) for index in usable])
        bright = heights > _BRIGHTER * np.quantile(heights, 0.5, method="lower")
        wide = spreads > _WIDER * np.quantile(spreads[~bright], 0.3, method="lower")
        for index in np.array(usable)[bright | wide]:
            faults[index] = "clumped"
    return faults


def _longest_spread(smooth: Array, peak: Array, widths: Array) -> float:
    """The standard deviation of a bead's upper part along its longest direction, in widths."""
    crop = smooth[_around(peak, np.ceil(2 * widths).astype(int))] - 0.25 * smooth[tuple(peak)]
    places = np.argwhere(crop > 0) / widths
    return float(np.linalg.eigvalsh(np.cov(places.T, aweights=crop[crop > 0], ddof=0))[-1] ** 0.5)


def _aligned(
    field: Array, smooth: Array, peaks: Array, index: int, reach: Array, widths: Array
) -> Array:
    """A bead at the centre of a crop, less its background; NaN where it was not seen alone."""
    peak = peaks[index]
    core = _around(peak, np.ceil(widths).astype(int))
    center = crest_center(smooth[core]) + [span.start for span in core]
    box = _around(peak, reach + 3)
    places = np.indices(2 * reach + 1) + (center - reach).reshape(-1, *(1,) * field.ndim)
    corner = np.reshape([span.start for span in box], (-1, *(1,) * field.ndim))
    crop = ndimage.map_coordinates(field[box], places - corner, float, order=5, mode="nearest")
    for line, size in zip(places, field.shape, strict=True):
        crop[(line < -0.5) | (line > size - 0.5)] = np.nan
    plane = places[(slice(-2, None), *(0,) * (field.ndim - 2))]
    owner = spatial.KDTree(peaks[:, -2:]).query(np.moveaxis(plane, 0, -1))[1]
    crop[..., owner != index] = np.nan
    return crop - background_level(crop)
