"""Whether a bright pixel is a spike, by its spectrum. What has a whole one is a material."""

import numpy as np
from scipy import ndimage, special

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.spikes.clusters import IN_PLANE
from napari_stnltv.pipeline.noise.channels import Channels

_WIDEST = 12
# So few channels are no spectrum, and a camera that took them in turn has its hot pixels in each.
_ONE_CAMERA = 4
# In spreads of its channel, what such a pixel must stand above. Lower takes a photograph's glints.
_OVER_A_GLINT = 6.0
# In standard deviations, and as a share of the spike. What else stands so high makes a spectrum.
_STANDS = 4.0
_IN_A_SPECTRUM = 0.04
# A second spike in one spectrum rises by this share of its height in one band, as no line does.
_ABRUPT = 0.6
# The chance below which spikes at one wavelength are a line of the specimen.
_COINCIDENCE = 0.01
_FEWEST_ALIKE = 3


def are_local(planes: Array, seeds: Array, heights: Array) -> Array:
    """A quick test of whether each seed's pixel is as usual a few bands away, on both sides."""
    plane, y, x, band = seeds
    local = np.ones(len(heights), bool)
    for far in (band - _WIDEST, band + _WIDEST):
        inside = (far >= 0) & (far < planes.shape[-1])
        at = np.where(inside, far, band)
        beside = np.fmin(planes[plane, np.abs(y - 1), x, at], planes[plane, y, np.abs(x - 1), at])
        local &= ~(inside & (planes[plane, y, x, at] - beside > heights / 2))
    return local


def narrow_runs(planes: Array, seeds: Array, heights: Array, channels: Channels) -> Array:
    """(seeds, channels): each seed's run of bands; none if its pixel stands out in too many."""
    count = planes.shape[-1]
    if count == 1:
        return np.ones((seeds.shape[1], 1), bool)
    pixels, back = np.unique(seeds[:3], axis=1, return_inverse=True)
    excess, sigma, allowance = _excess(planes, pixels, channels)
    # Cosmic rays add counts, whatever a band's own contrast.
    counts = excess * (channels.scale if count > MANY_BANDS else 1)
    stands = excess > _STANDS * sigma + allowance
    stands &= counts > _IN_A_SPECTRUM * counts.max(axis=1, keepdims=True)
    runs = np.cumsum(stands & ~np.pad(stands, [(0, 0), (1, 0)])[:, :-1], axis=1) * stands
    steps = np.abs(np.diff(counts, axis=1, prepend=0, append=0))
    steps = np.maximum(steps[:, 1:], steps[:, :-1])
    abrupt = [
        (steps * (runs == n)).max(axis=1) > _ABRUPT * (counts * (runs == n)).max(axis=1)
        for n in (1, 2)
    ]
    number = runs.max(axis=1)
    narrow = (number == 1) | ((number == 2) & abrupt[0] & abrupt[1])
    high = stands & (counts > counts.max(axis=1, keepdims=True) / 3)
    narrow &= (high.sum(axis=1) <= _WIDEST) & (
        stands.sum(axis=1) <= np.clip(count // 3, 1, 2 * _WIDEST)
    )
    back = back.ravel()
    own = runs[back, seeds[3], None]
    bands = (runs[back] == own) & (own > 0) & narrow[back, None]
    if count > MANY_BANDS:
        bands = ndimage.maximum_filter1d(bands, 5, axis=1) & (excess > 2.5 * sigma)[back]
    bands[excess[back, seeds[3]] < heights / 2] = False
    if count <= _ONE_CAMERA:
        bands[np.arange(len(bands)), seeds[3]] |= heights > _OVER_A_GLINT
    return bands


def _excess(planes: Array, pixels: Array, channels: Channels) -> tuple[Array, Array, Array | float]:
    """Of each pixel's spectrum over its neighbours'; the noise; and what else may differ."""
    plane, y, x = pixels[:, :, None]
    down, across = np.delete(np.mgrid[-1:2, -1:2].reshape(2, 1, 9), 4, axis=-1)
    ends = np.array(planes.shape[1:3])[:, None, None] - 1
    rows, columns = ends - np.abs(ends - np.abs([y + down, x + across]))
    own, around = planes[tuple(pixels)], planes[plane, rows, columns]
    lowest, usual = np.sort(around, axis=1)[:, [0, 4]].swapaxes(0, 1)
    sigma = np.broadcast_to(np.sqrt(channels.variance(np.nan_to_num(usual))), usual.shape)
    excess, spread = np.nan_to_num(own - usual), np.nan_to_num(usual - lowest)
    if planes.shape[-1] < 3 * _WIDEST:
        return excess, sigma, spread
    # Where the map changes from pixel to pixel, a spectrum is still a mixture of its neighbours'.
    others = np.minimum(np.nan_to_num(around - usual[:, None]), 4 * (spread + sigma)[:, None])
    peak = (excess / (sigma + spread)).argmax(axis=1)[:, None]
    weights = (np.abs(np.arange(planes.shape[-1]) - peak) > _WIDEST) / np.square(sigma)
    rest = excess
    for _ in range(2):
        weighted = others * weights[:, None].astype(float)
        gram = weighted @ others.swapaxes(1, 2) + np.eye(8)
        shares = np.linalg.solve(gram, weighted @ excess[..., None])
        rest = excess - (shares * others).sum(axis=1)
        weights = weights / (1 + np.square(rest / (_STANDS * sigma)))
    noise = np.sqrt(channels.variance(np.nan_to_num(own - rest).astype(own.dtype)))
    return rest, noise * np.sqrt(1 + np.square(shares).sum(axis=1)), 0.1 * spread


def recurring(marks: list[Array]) -> Array:
    """The bands in which the marked spikes recur, with those nearby. Cosmic rays fall anywhere."""
    count = marks[0].shape[-1]
    spectra = np.concatenate([each[each.any(axis=-1)] for each in marks])
    if not len(spectra):
        return np.zeros(count, bool)
    middles = np.rint(spectra @ np.arange(count) / spectra.sum(axis=1)).astype(int)
    # The pixels of one ray have the same bands.
    hits = np.bincount(middles, minlength=count) * sum(map(count_patches, marks)) / len(spectra)
    hits = np.convolve(hits, np.ones(3), "same")
    chance = special.gammainc(np.maximum(hits, 1), hits.mean()) * count / 3
    return ndimage.maximum_filter1d((chance < _COINCIDENCE) & (hits >= _FEWEST_ALIKE), _WIDEST - 1)


def count_patches(marks: Array) -> int:
    """In the planes of (..., Y, X, channels)."""
    pixels = np.max(marks, axis=-1)
    return int(ndimage.label(pixels.reshape(-1, *pixels.shape[-2:]), IN_PLANE)[1])
