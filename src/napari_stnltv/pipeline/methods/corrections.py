"""The last corrections to the solution of an inverse problem, in standard units."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.pipeline.methods.rescaled import acts_on_each_channel
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.stabilize import keep_flux


def saturated(data: Array, channels: Channels, operator: Operator | None) -> Array:
    """Under an operator, these samples only say that the truth is as high or higher."""
    limit = channels.saturation.astype(np.float32)
    if operator is None or np.isinf(limit).all():
        return np.zeros(data.shape, bool)
    return np.abs(data - limit) < 1e-4


def correct_photometry(
    image: Array, data: Array, channels: Channels, operator: Operator | None, floor: Array
) -> Array:
    """Calm the image around saturated samples, and give it as much light as the data have."""
    if image.shape != data.shape:
        return image
    clipped = saturated(data, channels, operator)
    if operator is not None and clipped.any():
        if acts_on_each_channel(operator, image.ndim):
            # Their true height, being unknown, would ring: leave the blur in.
            blur = operator._forward
            near = np.clip(30 * blur(blur(clipped.astype(np.float32))), 0, 1)
            image = image + near * (blur(image) - image)
        inside = ndimage.minimum_filter(clipped | np.isnan(data), 5, axes=(-3, -2))
        inside &= ndimage.maximum_filter(clipped, 5, axes=(-3, -2))
        image = np.where(inside, np.maximum(image, channels.saturation.astype(np.float32)), image)
        data = np.where(clipped, np.nan, data)
    if channels.gain.any() and np.isfinite(floor).all():
        image = keep_flux(
            image, data, image if operator is None else operator._forward(image), floor
        )
    return image
