"""The choices that are made once for a whole image, and their use on any part of it."""

from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.fidelity import SampleFidelity
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.regularizers import NLTV, TV, Regularizer
from napari_stnltv.core.solve import make_domain
from napari_stnltv.core.solvers.loop import iterate
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.forward import forward_model
from napari_stnltv.pipeline.job import Job
from napari_stnltv.pipeline.noise_model import Noise
from napari_stnltv.pipeline.progress import Progress, Steps
from napari_stnltv.pipeline.registration import estimate_shifts
from napari_stnltv.pipeline.settings import Chosen, Settings

# A block gives the same result as the whole image if it starts at a multiple of this.
ALIGNMENT = 12


@dataclass(frozen=True, eq=False)
class Plan:
    """All that restoring a block needs besides its samples. It can be pickled."""

    settings: Settings
    operator: Operator | None
    spacing: tuple[float, ...]
    sigma: float


def halo(job: Job) -> Shape:
    """For each spatial axis, how far a block must reach beyond the part of it that is kept."""
    return (24,) * len(job.spatial)


def bytes_per_pixel(job: Job) -> int:
    """The peak memory of `restore_block`, for each pixel of the restored block."""
    return 4 * (50 * job.shape[-1] + 120)


def calibrate(job: Job, max_memory: int | None = None) -> Steps[Plan]:
    """Estimate noise, basis and strength on samples from across the image."""
    yield Progress("Estimating the noise", 0.0)
    data, settings = job.read(), job.settings
    if np.isnan(data).all():
        raise ValueError("No sample was measured: all are NaN or masked. Check the mask.")
    shifts = settings.shifts
    if job.time == "fuse" and shifts is None:
        shifts = tuple(map(tuple, estimate_shifts(data).tolist()))
    operator = forward_model(
        replace(settings, shifts=shifts), job.axes, job.spatial, data.shape[-1], job.operator
    )
    steps = np.diff(data.reshape(-1, data.shape[-1]), axis=0)
    noise = settings.noise or Noise(float(np.nanmedian(np.abs(steps))))
    chosen = Chosen(noise, shifts=shifts)
    return Plan(
        replace(settings, chosen=chosen), operator, job.spacing, float(np.mean(noise.sigma))
    )


def restore_block(plan: Plan, data: Array) -> Steps[Array]:
    """Restore what `Job.read` gave. Estimates and result have their channels last."""
    operator, settings = plan.operator or Identity(), plan.settings
    image = operator._guess(data, operator._input_shape(data.shape))
    for index, stage in enumerate(
        ["ST-TV"] if settings.method == "st-tv" else ["ST-TV", "ST-NLTV"]
    ):
        regularizer: Regularizer = TV(spacing=plan.spacing)
        if index:
            regularizer = NLTV(image, delta=0.14 * float(np.ptp(image)) or 1.0)
        problem = Problem(
            image,
            SampleFidelity("l2", data),
            plan.operator,
            regularizer,
            weight=settings.strength * plan.sigma * (1 + 2 * index),
            domain=make_domain(settings.value_range),
        )
        for image, step in iterate(problem, settings.solver, settings.tol, 60):
            yield Progress(stage, (index + step.iteration / 60) / 2, step.change, image.copy)
    return image
