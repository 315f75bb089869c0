"""Spectra for unmixing, measured in images that have their channels last and NaN for gaps."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# More pixels give a less noisy spectrum, and fewer a purer one.
_BRIGHT_SHARE = 0.1
# More pixels give a less noisy background, and fewer one with less of the dye in it.
_DARK_SHARE = 0.1


def control_spectrum(image: Array, recorded_as: DTypeLike) -> Array | None:
    """The spectrum of an image of one dye, with a peak of one, or None if it shows no signal.

    It is the mean of the brightest pixels less that of the darkest, which takes off the detector's
    offset and any even background. `recorded_as` is the type of the detector's samples.
    """
    # Ranked by their surroundings, so that noise does not decide which pixels count.
    brightness = ndimage.uniform_filter(np.nan_to_num(image).sum(axis=-1), 5, axes=(-2, -1))
    usable = np.isfinite(image).all(axis=-1) & ~_saturated(image, recorded_as)
    pixels = image[usable][np.argsort(brightness[usable])]
    bright, dark = (int(share * len(pixels)) + 1 for share in (_BRIGHT_SHARE, _DARK_SHARE))
    spectrum = pixels[-bright:].sum(axis=0) / bright - pixels[:dark].sum(axis=0) / dark
    return np.maximum(spectrum, 0) / spectrum.max() if spectrum.max() > 0 else None


def region_spectra(image: Array, labels: Array) -> dict[int, Array]:
    """The mean spectrum under each positive label that covers a measured pixel.

    A channel that is missing throughout a region is zero in its spectrum.
    """
    labels = np.where(np.isnan(image).all(axis=-1), 0, labels)
    return {
        int(number): np.ma.masked_invalid(image[labels == number]).mean(axis=0).filled(0)
        for number in np.unique(labels[labels > 0])
    }


def _saturated(image: Array, dtype: DTypeLike) -> Array:
    """Pixels at which an integer detector was full: at the image's maximum, if that is 2ⁿ − 1."""
    top = np.nanmax(image, initial=0)
    full = np.dtype(dtype).kind in "iu" and top >= 255 and np.log2(top + 1) % 1 == 0
    return (image == top).any(axis=-1) & full
