"""A change of variable after which the noise has variance one at every level."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.channels import Channels

_BALANCE_WIDTH = 15


def _terms(channels: Channels) -> tuple[Array, Array, Array]:
    """The offset, the gain, and the root of the variance at the offset with Anscombe's 3/8."""
    floor = channels.variance(channels.offset) + channels.gain**2 / 4
    offset = np.where(channels.gain > 0, channels.offset, 0)
    return offset.astype(np.float32), channels.gain.astype(np.float32), np.sqrt(floor, dtype=np.float32)


def stabilize(data: Array, channels: Channels) -> Array:
    """The generalised Anscombe transform, continued as a straight line below the offset."""
    offset, gain, root = _terms(channels)
    if not gain.any():
        return data / root
    signal = data - offset
    return 2 * signal / (root + np.sqrt(root * root + gain * np.maximum(signal, 0)))


def destabilize(image: Array, channels: Channels) -> Array:
    """From a mean of stabilised values to the mean of the values themselves."""
    offset, gain, root = _terms(channels)
    if not gain.any():
        return image * root
    above = np.maximum(image, 0)
    signal = image * root + gain * above * above / 4
    # The root of a mean exceeds the mean of roots: by a quarter photon, once there are a few.
    return offset + signal + gain / 4 * (1 - np.exp(-2.5 * above))


def keep_flux(image: Array, data: Array, fitted: Array, floor: Array) -> Array:
    """Scale `image` above `floor`, slowly across the field, until `fitted` sums to the data.

    Any estimate that trusts dark samples more than bright ones comes out a little too dark.
    """
    measured = ~np.isnan(data)
    wanted, found = (np.where(measured, values - floor, 0) for values in (data, fitted))
    for _ in range(2):
        wanted, found = (
            ndimage.uniform_filter(values, _BALANCE_WIDTH, axes=range(data.ndim - 1))
            for values in (wanted, found)
        )
    ratio = np.clip((wanted + 1e-4) / (np.maximum(found, 0) + 1e-4), 0.5, 2)
    return floor + (image - floor) * ratio
