"""The choices that are made once for a whole image, and their use on any part of it."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solve import absorb_mask
from napari_stnltv.pipeline.methods.automatic import AutomaticModel
from napari_stnltv.pipeline.methods.blas import single_threaded_blas
from napari_stnltv.pipeline.methods.paper import PaperModel
from napari_stnltv.pipeline.methods.registration import estimate_shifts
from napari_stnltv.pipeline.noise.calibration import caveat, describe_channels, without_outliers
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.defects.repair import Defects
from napari_stnltv.pipeline.noise.factors import Factors
from napari_stnltv.pipeline.request.forward import forward_model
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.noise_model import as_tuples
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.sampling import (
    local_coverage,
    measured_channels,
    take_samples,
    thin_out,
)
from napari_stnltv.pipeline.request.settings import Chosen, Settings

_TRIAL_SAMPLES = 120_000


@dataclass(frozen=True, eq=False)
class Plan:
    """All that restoring a block needs besides its samples. It can be pickled.

    `empty` marks the channels without any sample.
    """

    settings: Settings
    own_operator: Operator | None
    model: AutomaticModel | PaperModel
    empty: Array
    defects: Defects


def calibrate(job: Job) -> Steps[Plan]:
    """Estimate noise, basis and strength on samples from across the image."""
    yield Progress("Estimating the noise", 0.0)
    with single_threaded_blas():
        settings, samples = job.settings, take_samples(job)
        own = job.operator
        if own is not None:  # Then the one sample is a whole frame.
            own, samples[0] = absorb_mask(own, samples[0])
            own = None if isinstance(own, Identity) else own
        if all(np.isnan(sample).all() for sample in samples):
            raise ValueError("No sample was measured: all are NaN or masked. Check the mask.")
        empty = _empty_channels(job, samples)
        defects, samples = Defects.find(samples, settings) if own is None else (Defects(), samples)
        shifts = settings.shifts
        if job.time == "fuse" and shifts is None:
            shifts = as_tuples(estimate_shifts(_flattened(samples[0])))
        description = describe_channels(job, samples, defects)
        channels, factors = description.channels, description.factors
        yield Progress("Estimating the noise", 0.3)

        described = replace(settings, shifts=shifts)
        if settings.method == "auto":
            described = replace(described, spectra=None)  # It unmixes after it has restored.
        operator = forward_model(described, job.axes, job.spatial, job.data_shape[-1], own)
        model = yield from within(_learn(job, samples, channels, operator, factors), 0.3, 1)

    doubt = None
    only_noise = operator is None and settings.spectra is None and settings.noise is None
    if only_noise and not defects.seen and local_coverage(samples) > 0.99:
        doubt = caveat(description)
    if doubt is not None:
        warnings.warn(doubt, stacklevel=2)
    saturation = channels.widen(channels.saturation * channels.scale + channels.center, np.inf)
    chosen = Chosen(
        noise=settings.noise or replace(channels.noise(), impulses=defects.impulse_share),
        row_offsets=defects.offsets.get("rows"),
        column_offsets=defects.offsets.get("columns"),
        dead_lines=defects.dead_lines,
        caveat=doubt,
        weight=model.weight,
        components=model.components,
        shifts=shifts,
        saturation=tuple(None if math.isinf(v) else v for v in saturation.tolist()),
    )
    return Plan(replace(settings, chosen=chosen), job.operator, model, empty, defects)


def _learn(
    job: Job,
    samples: list[Array],
    channels: Channels,
    operator: Operator | None,
    factors: Factors | None,
) -> Steps[AutomaticModel | PaperModel]:
    settings, spacing = job.settings, job.spacing
    samples = [without_outliers(sample, settings, channels) for sample in samples]
    if settings.method == "auto":
        return AutomaticModel.learn(samples, settings, channels, operator, spacing, factors)
    if job.local:
        samples = thin_out(samples, max(_TRIAL_SAMPLES // job.data_shape[-1], 2000))
    return PaperModel.learn(samples, settings, channels, operator, spacing)


def restore_block(plan: Plan, data: Array) -> Steps[Array]:
    """Restore what `Job.read` gave. Estimates and result have their channels last."""
    with single_threaded_blas():
        if plan.own_operator is not None:
            _, data = absorb_mask(plan.own_operator, data)
        shape = (plan.model.operator or Identity())._input_shape(data.shape)
        if np.isnan(data).all():
            spectra = plan.settings.spectra
            return np.full(
                shape if spectra is None else (*shape[:-1], len(spectra)), np.nan, data.dtype
            )
        data = without_outliers(plan.defects.remove(data), plan.settings, plan.model.channels)
        unmeasured = (
            plan.empty if plan.settings.spectra is None and shape[-1] == len(plan.empty) else None
        )

        def marked(image: Array) -> Array:
            if unmeasured is not None:
                image[..., unmeasured] = np.nan
            return image

        steps = plan.model.restore(data, plan.settings.strength)
        return marked((yield from within(steps, 0, 1, marked)))


def _flattened(frames: Array) -> Array:
    """(frames, Y, X, channels), with any planes of a volume as further channels."""
    planes = np.moveaxis(frames.reshape(len(frames), -1, *frames.shape[-3:]), 1, 3)
    return planes.reshape(*planes.shape[:3], -1)


def _empty_channels(job: Job, samples: list[Array]) -> Array:
    empty = np.all([~measured_channels(sample) for sample in samples], axis=0)
    unexpected = sorted(set(np.flatnonzero(empty).tolist()) - set(job.bad_channels))
    if unexpected and job.settings.spectra is None:
        warnings.warn(
            f"No sample was measured in channel {', '.join(map(str, unexpected))} (counting from "
            "0), so it stays NaN.",
            stacklevel=2,
        )
    return empty
