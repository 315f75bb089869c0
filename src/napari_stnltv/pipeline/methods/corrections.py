"""The last corrections to the solution of an inverse problem, in standard units."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Blur, Operator
from napari_stnltv.pipeline.methods.rescaled import acts_on_each_channel
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.stabilize import keep_flux


def saturated(data: Array, channels: Channels, operator: Operator | None) -> Array:
    """Under an operator, these samples only say that the truth is as high or higher."""
    limit = channels.saturation.astype(np.float32)
    if operator is None or np.isinf(limit).all():
        return np.zeros(data.shape, bool)
    return np.abs(data - limit) < 1e-4


def calm_saturation(
    image: Array, data: Array, channels: Channels, operator: Operator | None
) -> Array:
    """The true height of saturated samples is unknown, and would ring: leave the blur in there."""
    clipped = saturated(data, channels, operator)
    if operator is None or not clipped.any():
        return image
    if acts_on_each_channel(operator, image.ndim) or isinstance(operator, Blur):
        blur = operator._forward
        near = np.clip(30 * blur(blur(clipped.astype(np.float32))), 0, 1)
        image = image + near * (blur(image) - image)
    inside = ndimage.minimum_filter(clipped | np.isnan(data), 5, axes=(-3, -2))
    inside &= ndimage.maximum_filter(clipped, 5, axes=(-3, -2))
    return np.where(inside, np.maximum(image, channels.saturation.astype(np.float32)), image)


def correct_photometry(
    image: Array, data: Array, channels: Channels, operator: Operator | None, floor: Array
) -> Array:
    """Calm the image around saturated samples, and give it as much light as the data have."""
    if image.shape != data.shape:
        return image
    image = calm_saturation(image, data, channels, operator)
    if channels.graded and np.isfinite(floor).all():
        data = np.where(saturated(data, channels, operator), np.nan, data)
        image = keep_flux(
            image, data, image if operator is None else operator._forward(image), floor
        )
    return image
