"""A change of variable after which the noise has variance one at every level."""

from functools import partial

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.channels import Channels, along_curves
from napari_stnltv.pipeline.request.strips import as_row, by_strips

_BALANCE_WIDTH = 21


def _terms(channels: Channels, data: Array) -> list[Array]:
    """Offset, gain, the root of the variance at the offset with Anscombe's 3/8, and inflation."""
    floor = channels.variance(channels.offset) + channels.gain**2 / 4
    offset = np.where(channels.gain > 0, channels.offset, 0)
    terms = offset, channels.gain, np.sqrt(floor), channels.inflation
    return [as_row(term, data, np.float32) for term in terms]


def _envelope(channels: Channels) -> tuple[Array, Array]:
    """The levels of a curve, and the variance by which it is stabilised.

    That never falls, nor starts below Anscombe's 3/8: where noise dies away towards a limit, the
    samples themselves pile up at it, and stretching them apart would only sharpen their steps.
    """
    levels, variances = channels.as_curve().swapaxes(0, 1)
    rising = np.maximum.accumulate(variances, axis=1)
    low = levels.shape[1] // 3
    slope = (rising[:, low] - rising[:, 1]) / (levels[:, low] - levels[:, 1])
    floor = 3 / 8 * np.minimum(slope**2, 4 * rising[:, -2])
    # Where a map raises the noise, a strong bend would stretch its dark side into specks.
    return levels, rising + (floor + channels.uneven * channels.typical_sigma**2)[:, None]


def _transform(channels: Channels) -> tuple[Array, Array, Array]:
    """Levels, their stabilised values, and what stabilising takes from a mean at each."""
    levels, variances = _envelope(channels)
    bias = np.array([*map(np.gradient, variances, levels)]) * channels.as_curve()[:, 1] / variances
    far = 1e3 * np.ptp(levels, axis=1, keepdims=True)
    levels = np.hstack([levels[:, :1] - far, levels, levels[:, -1:] + far])
    roots, bias = (np.pad(v, [(0, 0), (1, 1)], "edge") for v in (np.sqrt(variances), bias / 4))
    steps = 2 * np.diff(levels) / (roots[:, 1:] + roots[:, :-1]) / channels.inflation[:, None]
    stable = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
    return levels, stable - stable[:, 1:2], bias


def leftover(level: Array, channels: Channels) -> Array:
    """The variance at these levels after stabilising a curve: one, or less where it falls."""
    levels, variances = _envelope(channels)
    return along_curves(level, levels, channels.as_curve()[:, 1] / variances)


def stabilize(data: Array, channels: Channels) -> Array:
    """For a line, the generalised Anscombe transform, continued straight on below the offset."""
    if channels.curve is not None:
        return along_curves(data, *_transform(channels)[:2])
    offset, gain, root, inflation = _terms(channels, data)
    root = root * inflation
    if not gain.any():
        return data / root
    gain = gain * inflation**2
    signal = data - offset
    return 2 * signal / (root + np.sqrt(root * root + gain * np.maximum(signal, 0)))


def destabilize(image: Array, channels: Channels) -> Array:
    """Undo `stabilize`, from a mean of stabilised noisy values to their own mean."""
    if channels.curve is not None:
        levels, stable, bias = _transform(channels)
        return along_curves(image, stable, levels + bias)
    offset, gain, root, inflation = _terms(channels, image)
    image = image * inflation
    if not gain.any():
        return image * root
    above = np.maximum(image, 0)
    signal = image * root + gain * above * above / 4
    # The root of a mean exceeds the mean of roots: by a quarter photon, once there are a few.
    return offset + signal + gain / 4 * (1 - np.exp(-2.5 * above))


def keep_flux(
    image: Array, data: Array, fitted: Array, floor: Array, widening: float = 1.0
) -> Array:
    """Scale `image` above `floor`, slowly across the field, until `fitted` sums to the data.

    Any estimate that trusts dark samples more than bright ones comes out a little too dark.
    `widening` makes the scaling slower still, for photons that are few.
    """
    width = round(_BALANCE_WIDTH * widening) | 1
    local_mean = partial(ndimage.uniform_filter, size=width, axes=(-3, -2))
    least = np.float32(1e-5)  # So that photons where the image is black can still be placed.

    def scaled(image: Array, data: Array, fitted: Array) -> Array:
        measured = ~np.isnan(data)
        wanted = local_mean(np.where(measured, data - floor, 0))
        found = local_mean(np.where(measured, np.maximum(fitted - floor, 0) + least, 0))
        ratio = np.clip(wanted, 0, 1e4 * found) / np.maximum(found, 1e-3 * least)
        # Averaging the ratio as the sums were averaged makes the totals agree exactly.
        ratio = local_mean(np.where(found > 1e-3 * least, ratio, 1))
        return floor + (image - floor + least) * ratio

    return by_strips(scaled, image, data, fitted, margin=width - 1, flat=True)
