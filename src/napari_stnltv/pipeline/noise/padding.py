"""Zeros that deskewing, registration or stitching put where nothing was imaged."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise.channels import Channels

# So many zeros in a line may be padding.
_RUN = 9
# Beside padding the image stands clear of zero by this many standard deviations. Beside a
# background that is merely dark it has single photons.
_CLEAR = 1.5
# Beside padding the image has at once this share of its level a little further in. A blurred
# object on black fades out instead.
_ABRUPT = 0.3
_FURTHER = 4


def find_padding(data: Array, channels: Channels) -> Array | None:
    """Where `data` (..., channels), in the image's units, is padding; None if nowhere."""
    if np.count_nonzero(data == 0) < _RUN:
        return None
    padding = np.zeros(data.shape, bool)
    for own, c in enumerate(np.flatnonzero(channels.active)):
        image = data[..., c]
        zeros = image == 0
        if np.count_nonzero(zeros) < _RUN:
            continue
        runs = np.zeros_like(zeros)
        for axis in (-2, -1):
            runs |= ndimage.maximum_filter1d(
                ndimage.minimum_filter1d(zeros, _RUN, axis), _RUN, axis
            )
        if not runs.any():
            continue
        runs = zeros & ndimage.maximum_filter(runs, 3)
        grown = [ndimage.maximum_filter(runs, 2 * n + 1) for n in (1, _FURTHER - 1, _FURTHER)]
        beside, further = (
            np.abs(image[ring & ~np.isnan(image)])
            for ring in (grown[0] & ~runs, grown[2] & ~grown[1])
        )
        if not beside.size or not further.size:
            continue
        level = np.median(beside)
        variance = channels.variance((level - channels.center) / channels.scale)[own]
        clear = level > _CLEAR * np.sqrt(variance) * channels.scale[own]
        if clear and level > _ABRUPT * np.median(further):
            padding[..., c] = runs
    return padding if padding.any() else None


def is_black(data: Array) -> bool:
    """Whether it holds nothing but zeros and gaps. A glance mostly tells."""
    return not any(np.nan_to_num(part).any() for part in (data[..., :1, :], data))


def without_padding(samples: list[Array], channels: Channels) -> list[Array]:
    """With NaN for it. Samples that hold nothing but zeros are left out."""
    kept = [sample for sample in samples if not is_black(sample)] or samples
    masks = pool.run(lambda sample: find_padding(sample, channels), kept)
    return [s if m is None else np.where(m, np.nan, s) for s, m in zip(kept, masks, strict=True)]
