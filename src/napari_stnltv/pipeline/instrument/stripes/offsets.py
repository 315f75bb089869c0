"""Offsets of whole lines, in one plane. Lines are its rows here, and NaN marks a gap.

An offset is the same all along its line, and has nothing to do with the next line's. The scene
is neither, except for a road or a fibre, which stands out from all the other lines.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.instrument.stripes.evidence import Evidence
from napari_stnltv.pipeline.instrument.stripes.steps import (
    LONGEST_PERIOD,
    SHORTEST,
    in_thirds,
    line_steps,
    lone_offsets,
    robust_size,
)

# In standard deviations of the other lines' offsets. Lower spares fainter fibres, and more stripes.
_FIBRE = 4.8
# The same for the step between two lines, beyond which it is an edge of the scene.
_EDGE = 5.5
# Offsets that stand this far above the noise of single samples may be a drawn pattern.
_MOST_OVER_NOISE = 10.0
# What a Gaussian one line wide leaves of independent offsets.
_SMOOTHED = 0.53


@dataclass(frozen=True)
class Striping:
    """Whether `all_lines` have offsets, and whether `lone` lines have large ones."""

    all_lines: bool
    lone: bool

    @classmethod
    def find(cls, planes: list[Array]) -> "Striping | None":
        seen = Evidence.of([plane for plane in planes if plane.shape[1] >= SHORTEST])
        if seen is None:
            return None
        dense = seen.white and seen.over_noise < _MOST_OVER_NOISE
        # Offsets that repeat are a ripple if they were added, and else the scene's.
        if not (dense or seen.lone) or seen.periodic:
            return None
        return cls(dense, seen.lone)

    def offsets(self, plane: Array, shared: bool = False) -> Array:
        """One for each line; if `shared`, without the part that is only the noise of its mean."""
        found = np.zeros(len(plane))
        if min(plane.shape) < SHORTEST // 2:
            return found
        if self.lone:
            found += lone_offsets(in_thirds(plane)[0])
        if not self.all_lines:
            return found
        plane, noise = plane - found[:, None], 0.0
        if shared:
            first, last = (np.diff(line_steps(half)) for half in np.array_split(plane, 2, axis=1))
            noise = float(robust_size(first - last)) ** 2 / 24
        return found + line_offsets(plane, noise=noise)


def line_offsets(plane: Array, variance: float = np.inf, noise: float = 0.0) -> Array:
    """The Wiener estimate of independent offsets.

    Their variance is as measured, less that of `noise`, and at most `variance`.
    """
    steps = _without_edges(line_steps(plane))
    profile = _summed(steps)
    rest = profile - ndimage.median_filter(profile, 21, mode="nearest")
    limit = _FIBRE * float(robust_size(steps)) / np.sqrt(2)
    # A wide fibre is set aside smoothly, so that the offsets on it are still found.
    soft = ndimage.gaussian_filter1d(rest, 1)
    sharper = 2 * soft - ndimage.gaussian_filter1d(soft, 1)
    wide = ndimage.maximum_filter1d(np.abs(soft) > limit * _SMOOTHED, 7) * sharper
    thin = (np.abs(rest - wide) > limit) * (rest - wide)
    cosines = fft.dct(profile - wide - thin, norm="ortho")
    power, half = np.square(cosines), len(cosines) // 2
    floor = float(power[half:].mean())
    # The scene's power falls steeply, so it is averaged over a fixed share of each frequency.
    sums, places = np.concatenate([[0], np.cumsum(power)]), np.arange(len(power))
    low = np.maximum(places * 3 // 4 - 1, 1)
    high = np.minimum(places * 4 // 3 + 3, len(power))
    chance = floor * np.sqrt(2 / (high - low))
    local = np.maximum((sums[high] - sums[low]) / (high - low) - chance, floor)
    local[half:] = floor
    gain = np.clip(floor - noise, 0, variance) / np.maximum(local, 1e-30)
    gain[0] = 0
    return fft.idct(cosines * gain, norm="ortho")


def smooth_offsets(plane: Array) -> Array:
    """The Wiener estimate of offsets with whatever spectrum the thirds of the lines share."""
    steps = [
        _without_edges(line_steps(plane)),
        *map(line_steps, np.array_split(plane, 3, axis=1)),
    ]
    # A slope at the ends would ring through all the cosines.
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(plane)), 4))[0]
    profiles = np.array([*map(_summed, steps)])
    spectra = fft.dct(profiles - profiles @ trend @ trend.T, norm="ortho")
    cosines, parts = spectra[0], spectra[1:]
    # Twice the variance of their mean, since too much taken from the scene is the worse fault.
    doubt = 2 * parts.var(axis=0, ddof=1) / 3
    # The spectra of the steps are level enough to be averaged.
    waves = np.arange(len(plane)) / (2 * len(plane))
    power, doubt = (ndimage.uniform_filter1d(each * waves**2, 15) for each in (cosines**2, doubt))
    fast = np.clip(2 * waves * LONGEST_PERIOD - 1, 0, 1)
    return fft.idct(cosines * fast * np.clip(1 - doubt / (power + 1e-30), 0, 1), norm="ortho")


def _summed(steps: Array) -> Array:
    return np.concatenate([[0], np.cumsum(steps)])


def _without_edges(steps: Array) -> Array:
    return np.where(np.abs(steps - np.median(steps)) > _EDGE * robust_size(steps), 0, steps)
