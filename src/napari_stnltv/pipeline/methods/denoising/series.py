"""Denoising a series whose frames may help one another.

Each frame is averaged with those around it, aligned, wherever they show the same thing. The noise
that is left, which is stronger where fewer frames agreed, is then removed from that frame alone.
In a hole, a guess from the nearest frames stands in for the frame.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.methods.denoising import bridging, motion
from napari_stnltv.pipeline.methods.denoising.denoiser import Denoiser
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.stabilize import stabilize
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched
from napari_stnltv.pipeline.request.sampling import thin_out

# More frames remove more noise from a still scene, at a proportional cost.
_MOST_FRAMES = 33
# The squares over which two frames are compared: small for spots, and wide for faint changes.
_WIDTHS = (3, 7, 19)
# In standard deviations of their difference, frames agree up to the first and not beyond the
# second. Lower keeps fainter events, and more noise.
_AGREE = 3.0
_DIFFER = 4.5
# The same for the difference's energy over the noise's, which tells of detail that is out of place.
_ENERGY_AGREES = 1.05
_ENERGY_DIFFERS = 1.4
# Over a small square the energy of noise varies more.
_FINE_ALLOWANCE = 1.4
# Each frame keeps its own light over squares of this width. Narrower brings back more slow noise.
_BALANCE_WIDTH = 65
_GUIDES = 3
# In pixels. Drifts that differ by less are not both tried, which halves the work on a hole.
_SAME_PLACE = 0.1


@dataclass(frozen=True, eq=False)
class SeriesDenoiser:
    """For data whose first axis is time. `denoiser` expects the mean of `count` frames."""

    channels: Channels
    denoiser: Denoiser
    count: float

    @property
    def components(self) -> int:
        return self.denoiser.components

    @classmethod
    def learn(
        cls, samples: list[Array], channels: Channels, spacing: tuple[float, ...]
    ) -> "SeriesDenoiser":
        pixels = min(1 << 15, (1 << 19) // len(channels.sigma))
        crops = [_Frames(crop, channels) for crop in thin_out(samples, 8 * pixels, frames=True)]
        merged, counts, _ = zip(*(c.merged(len(c.data) // 2, 1.0) for c in crops), strict=True)
        count = float(np.median(np.concatenate(counts, axis=None)))
        denoiser = Denoiser.learn(list(merged), channels.averaged(count), spacing[1:])
        return cls(channels, denoiser, count)

    def restore(self, data: Array, strength: float, factors: Array | None = None) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised series."""
        yield Progress("Following the drift", 0.0)
        frames, image = _Frames(data, self.channels), fill_missing(data)
        for index in range(len(data)):
            own = np.ones(1, np.float32) if factors is None else factors[index]
            # The frames around it are taken to be as noisy in the same places.
            merged, counts, alone = frames.merged(index, strength * np.sqrt(own))
            left = own * (self.count / counts).astype(np.float32)
            for report in (steps := Watched(self.denoiser.restore(merged, strength, left))):
                done = (index + report.fraction) / len(data)
                yield Progress("Merging frames", done, None, image.copy)
            lost = np.nan_to_num(alone - steps.value)
            lost = ndimage.uniform_filter(lost, _BALANCE_WIDTH, axes=(-3, -2))
            image[index] = np.maximum(steps.value + lost, frames.lowest)
        return image


class _Merged(NamedTuple):
    """A frame's `mean` with the others, how many frames each pixel is worth, and the frame `alone`.

    That has a guess in its holes.
    """

    mean: Array
    counts: Array
    alone: Array


