"""A channel's data as the descent takes them: light above the background, and its noise."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.pipeline.methods.corrections import saturated
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.field import local_variance


@dataclass(frozen=True, eq=False)
class Counts:
    """One channel (Z, Y, X) above its background, in units near photons.

    The variance at a noise-free value v is max(dark + gain · v, least) / weights; `weights` is
    zero where nothing was measured.
    """

    data: Array
    weights: Array
    dark: float
    gain: float
    least: float

    def variance(self, light: Array) -> Array:
        return np.maximum(np.float32(self.dark) + np.float32(self.gain) * light, self.least)

    def deviance(self, fitted: Array) -> float:
        """The mean of twice the integral of (data − v) / variance, from `fitted` to the data."""
        data, fitted = self.data.astype(float), fitted.astype(float)
        knee = (self.least - self.dark) / self.gain if self.gain else np.inf
        below = [np.square(data - np.minimum(v, knee)) for v in (fitted, data)]
        each = (below[0] - below[1]) / self.least
        if self.gain:
            start, stop = (self.variance(v) for v in (fitted, data))
            own = self.dark + self.gain * data
            each += 2 * (own * np.log(stop / start) - (stop - start)) / self.gain**2
        return float((each * self.weights).sum() / max(self.weights.sum(), 1))

    def binned(self, side: int) -> "Counts":
        """Sums of squares of pixels. Those that the edge cuts short count for less."""
        sums, weights = self.data * self.weights, self.weights
        for axis in (1, 2):
            starts = np.arange(0, sums.shape[axis], side)
            sums, weights = (np.add.reduceat(field, starts, axis) for field in (sums, weights))
        area = side * side
        data = area * sums / np.maximum(weights, 1e-6)
        return Counts(data, weights / area, area * self.dark, self.gain, area * self.least)


def photon_unit(channels: Channels, background: Array) -> Array:
    """For each channel, the light that is as noisy as one photon, where the image is bright."""
    bright = np.full(len(background), 2.0)
    variance = channels.line.variance(bright) * channels.inflation**2
    return variance / np.maximum(bright - background, 1)


def as_counts(
    data: Array, channels: Channels, background: Array, blur: Operator | None, wanted: Iterable[int]
) -> list[Counts]:
    """The `wanted` channels of standardised data (Z, Y, X, channels)."""
    line, unit = channels.line, photon_unit(channels, background)
    usable = ~np.isnan(data) & ~saturated(data, line, blur)
    trust: Array = usable
    if channels.shaped:
        trust = usable * local_variance(data, line) / local_variance(data, channels)
    # Correlated noise counts at its strongest, or it would be sharpened into grain.
    power = line.inflation**2
    least = line.variance(line.offset) * power / unit**2
    gain = line.gain * power / unit
    dark = least + gain * (background - line.offset) / unit
    found = []
    for c in wanted:
        light = (data[..., c] - np.float32(background[c])) / np.float32(unit[c])
        fields = np.where(usable[..., c], light, 0), trust[..., c]
        light, weights = (np.ascontiguousarray(field, np.float32) for field in fields)
        noise = float(dark[c]), float(gain[c]), float(max(least[c], dark[c]))
        found.append(Counts(light, weights, *noise))
    return found
