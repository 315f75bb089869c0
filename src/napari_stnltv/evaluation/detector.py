"""The noise and the defects of a simulated detector, on (frames, ..., Y, X, channels)."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_stnltv.core.arrays import Array, check_number, real_array
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.pipeline.noise.spectra import smoothing_taps
from napari_stnltv.pipeline.request.noise_model import Noise, as_tuples, per_channel

# Three taps can make no higher correlation than 0.7.
_MOST_FOR_THREE_TAPS = 0.6


def with_shared_channels(noise: Noise, correlation: float, channels: int) -> Noise:
    if check_number(correlation, "channel_correlation") > 1:
        raise ValueError(f"channel_correlation can be at most 1, not {correlation}.")
    if not correlation or channels == 1:
        return noise
    own, common = np.sqrt(1 - correlation) * np.eye(channels), np.full(channels, correlation**0.5)
    return replace(noise, mixing=as_tuples(np.vstack([common, own])))


def add_noise(
    exact: Array,
    noise: Noise,
    photons: float | None,
    background: float,
    laplacian: bool,
    rng: np.random.Generator,
) -> tuple[Array, Noise]:
    """A noisy copy, and `noise` with the gain of its photons."""
    exact = exact + check_number(background, "background")
    error = np.zeros(exact.shape)
    if photons is not None:
        if exact.min() < -1e-2 * exact.max() or exact.max() <= background:
            raise ValueError("Photons need an image that is positive. Add an offset to it.")
        gain = float(exact.max() - background) / check_number(photons, "photons", positive=True)
        error += gain * rng.poisson(np.maximum(exact, 0) / gain) - exact
        noise = replace(noise, gain=gain)
    shape = exact.shape if noise.mixing is None else (*exact.shape[:-1], len(noise.mixing))
    draw = rng.laplace(0, 0.5**0.5, shape) if laplacian else rng.standard_normal(shape)
    if noise.mixing is not None:
        draw = per_pixel(draw, np.array(noise.mixing))
    error += draw * per_channel(noise, "sigma", exact.shape[-1])
    if noise.correlation:
        if exact.ndim < 4:
            raise ValueError("Correlated noise needs measurements that form an image.")
        for axis in (-3, -2):
            error = ndimage.correlate1d(error, _taps(np.max(noise.correlation)), axis, mode="wrap")
    data = exact + error
    if noise.impulses:
        hit = rng.random(exact.shape) < noise.impulses
        data[hit] = rng.choice([exact.min(), exact.max()], np.count_nonzero(hit))
    return data.astype(exact.dtype), noise


def _taps(correlation: float) -> Array:
    if correlation > _MOST_FOR_THREE_TAPS:
        return smoothing_taps(correlation)
    side = (1 - np.sqrt(1 - 2 * np.square(correlation))) / (2 * correlation)
    return np.array([side, 1, side]) / np.sqrt(1 + 2 * side**2)


def add_line_defects(
    data: Array, rows: ArrayLike, columns: ArrayLike, dead: float, rng: np.random.Generator
) -> None:
    """In place. Offsets are drawn anew for each plane, and dead columns are dead in all."""
    if check_number(dead, "dead_lines") >= 1:
        raise ValueError(f"dead_lines must be a share below 1, such as 0.02, not {dead}.")
    if data.ndim < 4 and (dead or np.any(rows) or np.any(columns)):
        raise ValueError("Stripes and dead lines need measurements that form an image.")
    for name, given, along in (("row_offsets", rows, -2), ("column_offsets", columns, -3)):
        size = real_array(given, name, np.float64)
        if size.shape not in ((), data.shape[-1:]) or size.min() < 0:
            raise ValueError(f"{name} must be one number or one for each channel, not negative.")
        if size.any():
            shape = list(data.shape)
            shape[along] = 1
            data += size * rng.standard_normal(shape)
    for c in range(data.shape[-1]) if dead else ():
        lost = rng.choice(data.shape[-2], max(round(dead * data.shape[-2]), 1), replace=False)
        data[..., lost, c] = data[..., c].min()
