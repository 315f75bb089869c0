"""The level that a channel would have with no specimen: the camera's offset and stray light.

That no light is negative is what tells a haze from the structure that casts it, and it counts from
this level. Too low a level only wastes some of that knowledge, while too high a one leaves the
dark parts of the image unexplained. So doubt is resolved downwards.
"""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.request.sampling import as_table

_DARKEST, _DARK, _USUAL, _BRIGHTEST = 0.001, 0.05, 0.7, 0.9995
# How far the level lies below the darkest part, in units of how far that lies below the dark ones.
_DOUBT = 1.0
# Under a hazy PSF even the darkest parts hold some of the specimen's light. Too high a level would
# discredit a PSF that is being judged, while a restoration turns too low a one into false light.
# The second is for a PSF that is all far haze.
HAZE_IN_JUDGING, HAZE_IN_RESTORING = 0.5, 0.25
# A mirror folds all the haze back into the image, and a low level then makes no false light.
HAZE_MIRRORED = 4.0
# What the noise's line may be off by where it reaches zero, as a share of the mean light.
_LEEWAY = 0.02
# Most of a sparse image lies within this share of its range above the dark parts.
_SPARSE = 0.05


def dark_levels(samples: list[Array]) -> Array:
    """(4, channels): the samples' darkest, dark, usual and brightest parts, with noise averaged."""
    smooth = []
    for sample in samples:
        size = [*(3 for _ in sample.shape[:-3]), 7, 7, 1]
        means = ndimage.uniform_filter(fill_missing(sample), size)
        smooth.append(np.where(np.isnan(sample), np.nan, means)[..., ::2, ::2, :])
    table = np.concatenate([means.reshape(-1, means.shape[-1]) for means in smooth])
    table[:, np.isnan(table).all(axis=0)] = 0  # The mean, for a channel that is not seen.
    return np.nanquantile(table, [_DARKEST, _DARK, _USUAL, _BRIGHTEST], axis=0)


def find_background(samples: list[Array], channels: Channels, haze: float = 0.0) -> Array:
    """For each channel, in standard units, in which its mean is zero.

    Where the dark parts are all alike, they are the background. Where they are not, the image is
    hazy or full throughout, and the level lies lower, but not below that of no photons at all.
    The share `haze` of the mean light above the darkest part is taken to lie under it too.
    """
    darkest, dark, _, _ = dark_levels(samples)
    level = darkest - _DOUBT * (dark - darkest)
    if haze:
        means = np.ma.masked_invalid(as_table(samples)).mean(axis=0).filled(0)
        level -= haze * np.maximum(means - darkest, 0)
    gain = np.maximum(channels.gain, 1e-12)
    no_photons = channels.offset - channels.sigma**2 / gain
    return np.minimum(np.maximum(level, no_photons * (1 + _LEEWAY)), darkest)


def is_sparse(samples: list[Array]) -> bool:
    """Whether every channel shows small bright things on an even, dark field."""
    _, dark, usual, brightest = dark_levels(samples)
    return bool((usual - dark < _SPARSE * (brightest - dark)).all())
