"""A first picture, before anything is known of the noise or the strength."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.instrument.stated import stated_instrument
from napari_stnltv.pipeline.request.job import Job

# For more samples than this, a glimpse would itself keep the user waiting.
_MOST_SAMPLES = 1 << 25
_BYTES_A_SAMPLE = 48
# In pixels. Noise is finer than this, and little that came through the blur is.
_WIDEST = 2.0


def glimpse(job: Job, budget: float = math.inf) -> Callable[[], Array] | None:
    """What makes a first picture in the user's axes; None unless it is a deblurring that can wait.

    The picture is the data with the noise beyond the blur's pass band filtered out.
    """
    settings = job.settings
    small = job.frames * math.prod(job.shape) <= min(_MOST_SAMPLES, budget / _BYTES_A_SAMPLE)
    if settings.psf is None or settings.spectra is not None or not (job.local and small):
        return None

    def picture() -> Array:
        width = min(job.blur_widths[-2:].min(), _WIDEST)
        frames, read = [], stated_instrument(job).read
        for frame in range(job.frames):
            data = fill_missing(read(job, frame))
            once = ndimage.gaussian_filter(data, width, axes=(-3, -2), truncate=2.5)
            # Twice once, less twice over, blurs no further to second order.
            frames.append(
                2 * once - ndimage.gaussian_filter(once, width, axes=(-3, -2), truncate=2.5)
            )
        return job.to_user(np.array(frames))

    return picture
