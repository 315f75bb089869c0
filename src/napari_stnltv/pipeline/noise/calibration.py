"""What the samples of a job say about its channels, and which samples to distrust."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.components import cross_check
from napari_stnltv.pipeline.noise.estimation.correlated import with_correlated_noise
from napari_stnltv.pipeline.noise.estimation.correlated_bands import (
    correlation_cell,
    with_shared_bands,
    with_spatial_spectrum,
)
from napari_stnltv.pipeline.noise.estimation.enlargement import find_enlargement
from napari_stnltv.pipeline.noise.estimation.neighbors import Neighbors
from napari_stnltv.pipeline.noise.estimation.shape import with_shape
from napari_stnltv.pipeline.noise.estimation.white import ChannelNoise, estimate_noise
from napari_stnltv.pipeline.noise.factors import Factors, fit_factors, residuals
from napari_stnltv.pipeline.noise.outliers import find_hot_pixels, find_impulses, spare_specimen
from napari_stnltv.pipeline.noise.padding import without_padding
from napari_stnltv.pipeline.noise.tails import find_tails, taming
from napari_stnltv.pipeline.request.job import Job, Region
from napari_stnltv.pipeline.request.sampling import take_pairs, thin_out
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips

# Assumed, as a share of their spread, for measurements whose noise cannot be estimated.
_ASSUMED_NOISE = 0.03


class Description(NamedTuple):
    """`doubtful` tells of a grain that was kept because it may be texture.

    The grain is `textured` if it is known to be the scene's, because the next frame has it too.
    """

    channels: Channels
    factors: Factors | None = None
    doubtful: bool = False
    enlargement: int | None = None
    textured: bool = False


@dataclass(frozen=True, eq=False)
class Detector:
    """What the instrument's corrections tell of the samples, and how to `read` more like them.

    The `salted` channels had impulses of one value. The counts were `black` + `unit` · a sample,
    and their noise was divided by a gain if it is `uneven`. `saturation` is that of such counts.
    """

    read: Callable[[int, Region], Array]
    salted: tuple[int, ...] = ()
    impulse_share: float = 0.0
    black: Array | float = 0.0
    unit: Array | float = 1.0
    uneven: bool = False
    saturation: Array | None = None

    def in_counts(self, channels: Channels) -> Channels:
        """Noise is stated and reported in these."""
        black, unit = (
            np.broadcast_to(v, len(channels.active))[channels.active]
            for v in (self.black, self.unit)
        )
        return replace(channels, center=black + unit * channels.center, scale=unit * channels.scale)


def describe_channels(job: Job, samples: list[Array], detector: Detector) -> Description:
    """From samples that are free of the instrument's faults, but for spikes."""
    channels, noise = Channels.measure(samples), job.settings.noise
    if noise is not None:
        stated = detector.in_counts(channels).with_noise(noise)
        stated = replace(stated, uneven=stated.uneven.astype(bool) | detector.uneven)
        return Description(replace(stated, center=channels.center, scale=channels.scale))
    if samples[0].ndim < 3 or job.settings.sensing is not None:
        warn(
            f"The noise of measurements that form no image cannot be estimated, and is taken as "
            f"{_ASSUMED_NOISE:.0%} of their spread. State it with noise= if you know it.",
        )
        assumed = [ChannelNoise(_ASSUMED_NOISE)] * len(channels.sigma)
        return Description(channels.with_estimate(assumed))
    if not channels.active.any():
        return Description(channels)
    found = _estimate(job, samples, detector, channels)
    wanted = job.settings.hot_pixels and job.settings.fidelity != "l1"
    if wanted and len(channels.sigma) <= MANY_BANDS and not found.textured:
        few = plain_samples(thin_out(samples, 1 << 15), found.channels)
        if (tails := find_tails(few, found.channels)).any():
            # What counts is the noise that is left once they are tamed.
            heavy = replace(found.channels, tails=tails)
            tamed = [without_outliers(sample, Settings(), heavy) for sample in samples]
            found = _estimate(job, tamed, detector, channels)
            found = found._replace(channels=replace(found.channels, tails=tails))
    # Where there is no noise, a plateau at the top is just a plateau.
    noisy = found.channels.sigma + found.channels.gain > 1e-3
    # Nor is a count of a few photons the end of a detector's range.
    noisy &= channels.highest - channels.lowest > 8 * found.channels.gain
    noisy &= ~np.isin(np.flatnonzero(channels.active), detector.salted)
    saturation = np.where(noisy, channels.saturation, np.inf)
    return found._replace(channels=replace(found.channels, saturation=saturation))


