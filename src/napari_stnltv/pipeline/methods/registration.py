"""The shifts between frames."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_stnltv.core.arrays import Array, real_array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.noise_model import as_tuples
from napari_stnltv.pipeline.request.settings import Settings


def estimate_shifts(frames: ArrayLike) -> Array:
    """How far each frame's content has moved from the first's, by phase correlation.

    Parameters
    ----------
    frames
        (frames, Y, X) or (frames, Y, X, channels), with NaN where nothing was measured.

    Returns
    -------
    (frames, 2): the (y, x) shifts in pixels of the frames, as `SuperResolution` takes them.
    """
    from skimage.registration import phase_cross_correlation

    stack = real_array(frames, "The frames", np.float64, allow_nan=True)
    if stack.ndim not in (3, 4):
        raise ValueError(f"The frames have shape {stack.shape}. Give (frames, Y, X[, channels]).")
    stack = np.array([fill_missing(frame) for frame in stack.reshape(*stack.shape[:3], -1)])
    # Channels count equally, but a flat one holds only rounding errors.
    contrast = stack.std(axis=(1, 2), keepdims=True).mean(axis=0)
    flat = contrast <= 1e-10 * np.abs(stack).max(axis=(0, 1, 2))
    gray = (stack / np.where(flat, np.inf, contrast)).mean(axis=-1)
    # Fine detail is aliased or noise, and slow changes are swamped by the taper: keep the middle.
    band = ndimage.gaussian_filter(gray, (0, 1, 1)) - ndimage.gaussian_filter(gray, (0, 3, 3))
    band *= np.outer(*(np.minimum(4 * np.hanning(n + 2)[1:-1], 1) for n in gray.shape[1:]))
    shifts = np.zeros((len(band), 2))
    for index, frame in enumerate(band[1:], 1):
        if frame.any() and band[0].any():
            found = phase_cross_correlation(frame, band[0], upsample_factor=100, normalization=None)
            shifts[index] = found[0]
    return shifts


def with_shifts(job: Job, frames: Array) -> Settings:
    """The job's settings, with the shifts of `frames` that are to be fused and have none."""
    if job.time != "fuse" or job.settings.shifts is not None:
        return job.settings
    # Any planes of a volume count as further channels.
    planes = np.moveaxis(frames.reshape(len(frames), -1, *frames.shape[-3:]), 1, 3)
    shifts = estimate_shifts(planes.reshape(*planes.shape[:3], -1))
    return replace(job.settings, shifts=as_tuples(shifts))
