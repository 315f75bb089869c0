"""The principal components of the channels, and what they tell of the noise."""

import math
from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.white import ChannelNoise, estimate_noise
from napari_stnltv.pipeline.noise.factors import moments, signal_directions
from napari_stnltv.pipeline.noise.stabilize import stabilize
from napari_stnltv.pipeline.request.sampling import local_coverage, thin_out

# Each band that is given a component to itself leaks less, and is denoised less well.
_MOST_OWN_BANDS = 4
# A component that rests on so few pixels is an anomaly, and no direction of the subspace.
_SPOT_PIXELS = 25
# Below this count, a mixture of channels is too far from Gaussian to be compared with them.
_FEW_PHOTONS = 5
_CLEARLY_WEAKER = 0.85


def principal_components(samples: list[Array]) -> tuple[Array, Array]:
    """The mean and an orthonormal basis (rows), for samples whose noise has variance one.

    Of many bands, only what stands out from the noise is kept.
    """
    mean, basis = _components(samples)
    gappy = any(np.isnan(sample).any() for sample in samples)
    # Gaps that were filled from their surroundings pass for components, but for weak ones.
    for _ in range(2 if gappy and len(basis) < len(mean) else 0):
        strong = basis[: max(len(basis) * 2 // 3, 4)]
        mean, basis = _components([_fill_from_bands(s - mean, strong) + mean for s in samples])
    return mean, basis


def _fill_from_bands(centered: Array, basis: Array) -> Array:
    """With gaps at what the pixel's other bands predict, unless it lacks most of them."""
    missing = np.isnan(centered)
    lacking = missing.mean(axis=-1)
    places = (lacking > 0) & (lacking < 0.5)
    if not places.any():
        return centered
    gaps, spectra = missing[places], fill_missing(centered)[places]
    for _ in range(6):
        np.copyto(spectra, per_pixel(per_pixel(spectra, basis.T), basis), where=gaps)
    filled = centered.copy()
    filled[places] = spectra
    return filled


def _components(samples: list[Array]) -> tuple[Array, Array]:
    many = samples[0].shape[-1] > MANY_BANDS
    # A light smoothing lets fainter components stand out. It leaves a quarter of the noise's
    # variance, and half as many independent pixels.
    smooth = many and min(min(sample.shape[-3:-1]) for sample in samples) >= 8

    def pixels(sample: Array) -> Array:
        filled = fill_missing(sample)
        filled = _smoothed(_smoothed(filled, -3), -2) * 2 if smooth else filled
        rows = filled.reshape(-1, sample.shape[-1])
        # A pixel without any sample lacks its first one too.
        doubtful = np.isnan(sample[..., 0]).any()
        return rows[~np.isnan(sample).all(axis=-1).ravel()] if doubtful else rows

    table = np.concatenate(pool.run(pixels, samples))
    mean, covariance = moments(table)
    span = _signal_span(covariance, len(table) / (1 + smooth)) if many else np.eye(len(mean))
    basis = np.linalg.eigh(span @ covariance @ span.T)[1].T[::-1] @ span
    if many:
        basis = basis[~_mere_spots(per_pixel(table, basis.T) - mean @ basis.T)]
    return (mean / (1 + smooth)).astype(np.float32), basis


def _mere_spots(scores: Array) -> Array:
    """Faint components that a few pixels make up.

    So few pixels give a poor direction. Left out, they are found whole among the anomalies.
    """
    energy = np.sort(np.square(scores), axis=0)
    total, few = energy.sum(axis=0), energy[-_SPOT_PIXELS:].sum(axis=0)
    spots = (total < 4 * len(scores)) & (
        few > np.maximum(32 * _SPOT_PIXELS, (total - len(scores)) / 4)
    )
    spots[0] = False
    return spots


def _signal_span(covariance: Array, pixels: float) -> Array:
    """Orthonormal rows. A band with a structure of its own gets a row to itself.

    The direction learned for such a structure would carry the noise of its few pixels, and so
    leak it into every other band.
    """
    # With under a photon a sample, stabilised noise has less than its nominal variance.
    covariance = covariance / np.clip(np.median(np.linalg.eigvalsh(covariance)), 0.3, 1)
    span = signal_directions(covariance, pixels)[1]
    leverage = np.square(span).sum(axis=0)
    own = np.argsort(-leverage)[:_MOST_OWN_BANDS]
    own = own[leverage[own] > max(0.25, 5 * np.median(leverage))]
    if not len(own):
        return span
    identity = np.eye(len(covariance))
    others = np.delete(identity, own, axis=0)
    shared = signal_directions(others @ covariance @ others.T, pixels)[1] @ others
    return np.vstack([shared, identity[own]])


def _smoothed(image: Array, axis: int) -> Array:
    """By the weights (1, 4, 1) / 6."""
    lines = np.moveaxis(image, axis, 0)
    total = 4 * lines
    total[1:] += lines[:-1]
    total[:-1] += lines[1:]
    total[[0, -1]] += lines[[2, -3]]
    total /= 6
    return np.moveaxis(total, 0, axis)


def _plain_noise(samples: list[Array]) -> list[ChannelNoise]:
    return estimate_noise(samples, np.full(samples[0].shape[-1], np.inf), 0.0, None, gaussian=True)


def cross_check(samples: list[Array], channels: Channels) -> Channels:
    """Correct the noise that was estimated for a few channels, each on its own.

    Independent noise is as strong in the last principal component as in any channel. If it is
    weaker there, the channels have in common what was taken for noise. That is texture, unless it
    is white or the channels are copies, as in a grey image saved as colour.
    """
    if not 1 < len(channels.sigma) <= MANY_BANDS or local_coverage(samples) < 0.9:
        return channels
    if (
        (channels.gain > 0) & (channels.typical_sigma < math.sqrt(_FEW_PHOTONS) * channels.gain)
    ).any():
        return channels  # So few photons are far from Gaussian in any mixture of the channels.
    inflation = channels.inflation.astype(np.float32)
    white = [stabilize(sample, channels) * inflation for sample in thin_out(samples, 1 << 16)]
    mean, basis = principal_components(white)
    components = _plain_noise([per_pixel(sample - mean, basis.T) for sample in white])
    first, last = components[0], components[-1]
    if last.sigma > _CLEARLY_WEAKER:
        return channels
    # Stabilised noise is weak wherever photons are few, so compare with the channels themselves.
    weakest = min(min(each.sigma for each in _plain_noise(white)), 1)
    if last.sigma >= _CLEARLY_WEAKER * weakest:
        return channels
    found = np.array([each.sigma for each in components]) / weakest
    if found[0] > 1.1 and (found[1:].max() < 0.02 or first.along_y + first.along_x == 0):
        mixing = np.clip(found, 0.05, np.sqrt(len(found)))[:, None] * basis
        return replace(channels, mixing=mixing / np.linalg.norm(mixing, axis=0))
    if found[-1] < 0.02:
        return channels  # Some channel is a copy of others, and says nothing of the rest.
    return replace(
        channels,
        sigma=channels.sigma * found[-1],
        gain=channels.gain * found[-1] ** 2,
        correlation=np.minimum(channels.correlation, [last.along_y, last.along_x]),
    )
