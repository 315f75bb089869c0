"""The margins and the memory that restoring a block takes, known before any sample is read."""

import math

import numpy as np

from napari_stnltv.core.arrays import Shape
from napari_stnltv.pipeline.request.job import Job

# A block has the whole image's reference patches if it starts at a multiple of this.
ALIGNMENT = 12


def halo(job: Job) -> Shape:
    """For each spatial axis, how far a block must reach beyond the part of it that is kept."""
    flat = math.prod(job.shape[:-3]) == 1
    plain = np.array([*(4 for _ in job.spatial[:-2]), *(2 * [24 if flat else 12])])
    if job.time == "joint":
        plain[[0, -2, -1]] = 16, 24, 24
    return tuple(np.ceil(np.maximum(plain, plain / 2 + 5 * job.blur_widths)).astype(int).tolist())


def bytes_per_pixel(job: Job) -> int:
    """The peak memory of `restore_block`, for each pixel of the restored block."""
    settings, channels = job.settings, max(job.shape[-1], job.data_shape[-1])
    if settings.method == "auto":
        # The route is not known yet, so this is for the dearer one, with ST-NLTV.
        return 4 * (36 * min(channels, 16) + 16 * channels + 120)
    rows = len(job.spatial)
    if settings.method == "st-nltv":
        rows = settings.neighbors or settings.window ** len(job.spatial)
    fields = 4 if settings.solver == "sdmm" else 1
    numbers = fields * rows * channels + min(rows, channels) ** 2 + 20 * channels + 9 * rows
    return job.dtype.itemsize * numbers
