"""Denoising a series whose frames may help one another.

Each frame is averaged with those around it, aligned, wherever they show the same thing. The noise
that is left, which is stronger where fewer frames agreed, is then removed from that frame alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.methods.denoising import motion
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
        merged, counts = zip(*(c.merged(len(c.data) // 2, 1.0) for c in crops), strict=True)
        count = float(np.median(np.concatenate(counts, axis=None)))
        denoiser = Denoiser.learn(list(merged), channels.averaged(count), spacing[1:])
        return cls(channels, denoiser, count)

    def restore(self, data: Array, strength: float, factors: Array | None = None) -> Steps[Array]:
        """From standardised data, NaN where missing, to the standardised series."""
        yield Progress("Following the drift", 0.0)
        frames, image = _Frames(data, self.channels), fill_missing(data)
        lowest = self.channels.range_with(data)[0]
        for index in range(len(data)):
            own = np.ones(1, np.float32) if factors is None else factors[index]
            # The frames around it are taken to be as noisy in the same places.
            merged, counts = frames.merged(index, strength * np.sqrt(own))
            left = own * (self.count / counts).astype(np.float32)
            for report in (steps := Watched(self.denoiser.restore(merged, strength, left))):
                done = (index + report.fraction) / len(data)
                yield Progress("Merging frames", done, None, image.copy)
            lost = np.nan_to_num(data[index] - steps.value)
            lost = ndimage.uniform_filter(lost, _BALANCE_WIDTH, axes=(-3, -2))
            image[index] = np.maximum(steps.value + lost, lowest)
        return image


class _Frames:
    """A series, prepared for comparing its frames."""

    def __init__(self, data: Array, channels: Channels) -> None:
        self.data, self._channels = data, channels
        self._planes = data.reshape(len(data), -1, *data.shape[-3:])
        self._white = [stabilize(frame, channels) for frame in self._planes]
        white = [
            stabilize(fill_missing(frame), channels) if np.isnan(frame).any() else stable
            for frame, stable in zip(self._planes, self._white, strict=True)
        ]
        # Motion is followed in the few mixtures of the channels that show the most.
        table = motion.guide(white[len(white) // 2]).reshape(-1, data.shape[-1])
        table = table - table.mean(axis=0)
        strongest = np.linalg.eigh(table.T @ table)[1][:, -_GUIDES:]
        self._guides = [motion.guide(frame @ strongest) for frame in white]
        self._drift = motion.find_drift(self._guides)

    def merged(self, index: int, strength: float | Array) -> tuple[Array, Array]:
        """One frame averaged with the others, and how many frames each pixel is worth."""
        first = max(min(index - _MOST_FRAMES // 2, len(self.data) - _MOST_FRAMES), 0)
        last = min(first + _MOST_FRAMES, len(self.data))
        own, white = self._planes[index], self._white[index]

        def gather(others: range) -> tuple[Array, Array, Array]:
            sums, weights, squares = np.zeros((3, *own.shape), np.float32)
            flow = motion.still(own.shape)
            for other in others:
                shift = self._drift[other] - self._drift[index]
                guide = motion.shifted(self._guides[other], shift, np.nan)
                flow = motion.follow(self._guides[index], guide, flow)
                frame = motion.warped(motion.shifted(self._planes[other], shift, np.nan), flow)
                if motion.is_whole(shift):
                    stable = motion.warped(motion.shifted(self._white[other], shift, np.nan), flow)
                else:  # Samples are interpolated as they were measured, which keeps their light.
                    stable = stabilize(frame, self._channels)
                difference = (stable - white) / (2**0.5 * strength)
                weight = _agreement(np.nan_to_num(difference)) * ~np.isnan(frame)
                sums += weight * np.nan_to_num(frame)
                weights += weight
                squares += weight * weight
            return sums, weights, squares

        sides = pool.run(gather, [range(index - 1, first - 1, -1), range(index + 1, last)])
        sums, weights, squares = (a + b for a, b in zip(*sides, strict=True))
        measured = ~np.isnan(own)
        total = weights + measured
        mean = np.where(total > 0, (sums + np.nan_to_num(own)) / np.maximum(total, 1e-9), np.nan)
        counts = np.maximum(np.square(total) / np.maximum(squares + measured, 1e-9), 1)
        shape = self.data.shape[1:]
        return mean.reshape(shape), counts.mean(axis=-1).reshape(*shape[:-1], 1)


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