def plain_samples(samples: list[Array], channels: Channels) -> list[Array]:
    """Standardised, with NaN for padding and for hot pixels, which are no noise of any shape."""
    imaged = without_padding(samples, channels)
    return pool.run(
        lambda s: channels.standardize(without_outliers(s, Settings(), channels)), imaged
    )


def _estimate(
    job: Job, samples: list[Array], detector: Detector, channels: Channels
) -> Description:
    standard = pool.run(channels.standardize, samples)
    blur = float(job.blur_widths[-2:].mean()) / job.settings.upscale
    if len(channels.sigma) > MANY_BANDS:
        found = _of_many_bands(channels, standard, blur)
    else:
        pairs = [channels.standardize(pair) for pair in take_pairs(job, detector.read)]
        found = _of_few_channels(channels, standard, blur, pairs, job.spatial[0])
    if found.textured:
        return found
    plain = plain_samples(samples, found.channels)
    return found._replace(channels=with_shape(found.channels, plain))


def _of_many_bands(channels: Channels, samples: list[Array], blur: float) -> Description:
    factors = fit_factors(samples)
    details = pool.run(partial(residuals, factors), samples)
    cell = correlation_cell(details)
    if cell > 1:  # With fewer independent pixels, some of the factors were the noise's own.
        factors = fit_factors(samples, cell)
        details = pool.run(partial(residuals, factors), samples)
    estimates = estimate_noise(samples, channels.saturation, blur, factors, details=details)
    channels = _with_common_gain(channels.with_estimate(estimates))
    if cell > 1:
        channels = with_spatial_spectrum(channels, factors, details)
    return Description(with_shared_bands(channels, samples), factors)


def _with_common_gain(channels: Channels) -> Channels:
    """Where most bands count the same photons on a black ground, so do the rest."""
    gain, black = channels.gain * channels.scale, channels.center + channels.lowest * channels.scale
    usual = float(np.median(gain))
    counting = (np.abs(gain - usual) < 0.25 * usual) & (channels.offset <= channels.lowest + 1e-6)
    if counting.mean() <= 0.5:
        return channels
    others = np.abs(black - np.median(black)) < 0.5 * usual
    return replace(
        channels,
        sigma=np.where(others, 0, channels.sigma),
        gain=np.where(others, usual / channels.scale, channels.gain),
        offset=np.where(others, channels.lowest, channels.offset),
    )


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
    channels, times = (
        channels.with_estimate(estimates),
        find_enlargement(thin_out(details, 1 << 15)),
    )
    channels, doubtful = with_correlated_noise(channels, images, details, times is not None)
    if channels.spectrum is None and not still:
        channels = cross_check(samples, channels)
    # What repeats in the next plane is noise only if it is known to be noise in this one.
    shared = neighbors is not None and not neighbors.independent and not timed
    if neighbors is not None and shared and (neighbors.white or channels.spectrum is not None):
        channels = replace(channels, plane_correlation=min(1 - neighbors.fresh, 0.95))
    return Description(
        channels, None, doubtful, None if channels.spectrum is None else times, still
    )


def _hot_pixels(data: Array, channels: Channels, blurred: bool) -> Array:
    noisy = blurred | (channels.sigma + channels.gain > 0)

    def find(part: Array) -> Array:
        return find_hot_pixels(channels.standardize(part), channels.variance, blurred) & noisy

    if not (hot := by_strips(find, data, margin=1, flat=True)).any():
        return hot
    return spare_specimen(hot, data if channels.active.all() else data[..., channels.active])


def without_outliers(data: Array, settings: Settings, channels: Channels) -> Array:
    """`data`, or a copy with NaN for hot pixels and impulses, and with heavy tails tamed."""
    robust = settings.fidelity == "l1"
    if robust or not (settings.hot_pixels or channels.impulses) or not channels.active.any():
        return data
    if channels.impulses:  # They are known by the whole block's extremes.
        found = find_impulses(channels.standardize(data), channels.variance, channels.impulses)
    else:
        found = _hot_pixels(data, channels, settings.psf is not None)
    if settings.hot_pixels and channels.tails.any() and data.ndim > 2:
        change = taming(channels.standardize(data), channels) * channels.scale
        data = data.copy()
        data[..., channels.active] -= change
    if not found.any():
        return data
    wrong = np.zeros(data.shape, bool)
    wrong[..., channels.active] = found
    return by_strips(lambda bad, part: np.where(bad, np.nan, part), wrong, data)
