"""The choices that are made once for a whole image, and their use on any part of it."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.core.solve import absorb_mask
from napari_stnltv.pipeline.automatic import AutomaticModel
from napari_stnltv.pipeline.blas import single_threaded_blas
from napari_stnltv.pipeline.channels import Channels
from napari_stnltv.pipeline.factors import Factors, fit_factors
from napari_stnltv.pipeline.forward import forward_model
from napari_stnltv.pipeline.job import Job
from napari_stnltv.pipeline.noise_estimate import ChannelNoise, estimate_noise
from napari_stnltv.pipeline.noise_model import as_tuples
from napari_stnltv.pipeline.outliers import find_hot_pixels, find_impulses
from napari_stnltv.pipeline.paper import PaperModel
from napari_stnltv.pipeline.progress import Progress, Steps, within
from napari_stnltv.pipeline.psf import arrange_psf
from napari_stnltv.pipeline.registration import estimate_shifts
from napari_stnltv.pipeline.sampling import column_extreme, take_samples, thin_out
from napari_stnltv.pipeline.settings import Chosen, Settings

# A block has the whole image's reference patches if it starts at a multiple of this.
ALIGNMENT = 12
_TRIAL_SAMPLES = 120_000
# Assumed, as a share of their spread, for measurements whose noise cannot be estimated.
_ASSUMED_NOISE = 0.03


@dataclass(frozen=True, eq=False)
class Plan:
    """All that restoring a block needs besides its samples. It can be pickled.

    `empty` marks the channels without any sample.
    """

    settings: Settings
    own_operator: Operator | None
    channels: Channels
    model: AutomaticModel | PaperModel
    empty: Array


def _psf(job: Job) -> Array | None:
    psf = job.settings.psf
    return None if psf is None else arrange_psf(psf, job.axes, job.spatial, job.data_shape[-1])


def _blur_widths(job: Job) -> Array:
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
    return tuple(np.ceil(np.maximum(plain, plain / 2 + 5 * _blur_widths(job))).astype(int).tolist())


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


def calibrate(job: Job) -> Steps[Plan]:
    """Estimate noise, basis and strength on samples from across the image."""
    yield Progress("Estimating the noise", 0.0)
    with single_threaded_blas():
        settings, samples = job.settings, take_samples(job)
        own, samples[:1] = _without_mask(job.operator, samples[:1])
        if all(np.isnan(sample).all() for sample in samples):
            raise ValueError("No sample was measured: all are NaN or masked. Check the mask.")
        empty = _empty_channels(job, samples)
        shifts = settings.shifts
        if job.time == "fuse" and shifts is None:
            shifts = as_tuples(estimate_shifts(_flattened(samples[0])))
        channels, factors = _describe_channels(job, samples)
        yield Progress("Estimating the noise", 0.3)

        automatic = settings.method == "auto"
        described = replace(
            settings, shifts=shifts, spectra=None if automatic else settings.spectra
        )
        operator = forward_model(described, job.axes, job.spatial, job.data_shape[-1], own)
        samples = [_without_outliers(sample, settings, channels) for sample in samples]
        learning: Steps[AutomaticModel | PaperModel]
        if automatic:
            learning = AutomaticModel.learn(
                samples, settings, channels, operator, job.spacing, factors
            )
        else:
            if job.local:
                samples = thin_out(samples, max(_TRIAL_SAMPLES // job.data_shape[-1], 2000))
            learning = PaperModel.learn(samples, settings, channels, operator, job.spacing)
        model: AutomaticModel | PaperModel = yield from within(learning, 0.3, 1)

    saturation = channels.widen(channels.saturation * channels.scale + channels.center, np.inf)
    chosen = Chosen(
        noise=settings.noise or channels.noise(),
        weight=model.weight,
        components=model.components,
        shifts=shifts,
        saturation=tuple(None if math.isinf(v) else v for v in saturation.tolist()),
    )
    return Plan(replace(settings, chosen=chosen), job.operator, channels, model, empty)


def restore_block(plan: Plan, data: Array) -> Steps[Array]:
    """Restore what `Job.read` gave. Estimates and result have their channels last."""
    with single_threaded_blas():
        _, (data,) = _without_mask(plan.own_operator, [data])
        shape = (plan.model.operator or Identity())._input_shape(data.shape)
        if np.isnan(data).all():
            spectra = plan.settings.spectra
            return np.full(
                shape if spectra is None else (*shape[:-1], len(spectra)), np.nan, data.dtype
            )
        data = _without_outliers(data, plan.settings, plan.channels)
        unmeasured = (
            plan.empty if plan.settings.spectra is None and shape[-1] == len(plan.empty) else None
        )

        def marked(image: Array) -> Array:
            if unmeasured is not None:
                image[..., unmeasured] = np.nan
            return image

        steps = plan.model.restore(data, plan.settings.strength)
        return marked((yield from within(steps, 0, 1, marked)))


def _without_mask(
    operator: Operator | None, samples: list[Array]
) -> tuple[Operator | None, list[Array]]:
    if operator is None or not samples:
        return operator, samples
    operator, data = absorb_mask(operator, samples[0])
    return None if isinstance(operator, Identity) else operator, [data]


def _flattened(frames: Array) -> Array:
    """(frames, Y, X, channels), with any planes of a volume as further channels."""
    planes = np.moveaxis(frames.reshape(len(frames), -1, *frames.shape[-3:]), 1, 3)
    return planes.reshape(*planes.shape[:3], -1)


def _empty_channels(job: Job, samples: list[Array]) -> Array:
    empty = np.all([np.isnan(column_extreme(np.fmin, sample)) for sample in samples], axis=0)
    unexpected = sorted(set(np.flatnonzero(empty).tolist()) - set(job.bad_channels))
    if unexpected and job.settings.spectra is None:
        warnings.warn(
            f"No sample was measured in channel {', '.join(map(str, unexpected))} (counting from "
            "0), so it stays NaN.",
            stacklevel=2,
        )
    return empty


def _describe_channels(job: Job, samples: list[Array]) -> tuple[Channels, Factors | None]:
    channels, noise = Channels.measure(samples), job.settings.noise
    standard = [channels.standardize(sample) for sample in samples]
    forms_image = samples[0].ndim > 2 and job.settings.sensing is None
    factors = fit_factors(standard) if forms_image and len(channels.sigma) > MANY_BANDS else None
    if noise is not None:
        return channels.with_noise(noise), factors
    if not forms_image:
        warnings.warn(
            f"The noise of measurements that form no image cannot be estimated, and is taken as "
            f"{_ASSUMED_NOISE:.0%} of their spread. State it with noise= if you know it.",
            stacklevel=2,
        )
        return channels.with_estimate([ChannelNoise(_ASSUMED_NOISE)] * len(channels.sigma)), None
    blur = float(_blur_widths(job)[-2:].mean()) / job.settings.upscale
    return channels.with_estimate(
        estimate_noise(standard, channels.saturation, blur, factors)
    ), factors


def _without_outliers(data: Array, settings: Settings, channels: Channels) -> Array:
    """`data`, or a copy with NaN for hot pixels and impulses."""
    robust = settings.fidelity == "l1"
    if robust or not (settings.hot_pixels or channels.impulses) or not channels.active.any():
        return data
    standard, wrong = channels.standardize(data), np.zeros(data.shape, bool)
    if channels.impulses:
        wrong[..., channels.active] = find_impulses(standard, channels.variance, channels.impulses)
    else:
        blurred = settings.psf is not None
        noisy = blurred | (channels.sigma + channels.gain > 0)
        wrong[..., channels.active] = find_hot_pixels(standard, channels.variance, blurred) & noisy
    return np.where(wrong, np.nan, data) if wrong.any() else data
