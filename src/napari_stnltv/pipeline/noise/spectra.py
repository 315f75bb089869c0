"""Power spectra of noise, as (..., SIDE, SIDE) tables over the cosines of a block.

Each has a mean of one, so that it says how a variance is spread and not how large it is.
"""

import numpy as np
from scipy import fft, ndimage, optimize

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.noise_model import Noise, per_channel

SIDE = 16
RADIUS = np.hypot(*np.mgrid[:SIDE, :SIDE])
# Up to here, three taps describe a correlation, and the filters for white noise cope with it.
MILD_CORRELATION = 0.45
_ANGLES = np.pi * np.arange(SIDE) / SIDE


def normalized(power: Array) -> Array:
    return power / power.mean(axis=(-2, -1), keepdims=True)


def peak(spectrum: Array) -> Array:
    """The power of the white noise that covers it, leaving aside a few strong frequencies."""
    return np.sort(spectrum.reshape(*spectrum.shape[:-2], -1))[..., -SIDE:].mean(axis=-1)


def autocorrelation(spectrum: Array) -> Array:
    """At the lags from 0 to SIDE along Y and X."""
    closed = np.pad(spectrum, [(0, 0)] * (spectrum.ndim - 2) + [(0, 1), (0, 1)], "edge")
    covariance = fft.idctn(closed, 1, axes=(-2, -1))
    return covariance / covariance[..., :1, :1]


def adjacent_correlation(spectrum: Array) -> Array:
    """(..., 2): along Y and along X."""
    return np.clip(autocorrelation(spectrum)[..., [1, 0], [0, 1]], -0.99, 0.99)


def cosine_variances(spectrum: Array, side: int) -> Array:
    """The variance of each cosine of a smaller block, for one spectrum."""
    cosines = fft.dct(np.eye(side), norm="ortho", axis=0)
    lags = np.abs(np.subtract.outer(np.arange(side), np.arange(side)))
    weights = np.einsum("ki,kj,ijl->kl", cosines, cosines, np.eye(side)[lags])
    return np.maximum(weights @ autocorrelation(spectrum)[:side, :side] @ weights.T, 1e-6)


def smoothing_taps(correlation: float) -> Array:
    """The Gaussian kernel, of unit length, that gives white noise this adjacent correlation."""
    if correlation == 0:
        return np.ones(1)

    def taps(width: float) -> Array:
        places = np.arange(-np.ceil(4 * width), np.ceil(4 * width) + 1)
        line = np.exp(-0.5 * np.square(places / width))
        return line / np.linalg.norm(line)

    def excess(width: float) -> float:
        return float(taps(width)[1:] @ taps(width)[:-1]) - min(abs(correlation), 0.995)

    line = taps(optimize.brentq(excess, 0.02, 10))
    return line * np.sign(correlation) ** np.arange(len(line))


def from_correlation(correlation: Array) -> Array:
    """For (channels, 2) adjacent correlations, the spectra of noise blurred by a Gaussian."""

    def line(value: float) -> Array:
        taps = smoothing_taps(value)
        return np.abs(np.exp(1j * np.outer(_ANGLES, np.arange(len(taps)))) @ taps) ** 2

    lines = {value: line(value) for value in set(correlation.ravel().tolist())}
    return normalized(np.array([np.outer(lines[y], lines[x]) for y, x in correlation.tolist()]))


def stated(noise: Noise, channels: int) -> tuple[Array | None, Array | None]:
    """The spectrum of each source, or one for all, and their mixing; None where there is none."""
    mixing = None if noise.mixing is None else np.array(noise.mixing)
    if mixing is not None:
        if mixing.shape[1] != channels:
            raise ValueError(
                f"The noise's mixing has {mixing.shape[1]} columns, but the image has {channels} "
                "channels. Give a column for each channel."
            )
        mixing = mixing / np.maximum(np.linalg.norm(mixing, axis=0), 1e-30)
    if noise.spectrum is None:
        correlation = per_channel(noise, "correlation", channels)
        if correlation.max() <= MILD_CORRELATION:
            return None, mixing
        shared = mixing is not None or (correlation == correlation[0]).all()
        return from_correlation(correlation.mean(axis=0)[None] if shared else correlation), mixing
    power = np.array(noise.spectrum, ndmin=3)
    sources = channels if mixing is None else len(mixing)
    if len(power) not in (1, sources):
        raise ValueError(
            f"The noise has {len(power)} spectra for {sources} channels or sources. "
            "Give one, or one for each."
        )
    places = np.mgrid[:SIDE, :SIDE] * power.shape[-1] / SIDE
    tables = [ndimage.map_coordinates(table, places, order=1, mode="nearest") for table in power]
    return normalized(np.array(tables) + 1e-9 * power.max()), mixing


def gaussian_transfer(width: float) -> Array:
    """The share of each frequency's power that a Gaussian blur leaves."""
    places = np.arange(-round(4 * width), round(4 * width) + 1)
    taps = np.exp(-0.5 * np.square(places / max(width, 1e-6)))
    line = np.square(np.cos(np.outer(_ANGLES, places)) @ taps / taps.sum())
    return np.outer(line, line)


def colored(white: Array, power: Array) -> Array:
    """White (..., Y, X, channels), given each channel's `power` (channels, SIDE, SIDE)."""
    for axis, n in zip((1, 2), white.shape[-3:-1], strict=True):
        line = np.arange(n) * SIDE / n
        power = np.apply_along_axis(
            lambda row, at=line: np.interp(at, range(SIDE), row), axis, power
        )
    cosines = fft.dctn(white, axes=(-3, -2)) * np.sqrt(np.moveaxis(power, 0, -1))
    return fft.idctn(cosines, axes=(-3, -2)).astype(white.dtype)
