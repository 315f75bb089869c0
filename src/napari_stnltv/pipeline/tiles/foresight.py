"""Telling from a few samples that a job will only be denoised, which takes the least memory."""

from weakref import WeakKeyDictionary

from napari_stnltv.pipeline.noise.defects.impulses import find_impulse_values
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.sampling import local_coverage, take_samples

# Well above the share at which gaps change the route, since defects will add to them.
_COMPLETE = 0.97

_known: WeakKeyDictionary[Job, bool] = WeakKeyDictionary()


def only_denoised(job: Job) -> bool:
    settings = job.settings
    plain = job.local and settings.method == "auto" and settings.psf is None
    if not plain or (settings.noise is not None and settings.noise.impulses):
        return False
    if job not in _known:
        samples = take_samples(job)
        complete = bool(samples) and local_coverage(samples) > _COMPLETE
        _known[job] = complete and not find_impulse_values(samples)
    return _known[job]


def denoising_bytes(job: Job) -> int:
    """The peak for each pixel, which is reached while holes are filled."""
    channels = max(job.shape[-1], job.data_shape[-1])
    return 4 * (24 + 11 * min(channels, 16) + 11 * channels)
