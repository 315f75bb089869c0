"""Correlated noise in many bands, where the other bands tell it from texture."""

from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.correlated import (
    FEWEST_BLOCKS,
    MOST_BLOCKS,
    is_colored,
    levels_of,
    sources,
)
from napari_stnltv.pipeline.noise.estimation.quiet_blocks import Levels
from napari_stnltv.pipeline.noise.estimation.white import CLEAR_LEVERAGE
from napari_stnltv.pipeline.noise.factors import Factors, moments
from napari_stnltv.pipeline.request.sampling import as_table

# With more excess kurtosis than this, what the factors leave is still the scene.
_GAUSSIAN = 0.06
# Up to here, the correlation of adjacent pixels says all that matters.
_LEAST_CELL = 1.8
# How many bands apart noise may still be shared, and how many spectra the finest texture may have.
# More of either makes the two harder to tell apart.
_REACH = 4
_TEXTURES = 8
_ROUNDS = 15
# Between adjacent bands. Less than this does little harm, and may be the scene's.
_CLEARLY_SHARED = 0.25
# The least variance of any mixture of the bands, which bounds the harm of an error in it.
_LEAST_VARIANCE = 0.05


def correlation_cell(residuals: list[Array]) -> float:
    """Over how many pixels most bands' residuals are correlated: one, if only mildly."""
    cell, first = 1.0, residuals[0][..., :: residuals[0].shape[-1] // 12]
    first = first.reshape(-1, *first.shape[-3:])[:, :128, :128]
    energy = np.nansum(np.square(first), axis=(0, 1, 2)) + 1e-30
    for lines in (first, first.swapaxes(1, 2)):
        product = np.nansum(lines[:, 1:] * lines[:, :-1], axis=(0, 1, 2))
        correlation = float(np.clip(np.median(product / energy), 0, 0.95))
        cell *= np.sqrt((1 + correlation) / (1 - correlation))
    return float(cell) if cell > _LEAST_CELL else 1.0


def with_spatial_spectrum(channels: Channels, factors: Factors, residuals: list[Array]) -> Channels:
    """With one spectrum for all bands, if the `residuals` of the factors are far from white."""
    size = np.sqrt(np.nanmean(np.square(as_table(residuals, 1 << 12)), axis=0))
    bands = np.flatnonzero((factors.leverage < CLEAR_LEVERAGE) & (size > 0))
    if not len(bands):
        return channels
    bands = bands[:: len(bands) // 8 + 1]
    planes = [np.moveaxis(part[..., bands] / size[bands], -1, 0)[..., None] for part in residuals]
    cosines, level, usable = levels_of(planes, planes, MOST_BLOCKS // 2)
    if usable.sum() < FEWEST_BLOCKS:
        return channels
    levels = Levels(cosines[usable], np.zeros_like(level[usable]))
    if not is_colored(levels) or levels.kurtosis() > _GAUSSIAN:
        return channels
    spectrum = sources(levels.cosines[None])[0]
    correlation = np.broadcast_to(spectra.adjacent_correlation(spectrum), (len(size), 2))
    return replace(_resized(channels, size), spectrum=spectrum, correlation=correlation)


def with_shared_bands(channels: Channels, samples: list[Array]) -> Channels:
    """With the mixing of noise that neighbouring bands share, as after spectral resampling.

    The covariance of the finest detail is the texture's, of low rank, and the noise's, which
    lies near the diagonal.
    """
    count = len(channels.sigma)
    details = pool.run(lambda sample: np.diff(np.diff(sample, axis=-2), axis=-3) / 2, samples)
    table = as_table(details, 1 << 13)
    table = table[~np.isnan(table).any(axis=1)]
    if count < 3 * _TEXTURES or len(table) < 10 * count:
        return channels
    covariance = moments(table)[1]
    unit = np.sqrt(np.maximum(np.diag(covariance), 0)) + 1e-20
    covariance /= np.outer(unit, unit)
    near = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= _REACH
    noise = np.zeros_like(covariance)
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(covariance - noise)
        strong = vectors[:, -_TEXTURES:]
        noise = near * (covariance - strong * values[-_TEXTURES:] @ strong.T)
        size = np.sqrt(np.maximum(np.diag(noise), 1e-9))
        correlation = noise / np.outer(size, size)
        if np.median(np.diag(correlation, 1)) < _CLEARLY_SHARED:
            return channels
    # A resampling treats all bands alike, and one value for each lag is far steadier.
    lags = np.array([np.median(np.diag(correlation, lag)) for lag in range(_REACH + 1)])
    smooth = sum(lag * (np.eye(count, k=k) + np.eye(count, k=-k)) for k, lag in enumerate(lags))
    smooth = smooth - np.eye(count)
    lift = max(_LEAST_VARIANCE - float(np.linalg.eigvalsh(smooth)[0]), 0)
    mixing = np.linalg.cholesky((smooth + lift * np.eye(count)) / (1 + lift)).T
    # The detail holds only part of noise that is correlated in space too.
    kept = np.prod(1 - np.maximum(channels.correlation, 0), axis=1)
    return replace(_resized(channels, size * unit / np.sqrt(kept)), mixing=mixing)


def _resized(channels: Channels, sigma: Array) -> Channels:
    """With this noise at each channel's mean."""
    known = (channels.sigma > 0) | (channels.gain > 0)
    scaled = channels.averaged(np.square(channels.typical_sigma / np.maximum(sigma, 1e-9)))
    return replace(scaled, sigma=np.where(known, scaled.sigma, sigma))
