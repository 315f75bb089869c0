"""What the samples of a job say about its channels, and which samples to distrust."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.components import cross_check
from napari_stnltv.pipeline.noise.defects.repair import Defects
from napari_stnltv.pipeline.noise.estimation.correlated import with_correlated_noise
from napari_stnltv.pipeline.noise.estimation.correlated_bands import (
    correlation_cell,
    with_shared_bands,
    with_spatial_spectrum,
)
from napari_stnltv.pipeline.noise.estimation.neighbors import Neighbors
from napari_stnltv.pipeline.noise.estimation.white import ChannelNoise, estimate_noise
from napari_stnltv.pipeline.noise.factors import Factors, fit_factors, residuals
from napari_stnltv.pipeline.noise.outliers import find_hot_pixels, find_impulses
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.sampling import take_pairs
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips

# Assumed, as a share of their spread, for measurements whose noise cannot be estimated.
_ASSUMED_NOISE = 0.03
# Noise below this share of every channel's spread cannot be seen to go.
_LITTLE = 0.015
_LITTLE_IN_DOUBT = 0.15


class Description(NamedTuple):
    """`doubtful` tells of a grain that was kept because it may be texture."""

    channels: Channels
    factors: Factors | None = None
    doubtful: bool = False


def describe_channels(job: Job, samples: list[Array], defects: Defects) -> Description:
    """From samples that are free of `defects`."""
    channels, noise = Channels.measure(samples), job.settings.noise
    if noise is not None:
        return Description(channels.with_noise(noise))
    if samples[0].ndim < 3 or job.settings.sensing is not None:
        warn(
            f"The noise of measurements that form no image cannot be estimated, and is taken as "
            f"{_ASSUMED_NOISE:.0%} of their spread. State it with noise= if you know it.",
        )
        assumed = [ChannelNoise(_ASSUMED_NOISE)] * len(channels.sigma)
        return Description(channels.with_estimate(assumed))
    if not channels.active.any():
        return Description(channels)
    standard = [channels.standardize(sample) for sample in samples]
    blur = float(job.blur_widths[-2:].mean()) / job.settings.upscale
    if len(channels.sigma) > MANY_BANDS:
        found = _of_many_bands(channels, standard, blur)
    else:
        pairs = [channels.standardize(defects.remove(pair)) for pair in take_pairs(job)]
        found = _of_few_channels(channels, standard, blur, pairs, job.spatial[0])
    # Where there is no noise, a plateau at the top is just a plateau.
    noisy = found.channels.sigma + found.channels.gain > 1e-3
    # Nor is a count of a few photons the end of a detector's range.
    noisy &= channels.highest - channels.lowest > 8 * found.channels.gain
    salted = [c for c, *_ in defects.impulses]
    noisy &= ~np.isin(np.flatnonzero(channels.active), salted)
    saturation = np.where(noisy, channels.saturation, np.inf)
    return found._replace(channels=replace(found.channels, saturation=saturation))


def _of_many_bands(channels: Channels, samples: list[Array], blur: float) -> Description:
    factors = fit_factors(samples)
    details = [residuals(factors, sample) for sample in samples]
    cell = correlation_cell(details)
    if cell > 1:  # With fewer independent pixels, some of the factors were the noise's own.
        factors = fit_factors(samples, cell)
        details = [residuals(factors, sample) for sample in samples]
    estimates = estimate_noise(samples, channels.saturation, blur, factors, details=details)
    channels = channels.with_estimate(estimates)
    if cell > 1:
        channels = with_spatial_spectrum(channels, factors, details)
    return Description(with_shared_bands(channels, samples), factors)


def _of_few_channels(
    channels: Channels, samples: list[Array], blur: float, pairs: list[Array], first_axis: str
) -> Description:
    timed = bool(pairs) or first_axis == "T"
    # Frames that are to be fused differ by the very detail that is wanted.
    neighbors = Neighbors.of(pairs or samples) if timed or first_axis == "Z" else None
    still = neighbors is not None and timed and neighbors.still_texture
    images = details = samples
    if neighbors is not None and (still or neighbors.cancels_scene):
        images, details = neighbors.planes, neighbors.differences
    if still:
        estimates = estimate_noise(images, channels.saturation, blur, None, details=details)
    else:
        estimates = estimate_noise(samples, channels.saturation, blur, None)
    channels, doubtful = with_correlated_noise(channels.with_estimate(estimates), images, details)
    if channels.spectrum is None and not still:
        channels = cross_check(samples, channels)
    # What repeats in the next plane is noise only if it is known to be noise in this one.
    shared = neighbors is not None and not neighbors.independent and not timed
    if neighbors is not None and shared and (neighbors.white or channels.spectrum is not None):
        channels = replace(channels, plane_correlation=min(1 - neighbors.fresh, 0.95))
    return Description(channels, None, doubtful)


def caveat(description: Description) -> str | None:
    """Why little will be removed by denoising, if so, and what to do about it."""
    channels = description.channels
    if not channels.active.any():
        return None
    remedy = (
        "mark an area that holds nothing else and measure the noise there (st.estimate_noise, or "
        "stnltv noise --region), or state it."
    )
    share = float((channels.typical_sigma * channels.inflation).max())
    if description.doubtful and share < _LITTLE_IN_DOUBT:
        return (
            "Little was removed, because the image's fine grain looks like texture and not like "
            f"noise. If it is noise, {remedy}"
        )
    if share < _LITTLE:
        return (
            f"Almost nothing was removed, because the noise found is only {share:.1%} of the "
            f"image's contrast. If you see more, {remedy}"
        )
    return None


def without_outliers(data: Array, settings: Settings, channels: Channels) -> Array:
    """`data`, or a copy with NaN for hot pixels and impulses."""
    robust = settings.fidelity == "l1"
    if robust or not (settings.hot_pixels or channels.impulses) or not channels.active.any():
        return data
    blurred = settings.psf is not None
    noisy = blurred | (channels.sigma + channels.gain > 0)

    def find(part: Array) -> Array:
        standard = channels.standardize(part)
        if channels.impulses:
            return find_impulses(standard, channels.variance, channels.impulses)
        return find_hot_pixels(standard, channels.variance, blurred) & noisy

    # Impulses are known by the whole block's extremes.
    found = find(data) if channels.impulses else by_strips(find, data, margin=1)
    if not found.any():
        return data
    wrong = np.zeros(data.shape, bool)
    wrong[..., channels.active] = found
    return by_strips(lambda bad, part: np.where(bad, np.nan, part), wrong, data)
