"""Reference spectra taken from images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.io import Spectra
from napari_stnltv.pipeline.axes import arrange
from napari_stnltv.plugin.source import Source

_BRIGHT_SHARE, _DARK_SHARE = 0.1, 0.1


def from_controls(controls: Sequence[Source]) -> Spectra:
    """The spectrum of each image of one dye, with a peak of one.

    It is the mean of the brightest pixels less that of the darkest, which takes off the detector's
    offset and any even background.
    """
    values = []
    for control in controls:
        image = _channels_last(control)
        # Ranked by their surroundings, so that noise does not decide which pixels count.
        brightness = ndimage.uniform_filter(np.nan_to_num(image).sum(axis=-1), 5, axes=(-2, -1))
        usable = np.isfinite(image).all(axis=-1) & ~_saturated(image, control.arrays[0].dtype)
        pixels = image[usable][np.argsort(brightness[usable])]
        bright, dark = (int(share * len(pixels)) + 1 for share in (_BRIGHT_SHARE, _DARK_SHARE))
        spectrum = pixels[-bright:].sum(axis=0) / bright - pixels[:dark].sum(axis=0) / dark
        if spectrum.max() <= 0:
            raise ValueError(f"The control {control.name} shows no signal above its background.")
        values.append(np.maximum(spectrum, 0) / spectrum.max())
    return Spectra(np.array(values), tuple(control.name for control in controls))


def from_regions(source: Source, labels: Array) -> Spectra:
    """The mean spectrum under each label, in the image's units. `labels` has the source's axes."""
    image = _channels_last(source)
    # A region painted in one channel stands for all of them.
    labels = arrange(labels, source.axes, "TZYXC").max(axis=-1)
    labels = np.where(np.isnan(image).all(axis=-1), 0, labels)
    numbers = np.unique(labels[labels > 0])
    if not numbers.size:
        raise ValueError("Nothing is painted on the image. Give each material a label of its own.")
    values = np.ma.array([np.ma.masked_invalid(image[labels == n]).mean(axis=0) for n in numbers])
    return Spectra(values.filled(0), tuple(f"region {number}" for number in numbers))


def _channels_last(source: Source) -> Array:
    stored = arrange(np.asarray(source.scene().data), source.axes, "TZYXC")
    return np.where(stored == source.about.nodata, np.nan, stored.astype(np.float32))


def _saturated(image: Array, dtype: Any) -> Array:
    """Pixels at which an integer detector was full: at the image's maximum, if that is 2ⁿ − 1."""
    top = np.nanmax(image, initial=0)
    full = np.dtype(dtype).kind in "iu" and top >= 255 and np.log2(top + 1) % 1 == 0
    return (image == top).any(axis=-1) & full
