"""The margins and the memory that restoring a block takes, known before any sample is read."""

import math

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.pipeline.job import Job
from napari_stnltv.pipeline.psf import arrange_psf

# A block has the whole image's reference patches if it starts at a multiple of this.
ALIGNMENT = 12


def _psf(job: Job) -> Array | None:
    psf = job.settings.psf
    return None if psf is None else arrange_psf(psf, job.axes, job.spatial, job.data_shape[-1])


def blur_widths(job: Job) -> Array:
    """The standard deviation of the PSF along each spatial axis, in pixels."""
    psf, widths = _psf(job), np.zeros(len(job.spatial))
    if psf is None:
        return widths
    for axis in range(len(widths)):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(axis=1)
        places = np.arange(len(profile)) - len(profile) // 2
        widths[axis] = math.sqrt(np.average(places**2, weights=profile))
    return widths


def halo(job: Job) -> Shape:
    """For each spatial axis, how far a block must reach beyond the part of it that is kept."""
    flat = math.prod(job.shape[:-3]) == 1
    plain = np.array([*(4 for _ in job.spatial[:-2]), *(2 * [24 if flat else 12])])
    return tuple(np.ceil(np.maximum(plain, plain / 2 + 5 * blur_widths(job))).astype(int).tolist())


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
