"""Carrying a plan out on every frame of a job."""

from functools import partial

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.job import Job
from napari_stnltv.pipeline.plan import Plan, restore_block
from napari_stnltv.pipeline.progress import Steps, within


def execute(job: Job, plan: Plan) -> Steps[Array]:
    """The restored image, in the user's axes."""
    series = np.full((job.frames, *job.shape), np.nan, job.dtype)

    def view(frame: int, estimate: Array) -> Array:
        so_far = series.copy()
        so_far[frame] = estimate
        return job.to_user(so_far)

    for frame in range(job.frames):
        share = frame / job.frames, (frame + 1) / job.frames
        steps = restore_block(plan, job.read(frame))
        series[frame] = yield from within(steps, *share, partial(view, frame))
    return np.ascontiguousarray(job.to_user(series))
