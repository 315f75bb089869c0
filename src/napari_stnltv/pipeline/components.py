"""The principal components of channels whose noise has variance one."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.factors import signal_directions
from napari_stnltv.pipeline.noise_estimate import estimate_noise
from napari_stnltv.pipeline.sampling import as_table

_MOST_OWN_BANDS = 4


def principal_components(samples: list[Array]) -> tuple[Array, Array]:
    """The mean and an orthonormal basis (rows); of many bands, only what stands out from noise."""
    many = samples[0].shape[-1] > MANY_BANDS
    # A light smoothing lets fainter components stand out. It leaves a quarter of the noise's
    # variance, and half as many independent pixels.
    smooth = many and min(min(sample.shape[-3:-1]) for sample in samples) >= 8
    count, sums, products = 0, np.zeros(1), np.zeros(1)
    for sample in samples:
        filled = fill_missing(sample)
        filled = _smoothed(_smoothed(filled, -3), -2) if smooth else filled
        table = as_table([filled])[~np.isnan(as_table([sample])).all(axis=1)].astype(float)
        count, sums, products = (
            count + len(table),
            sums + table.sum(axis=0),
            products + table.T @ table,
        )
    mean = sums / count
    covariance = (products / count - np.outer(mean, mean)) * (4 if smooth else 1)
    span = _signal_span(covariance, count / (1 + smooth)) if many else np.eye(len(mean))
    rotation = np.linalg.eigh(span @ covariance @ span.T)[1].T[::-1]
    return mean.astype(np.float32), rotation @ span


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


def shared_noise(components: list[Array], inflation: float) -> Array:
    """The noise of each component: all ones, unless the channels share their noise.

    They do in a grey image saved as colour, or after demosaicing. The last component then has
    less noise than any channel, and the first has more.
    """
    count = components[0].shape[-1]
    estimates = estimate_noise(components, np.full(count, np.inf), 0.0, None, gaussian=True)
    found = np.array([estimate.sigma for estimate in estimates]) * inflation
    if found[-1] > 0.7 or found[0] < 1.1:
        return np.ones(count, np.float32)
    return np.clip(found, 0.05, np.sqrt(count)).astype(np.float32)
