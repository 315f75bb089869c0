"""The margins and the memory that restoring a block takes, known before any sample is read."""

import math

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.pipeline.methods.deconvolution.grids import (
    NEAR,
    channel_psfs,
    is_hazy,
    margins_of,
    spreads_light,
)
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.psf import kernel_of

# A block has the whole image's reference patches if it starts at a multiple of this.
ALIGNMENT = 12
# Under a wide-field PSF. Wider makes the tiles of a thick specimen agree better, and the smallest
# tile larger.
_WIDEST_HALO = 72


def halo(job: Job) -> Shape:
    """For each spatial axis, how far a block must reach beyond the part of it that is kept."""
    flat = math.prod(job.shape[:-3]) == 1
    plain = np.array([*(4 for _ in job.spatial[:-2]), *(2 * [24 if flat else 12])])
    if job.time == "joint":
        plain[[0, -2, -1]] = 16, 24, 24
    reach = np.maximum(plain, plain / 2 + 5 * job.blur_widths)
    if _hazy_psfs(job):
        reach = np.minimum(reach, _WIDEST_HALO)
    return tuple(np.ceil(reach).astype(int).tolist())


def least_halo(job: Job) -> Shape:
    """What will do where `halo` does not fit in memory, at the risk of faint seams."""
    return tuple(min(n, _WIDEST_HALO // 3) for n in halo(job)) if _hazy_psfs(job) else halo(job)


def _hazy_psfs(job: Job) -> list[Array]:
    """Each channel's PSF, if the job is sure to be deconvolved from coarse pixels to fine ones."""
    settings, channels = job.settings, job.data_shape[-1]
    if settings.psf is None or settings.method != "auto" or not job.local:
        return []
    psf = kernel_of(settings, job.axes, job.spatial, channels)
    psfs = channel_psfs(psf, len(job.spatial), np.ones(channels, bool))
    return psfs if spreads_light(psf, channels) and is_hazy(psfs) else []


def _hazy_numbers(job: Job, psfs: list[Array]) -> float:
    """For each sample of the smallest block, beside which the domain is at its largest."""
    sides = zip(job.shape[-4:-1], halo(job)[-3:], strict=True)
    block = np.array([min(length, ALIGNMENT + reach) for length, reach in sides])
    margins, size = np.array(margins_of(psfs)), np.array(psfs[0].shape)
    near = np.minimum(margins, NEAR)
    fine, coarse = np.prod(block + 2 * near), np.prod(block + 2 * margins) / 4
    plane = np.prod((block + near + np.minimum(size // 2, block + near))[1:])
    spectra = plane * (2 * block[0] + 4 * min(size[0], 2 * (block[0] + near[0])))
    return 12 + (18 * (fine + coarse) + spectra) / np.prod(block)


def bytes_per_pixel(job: Job) -> int:
    """The peak memory of `restore_block`, for each pixel of the restored block."""
    settings, channels = job.settings, max(job.shape[-1], job.data_shape[-1])
    if psfs := _hazy_psfs(job):
        return math.ceil(4 * channels * _hazy_numbers(job, psfs))
    if settings.method == "auto":
        # The route is not known yet, so this is for the dearer one, with ST-NLTV.
        return 4 * (36 * min(channels, 16) + 16 * channels + 120)
    rows = len(job.spatial)
    if settings.method == "st-nltv":
        rows = settings.neighbors or settings.window ** len(job.spatial)
    fields = 4 if settings.solver == "sdmm" else 1
    numbers = fields * rows * channels + min(rows, channels) ** 2 + 20 * channels + 9 * rows
    return job.dtype.itemsize * numbers
