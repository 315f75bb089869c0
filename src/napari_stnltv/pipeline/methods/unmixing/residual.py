"""How well abundances explain an image."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.noise_model import per_channel
from napari_stnltv.pipeline.request.settings import Settings


def unmixing_residual(image: Array, abundances: Array, settings: Settings) -> Array:
    """What the abundances leave unexplained of each pixel, in standard deviations of its noise.

    It is near 1 where only noise is left, however bright the pixel. Both images have their channels
    last, and may be lazy; `settings` are the result's. A pixel without any sample is NaN.
    """
    assert settings.spectra is not None
    assert settings.chosen is not None
    fitted = abundances @ settings.spectra.astype(abundances.dtype)
    sigma, gain, offset = (
        per_channel(settings.chosen.noise, name, image.shape[-1]).astype(fitted.dtype)
        for name in ("sigma", "gain", "offset")
    )
    squares = np.square(image - fitted)
    # An image without any noise is measured in its own units.
    variances = sigma**2 + gain * np.maximum(fitted - offset, 0) + (not (sigma + gain).any())
    expected = np.where(np.isnan(squares), 0, variances).sum(axis=-1)
    return np.sqrt(np.nansum(squares, axis=-1) / np.where(expected > 0, expected, np.nan))
