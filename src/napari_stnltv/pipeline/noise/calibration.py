"""What the samples of a job say about its channels, and which samples to distrust."""

import warnings
from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.components import cross_check
from napari_stnltv.pipeline.noise.correlated import with_correlated_noise
from napari_stnltv.pipeline.noise.estimate import ChannelNoise, estimate_noise
from napari_stnltv.pipeline.noise.factors import Factors, fit_factors
from napari_stnltv.pipeline.noise.outliers import find_hot_pixels, find_impulses
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.settings import Settings

# Assumed, as a share of their spread, for measurements whose noise cannot be estimated.
_ASSUMED_NOISE = 0.03


def describe_channels(job: Job, samples: list[Array]) -> tuple[Channels, Factors | None]:
    channels, noise = Channels.measure(samples), job.settings.noise
    standard = [channels.standardize(sample) for sample in samples]
    forms_image = samples[0].ndim > 2 and job.settings.sensing is None
    if noise is not None:
        return channels.with_noise(noise), None
    if not forms_image:
        warnings.warn(
            f"The noise of measurements that form no image cannot be estimated, and is taken as "
            f"{_ASSUMED_NOISE:.0%} of their spread. State it with noise= if you know it.",
            stacklevel=2,
        )
        return channels.with_estimate([ChannelNoise(_ASSUMED_NOISE)] * len(channels.sigma)), None
    factors = fit_factors(standard) if len(channels.sigma) > MANY_BANDS else None
    blur = float(job.blur_widths[-2:].mean()) / job.settings.upscale
    channels = channels.with_estimate(estimate_noise(standard, channels.saturation, blur, factors))
    if factors is None and len(channels.sigma):
        channels, _ = with_correlated_noise(channels, standard, standard)
    if channels.spectrum is None:
        channels = cross_check(standard, channels)
    # Where there is no noise, a plateau at the top is just a plateau.
    noisy = channels.sigma + channels.gain > 1e-3
    return replace(channels, saturation=np.where(noisy, channels.saturation, np.inf)), factors


def without_outliers(data: Array, settings: Settings, channels: Channels) -> Array:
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
