"""A change of variable after which the noise has variance one at every level."""

from functools import partial

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.request.strips import by_strips

_BALANCE_WIDTH = 21


def _terms(channels: Channels) -> tuple[Array, Array, Array]:
    """The offset, the gain, and the root of the variance at the offset with Anscombe's 3/8."""
    floor = channels.variance(channels.offset) + channels.gain**2 / 4
    offset = np.where(channels.gain > 0, channels.offset, 0)
    return (
        offset.astype(np.float32),
        channels.gain.astype(np.float32),
        np.sqrt(floor, dtype=np.float32),
    )


def stabilize(data: Array, channels: Channels) -> Array:
    """The generalised Anscombe transform, continued as a straight line below the offset."""
    offset, gain, root = _terms(channels)
    root = root * channels.inflation.astype(np.float32)
    if not gain.any():
        return data / root
    gain = gain * channels.inflation.astype(np.float32) ** 2
    signal = data - offset
    return 2 * signal / (root + np.sqrt(root * root + gain * np.maximum(signal, 0)))


def destabilize(image: Array, channels: Channels) -> Array:
    """Undo `stabilize`, from a mean of stabilised noisy values to their own mean."""
    offset, gain, root = _terms(channels)
    image = image * channels.inflation.astype(np.float32)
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

    def local_mean(values: Array) -> Array:
        mean = partial(ndimage.uniform_filter, size=width, axes=(-3, -2))
        return by_strips(mean, values, margin=width // 2)

    measured = ~np.isnan(data)
    least = np.float32(1e-5)  # So that photons where the image is black can still be placed.
    wanted = local_mean(np.where(measured, data - floor, 0))
    found = local_mean(np.where(measured, np.maximum(fitted - floor, 0) + least, 0))
    ratio = np.where(
        found > 1e-3 * least, np.clip(wanted, 0, 1e4 * found) / np.maximum(found, 1e-3 * least), 1
    )
    # Averaging the ratio as the sums were averaged makes the totals agree exactly.
    return floor + (image - floor + least) * local_mean(ratio)
