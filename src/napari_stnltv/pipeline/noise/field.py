"""How the noise varies over the field, measured around each pixel of any block.

Samples could not map a mosaic of a thousand fields. Since each plane is measured by itself, depth
and time need nothing more.
"""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.grain import Grain, around, on_pixels
from napari_stnltv.pipeline.request.noise_model import Noise

# In cells. A wider window steadies the map, and blurs it.
_WIDTH = 2.5
_REACH = 4
# Cells whose noise differs by this logarithm lie beyond a seam. Less keeps seams sharper, and more
# of the map's own noise.
_SEAM = 0.7
# Where all is texture, so much weight goes to the wider surroundings.
_PRIOR = 0.01
# Of the variance at a channel's mean.
_LEAST_SHARE = 0.1


def cell_map(grain: Grain, variance: Array) -> Array:
    """For each cell, the factor on `variance` that its surroundings show."""
    noise, trust = grain.noise, grain.trust
    sums, width = trust * noise / variance, grain.width
    wide, weight = (around(around(each, 3 * width), 3 * width) for each in (sums, trust))
    usual = (wide + 1e-4) / (weight + 1e-4)
    # No more noise can be there than the grain itself.
    most = around(grain.weight * grain.fine / variance, width) + 1e-3 * usual
    usual = np.minimum(usual, most / (around(grain.weight, width) + 1e-3))
    guide = (around(sums, width) + _PRIOR * usual) / (around(trust, width) + _PRIOR)
    guide = np.log(guide + 0.05 * usual + 1e-9) / np.float32(_SEAM)
    rows, columns = guide.shape[-3:-1]
    reach = _REACH * grain.step
    rim = [(0, 0)] * (guide.ndim - 3) + [(reach, reach)] * 2 + [(0, 0)]
    padded = [np.pad(each, rim) for each in (guide, sums, trust)]
    total, weight = 10 * _PRIOR * usual, np.full_like(usual, 10 * _PRIOR)
    for y, x in np.ndindex(2 * _REACH + 1, 2 * _REACH + 1):
        distance = (y - _REACH) ** 2 + (x - _REACH) ** 2
        if distance <= _REACH**2 + 1:
            y, x = y * grain.step, x * grain.step
            other, part, count = (each[..., y : y + rows, x : x + columns, :] for each in padded)
            alike = np.exp(-0.5 * (np.square(other - guide) + distance / _WIDTH**2))
            total += alike * part
            weight += alike * count
    return np.maximum(total / weight, 1e-4)


def noise_map(data: Array, channels: Channels) -> Array | None:
    """For standardised data, each sample's factor on `channels.variance`; None if all are one."""
    if not channels.uneven.any() or data.ndim < 3:
        return None
    grain = Grain.of(data, channels)
    found = cell_map(grain, channels.variance(grain.level))
    return on_pixels(np.where(channels.uneven, found, np.float32(1)), data.shape)


def local_variance(data: Array, channels: Channels) -> Array:
    """Of the noise in standardised data, as it acts at the scale of a patch."""
    level = np.zeros(data.shape[-1], np.float32)
    if channels.graded and data.ndim > 2:
        level = ndimage.uniform_filter(fill_missing(data), 5, axes=(-3, -2))
    return effective_variance(level, data, channels)


def effective_variance(level: Array, data: Array, channels: Channels) -> Array:
    """The same, where `level` is an estimate of the data without their noise."""
    variance = channels.variance(level)
    if channels.curve is not None:  # No sample is trusted without limit because it was clipped.
        variance = np.maximum(variance, _LEAST_SHARE * channels.typical_sigma.astype("f") ** 2)
    if (factors := noise_map(data, channels)) is not None:
        variance = variance * factors
    return variance * channels.inflation.astype(np.float32) ** 2


def noise_sizes(data: Array, noise: Noise) -> Array:
    """The standard deviation of this noise at each sample of (Y, X, channels), in their units."""
    channels, sizes = Channels.measure([data]).with_noise(noise), np.zeros(data.shape)
    if channels.active.any():
        found = np.sqrt(local_variance(channels.standardize(data), channels))
        sizes[..., channels.active] = found * channels.scale / channels.inflation
    return sizes