class _Frames:
    """A series, prepared for comparing its frames."""

    def __init__(self, data: Array, channels: Channels) -> None:
        self.data, self._channels = data, channels
        self._planes = data.reshape(len(data), -1, *data.shape[-3:])
        self._white = [stabilize(frame, channels) for frame in self._planes]
        self.lowest = channels.range_with(data)[0]
        self._dead = np.isnan(np.fmax.reduce(self._planes))
        lost, uneven = np.zeros(len(data)), False
        for index, holes in enumerate(map(bridging.find_holes, self._planes)):
            if holes is not None:
                holes &= ~self._dead
                lost[index], uneven = holes.sum(), uneven or (holes != holes[..., :1]).any()
        fullest = np.flatnonzero(lost == lost.min()).tolist()
        self._mixtures = self._telling_mixtures(fullest[len(fullest) // 2], uneven)
        self._guides = [*map(self._guide, self._planes, self._white)]
        self._drift = motion.find_drift(self._guides)
        self._steady = motion.course(fullest, self._drift[fullest], len(data))

    def _telling_mixtures(self, index: int, unmixed: bool) -> Array:
        """Motion is followed in the few mixtures of the channels that show the most."""
        white = stabilize(fill_missing(self._planes[index]), self._channels)
        table = motion.guide(white).reshape(-1, white.shape[-1])
        table = table - table.mean(axis=0)
        if unmixed:  # Then a channel still shows the motion where another has a hole.
            return np.eye(table.shape[1], dtype=table.dtype)[:, table.var(0).argsort()[-_GUIDES:]]
        return np.linalg.eigh(table.T @ table)[1][:, -_GUIDES:]

    def _guide(self, frame: Array, white: Array | None = None) -> Array:
        """NaN in the holes, since a smooth filling would seem to have moved."""
        if white is None or np.isnan(frame).any():
            white = stabilize(fill_missing(frame), self._channels)
        guide = motion.guide(white @ self._mixtures)
        if (holes := bridging.find_holes(frame)) is not None:
            guide[holes @ (self._mixtures != 0)] = np.nan
        return guide

    def _completed(self, index: int) -> tuple[Array, float | Array, Array]:
        """A frame with a guess in its holes, its relative variance, and the drift it goes by."""
        own = self._planes[index]
        if (holes := bridging.to_bridge(own, self._dead)) is None:
            return own, 1.0, self._drift
        # What is left of a frame may not move as the whole does. The course of the complete frames
        # is tried too, and the measured samples decide.
        agree = np.allclose(self._drift[index], self._steady[index], rtol=0, atol=_SAME_PLACE)
        drifts = [self._drift] if agree else [self._drift, self._steady]
        tries = [
            bridging.bridge(self._planes, index, drift, holes, self.lowest, self._guide)
            for drift in drifts
        ]
        best = bridging.closest([guess for guess, _ in tries], own)
        guess, variance = tries[best]
        return np.where(holes, guess, own), np.where(holes, variance, 1), drifts[best]

    def merged(self, index: int, strength: float | Array) -> _Merged:
        """One frame averaged with the others. In a hole, with those that agree with the nearest."""
        first = max(min(index - _MOST_FRAMES // 2, len(self.data) - _MOST_FRAMES), 0)
        last = min(first + _MOST_FRAMES, len(self.data))
        white, target = self._white[index], self._guides[index]
        own, variance, drift = self._completed(index)
        if bridged := isinstance(variance, np.ndarray):
            white, target = stabilize(own, self._channels), self._guide(own)
        spread = (1 + variance) ** 0.5 * strength

        def gather(others: range) -> tuple[Array, Array, Array]:
            sums, weights, squares = np.zeros((3, *own.shape), np.float32)
            flow = motion.still(own.shape)
            for other in others:
                shift = self._drift[other] - drift[index]
                guide = motion.shifted(self._guides[other], shift, np.nan)
                flow = motion.follow(target, guide, flow)
                frame = motion.warped(motion.shifted(self._planes[other], shift, np.nan), flow)
                if motion.is_whole(shift):
                    stable = motion.warped(motion.shifted(self._white[other], shift, np.nan), flow)
                else:  # Samples are interpolated as they were measured, which keeps their light.
                    stable = stabilize(frame, self._channels)
                difference = (stable - white) / spread
                weight = _agreement(np.nan_to_num(difference)) * ~np.isnan(frame)
                sums += weight * np.nan_to_num(frame)
                weights += weight
                squares += weight * weight
            return sums, weights, squares

        sides = pool.run(gather, [range(index - 1, first - 1, -1), range(index + 1, last)])
        sums, weights, squares = (a + b for a, b in zip(*sides, strict=True))
        share = (~np.isnan(own)).astype(np.float32)
        if bridged:  # A guess was made of the other frames, and counts only where they do not.
            share *= np.where(np.isnan(self._planes[index]), np.clip(2 - weights, 0, 1), 1)
        total, sums = weights + share, sums + share * np.nan_to_num(own)
        mean = np.where(total > 0, sums / np.maximum(total, 1e-9), np.nan)
        counts = np.maximum(np.square(total) / np.maximum(squares + share**2 * variance, 1e-9), 1)
        shape = self.data.shape[1:]
        counts = counts.mean(axis=-1).reshape(*shape[:-1], 1)
        return _Merged(mean.reshape(shape), counts, own.reshape(shape))


def _agreement(difference: Array) -> Array:
    """From one where a difference is noise of variance one, to zero where it is surely more."""

    def box(values: Array, width: int) -> Array:
        return ndimage.uniform_filter(values, width, axes=(1, 2), mode="constant")

    means = [width * box(difference, width) for width in _WIDTHS]
    score = np.max([np.abs(mean).max(axis=-1) for mean in means], axis=0)
    # The highest of many channels is higher by chance.
    chance = math.sqrt(_AGREE**2 + 2 * math.log(difference.shape[-1])) - _AGREE
    energy = np.maximum(
        box(np.square(difference).mean(axis=-1), _WIDTHS[1]) / _FINE_ALLOWANCE,
        box(np.square(means[0]).mean(axis=-1), _WIDTHS[2]),
    )
    weight = np.minimum(
        (_DIFFER + chance - score) / (_DIFFER - _AGREE),
        (_ENERGY_DIFFERS - energy) / (_ENERGY_DIFFERS - _ENERGY_AGREES),
    )
    return ndimage.minimum_filter(np.clip(weight, 0, 1), 3, axes=(1, 2))[..., None]
