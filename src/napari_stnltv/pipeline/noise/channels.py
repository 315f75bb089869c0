"""Each channel in standard units, in which nothing depends on the image's own."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.estimation.white import ChannelNoise
from napari_stnltv.pipeline.noise.outliers import find_saturation
from napari_stnltv.pipeline.request.noise_model import Noise, as_tuples, curves, per_channel
from napari_stnltv.pipeline.request.sampling import as_table, column_extreme
from napari_stnltv.pipeline.request.strips import as_row, by_strips

# Noise is taken to be at least this share of a channel's spread, which float32 can resolve.
_LEAST_NOISE = 1e-4
# More follow a curve more closely, and leave fewer samples to each.
KNOTS = 16


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels that vary, as (value − center) / scale, and their noise in those units.

    `active` marks them among all channels; every other array has an entry for each of them.
    `lowest` and `highest` are over the samples, and `saturation` is infinite if there is none.
    `spectrum` and `mixing` are as in `Noise`, with spectra of mean one and columns of length one.
    `curve` is (channels, 2, knots), levels and the variance at each, and takes the line's place.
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
    curve: Array | None = None
    uneven: Array = field(default_factory=lambda: np.zeros(1, bool))
    tails: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def measure(cls, samples: list[Array]) -> "Channels":
        """Everything but the noise."""
        table = as_table(samples)
        lowest, highest = column_extreme(np.fmin, table), column_extreme(np.fmax, table)
        active = highest > lowest
        saturation = find_saturation(table)[active]
        lowest, highest = lowest[active], highest[active]

        def moments(rows: slice) -> list[Array]:
            part = (table[rows, active] - lowest) / (highest - lowest)
            part[missing := np.isnan(part)] = 0
            squares = np.einsum("nc,nc->c", part, part, dtype=float)
            return [len(part) - missing.sum(axis=0), part.sum(axis=0, dtype=float), squares]

        count, total, squares = np.sum(pool.run(moments, pool.pieces(*table.shape)), axis=0)
        mean = total / count
        variance = squares / count - mean**2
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
        center, scale = as_row(self.center, data), as_row(self.scale, data)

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
        sigma, gain, offset, correlation, uneven, tails = (
            per_channel(noise, name, len(self.active))[self.active]
            for name in ("sigma", "gain", "offset", "correlation", "uneven", "tails")
        )
        if (curve := curves(noise, len(self.active))) is not None:
            curve = self._standard_curve(curve[self.active])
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
            curve=curve,
            uneven=uneven,
            tails=tails,
        )

    def _standard_curve(self, stated: Array) -> Array:
        count = stated.shape[-1]
        places = np.linspace(0, count - 1, (count - 1) * -(-(KNOTS - 1) // (count - 1)) + 1)
        rows = [np.interp(places, range(count), row) for row in stated.reshape(-1, count)]
        stated = np.reshape(rows, (-1, 2, len(places)))
        levels, sizes = (stated[:, 0].T - self.center) / self.scale, stated[:, 1].T / self.scale
        return np.stack([levels.T, np.square(np.maximum(sizes.T, _LEAST_NOISE))], axis=1)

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
        curve = None
        if self.curve is not None:
            levels, sizes = (
                self.curve[:, 0].T * self.scale,
                np.sqrt(self.curve[:, 1].T) * self.scale,
            )
            curve = self.widen(np.stack([(levels + self.center).T, sizes.T], axis=1))
            curve[~self.active, 0] = np.arange(curve.shape[-1])
        uneven, tails = (
            self.widen(np.broadcast_to(v, len(self.scale))) for v in (self.uneven, self.tails)
        )
        return Noise(
            sigma,
            gain,
            offset,
            correlation,
            self.impulses,
            spectrum,
            mixing,
            self.plane_correlation,
            None if curve is None else as_tuples(curve),
            as_tuples(uneven > 0) if uneven.any() else False,
            as_tuples(tails) if tails.any() else 0.0,
        )

    def averaged(self, count: float | Array) -> "Channels":
        """With the noise of a mean of `count` independent samples."""
        curve = self.curve
        if curve is not None:
            curve = np.stack([curve[:, 0], curve[:, 1] / np.reshape(count, (-1, 1))], axis=1)
        return replace(self, sigma=self.sigma / np.sqrt(count), gain=self.gain / count, curve=curve)

    def as_curve(self) -> Array:
        """A copy of `curve`, or the line in its form."""
        if self.curve is not None:
            return self.curve.copy()
        bend = np.clip(self.offset, self.lowest, self.highest)
        levels = np.vstack([self.lowest - 1e-3, np.linspace(bend, self.highest + 1e-3, KNOTS - 1)])
        return np.stack([levels.T, np.broadcast_to(self.variance(levels), levels.shape).T], axis=1)

    @property
    def shaped(self) -> bool:
        """Whether the noise departs from its line."""
        return self.curve is not None or bool(self.uneven.any())

    @property
    def line(self) -> "Channels":
        """With the line alone."""
        return replace(self, curve=None, uneven=np.zeros(1, bool))

    @property
    def graded(self) -> bool:
        """Whether the noise depends on the level."""
        return self.curve is not None or bool(self.gain.any())

    def widen(self, values: Array, fill: float = 0.0) -> Array:
        """From the active channels to all, along the first axis."""
        wide = np.full((len(self.active), *values.shape[1:]), fill)
        wide[self.active] = values
        return wide

    def variance(self, values: Array) -> Array:
        """Of the noise at noise-free values, against which it broadcasts."""
        if self.curve is not None:
            return along_curves(values, self.curve[:, 0], self.curve[:, 1])
        # A fraction of a photon is always reckoned with.
        floor = np.maximum(self.sigma, _LEAST_NOISE) ** 2 + self.gain**2 / 8
        if not self.gain.any():
            return floor.astype(values.dtype)
        signal = np.maximum(values - as_row(self.offset, values), 0)
        return as_row(floor, values) + as_row(self.gain, values) * signal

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


def along_curves(values: Array, inputs: Array, outputs: Array) -> Array:
    """Each channel of `values` through its own table, which is level beyond its ends."""
    values = np.broadcast_to(values, (*np.shape(values)[:-1], len(inputs)))
    found = np.empty(values.shape, values.dtype)
    for c, table in enumerate(zip(inputs, outputs, strict=True)):
        found[..., c] = np.interp(values[..., c], *table)
    return found
