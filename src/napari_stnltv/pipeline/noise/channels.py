"""Each channel in standard units, in which nothing depends on the image's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.estimation.white import ChannelNoise
from napari_stnltv.pipeline.noise.outliers import find_saturation
from napari_stnltv.pipeline.request.noise_model import Noise, as_tuples, per_channel
from napari_stnltv.pipeline.request.sampling import as_table, column_extreme
from napari_stnltv.pipeline.request.strips import by_strips

# Noise is taken to be at least this share of a channel's spread, which float32 can resolve.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels that vary, as (value − center) / scale, and their noise in those units.

    `active` marks them among all channels; every other array has an entry for each of them.
    `lowest` and `highest` are over the samples, and `saturation` is infinite if there is none.
    `spectrum` and `mixing` are as in `Noise`, with spectra of mean one and columns of length one.
    """

    active: Array
    center: Array
    scale: Array
    lowest: Array
    highest: Array
    saturation: Array
    nonnegative: Array
    sigma: Array
    gain: Array
    offset: Array
    correlation: Array
    impulses: float = 0.0
    spectrum: Array | None = None
    mixing: Array | None = None
    plane_correlation: float = 0.0

    @classmethod
    def measure(cls, samples: list[Array]) -> "Channels":
        """Everything but the noise."""
        table = as_table(samples)
        lowest, highest = column_extreme(np.fmin, table), column_extreme(np.fmax, table)
        active = highest > lowest
        table, lowest, highest = table[:, active], lowest[active], highest[active]
        saturation = np.array([find_saturation(column) for column in table.T])
        measured, table = ~np.isnan(table), np.nan_to_num(table - lowest, copy=False)
        table /= highest - lowest
        count = measured.sum(axis=0)
        mean = table.sum(axis=0, dtype=float) / count
        variance = np.einsum("nc,nc->c", table, table, dtype=float) / count - mean**2
        span = highest.astype(float) - lowest
        center, scale = lowest + span * mean, span * np.sqrt(np.maximum(variance, 1e-12))
        center = center.astype(table.dtype).astype(float)
        low, high, limit = ((edge - center) / scale for edge in (lowest, highest, saturation))
        none, pairs = np.zeros(len(center)), np.zeros((len(center), 2))
        return cls(active, center, scale, low, high, limit, lowest >= 0, none, none, none, pairs)

    def range_with(self, data: Array) -> tuple[Array, Array]:
        """`lowest` and `highest`, widened to take in more standardised data."""
        lowest = np.fmin(self.lowest, column_extreme(np.fmin, data))
        highest = np.fmax(self.highest, column_extreme(np.fmax, data))
        return lowest.astype(np.float32), highest.astype(np.float32)

    def standardize(self, data: Array) -> Array:
        """A new float32 array of the active channels."""
        center, scale = self.center.astype(data.dtype), self.scale.astype(data.dtype)

        def standard(part: Array) -> Array:
            shifted = (part if self.active.all() else part[..., self.active]) - center
            shifted /= scale
            return np.ascontiguousarray(shifted, np.float32)

        return by_strips(standard, data)

    def with_estimate(self, estimates: list[ChannelNoise]) -> "Channels":
        table = np.array(estimates).reshape(-1, 5)
        sigma, gain, offset = table[:, :3].T
        return replace(self, sigma=sigma, gain=gain, offset=offset, correlation=table[:, 3:])

    def with_noise(self, noise: Noise) -> "Channels":
        sigma, gain, offset, correlation = (
            per_channel(noise, name, len(self.active))[self.active]
            for name in ("sigma", "gain", "offset", "correlation")
        )
        spectrum, mixing = spectra.stated(noise, len(self.active))
        if mixing is not None:
            mixing = mixing[:, self.active]
        elif spectrum is not None and len(spectrum) > 1:
            spectrum = spectrum[self.active]
        return replace(
            self,
            spectrum=spectrum,
            mixing=mixing,
            sigma=sigma / self.scale,
            gain=gain / self.scale,
            offset=(offset - self.center) / self.scale,
            correlation=correlation,
            impulses=noise.impulses,
            plane_correlation=noise.plane_correlation,
        )

    def noise(self) -> Noise:
        """In the image's units, for all channels."""
        offset = np.where(self.gain > 0, self.center + self.offset * self.scale, 0)
        fields = self.sigma * self.scale, self.gain * self.scale, offset, self.correlation
        sigma, gain, offset, correlation = (as_tuples(self.widen(values)) for values in fields)
        spectrum: Any = self.spectrum
        if spectrum is not None:
            if self.mixing is None and len(spectrum) > 1:
                spectrum = self.widen(spectrum, 1)
            spectrum = as_tuples(np.round(spectrum, 5))
        mixing = None if self.mixing is None else as_tuples(self.widen(self.mixing.T).T.round(5))
        return Noise(
            sigma,
            gain,
            offset,
            correlation,
            self.impulses,
            spectrum,
            mixing,
            self.plane_correlation,
        )

    def averaged(self, count: float | Array) -> "Channels":
        """With the noise of a mean of `count` independent samples."""
        return replace(self, sigma=self.sigma / np.sqrt(count), gain=self.gain / count)

    def widen(self, values: Array, fill: float = 0.0) -> Array:
        """From the active channels to all, along the first axis."""
        wide = np.full((len(self.active), *values.shape[1:]), fill)
        wide[self.active] = values
        return wide

    def variance(self, values: Array) -> Array:
        """Of the noise at noise-free values, against which it broadcasts."""
        # A fraction of a photon is always reckoned with.
        floor = np.maximum(self.sigma, _LEAST_NOISE) ** 2 + self.gain**2 / 8
        if not self.gain.any():
            return floor.astype(values.dtype)
        signal = np.maximum(values - self.offset.astype(values.dtype), 0)
        return floor.astype(values.dtype) + self.gain.astype(values.dtype) * signal

    def local_variance(self, data: Array) -> Array:
        """Of the noise in `data`, as it acts at the scale of a patch."""
        level = np.zeros(data.shape[-1], np.float32)
        if self.gain.any() and data.ndim > 2:
            level = ndimage.uniform_filter(fill_missing(data), 5, axes=(-3, -2))
        return self.variance(level) * self.inflation.astype(np.float32) ** 2

    @property
    def typical_sigma(self) -> Array:
        """The noise at each channel's mean."""
        return np.sqrt(self.variance(np.zeros(len(self.sigma))))

    @property
    def inflation(self) -> Array:
        """How much stronger correlated noise is at the scale of a patch than white noise."""
        if self.spectrum is None:
            power = np.prod(1 + 1.6 * np.maximum(self.correlation, 0), axis=1)
        else:
            power = spectra.peak(self.channel_spectra)
        return np.sqrt(power * self.depth_power)

    @property
    def depth_power(self) -> float:
        """The share of `inflation`² that comes from the correlation between planes."""
        return 1 + 1.6 * self.plane_correlation

    @property
    def channel_spectra(self) -> Array:
        """The spectrum of each channel's noise, with all its sources together."""
        assert self.spectrum is not None
        if self.mixing is None or len(self.spectrum) == 1:
            return np.broadcast_to(self.spectrum, (len(self.sigma), *self.spectrum.shape[1:]))
        return np.einsum("kc,kyx->cyx", np.square(self.mixing), self.spectrum)
