"""Which samples are spikes. They become gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Reach, blanked
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.spikes.bands import (
    are_local,
    count_patches,
    narrow_runs,
    recurring,
)
from napari_stnltv.pipeline.instrument.spikes.clusters import (
    RADIUS,
    VISIBLE,
    spikes_in,
    windows_around,
)
from napari_stnltv.pipeline.noise.calibration import without_outliers
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.outliers import HOT_SIGMAS, noise_at, raised_samples
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips

# Of a channel's samples. What is so common is its photons, or its specimen.
_MOST_SHARE = 0.02
# In spreads of its channel. A lower lone sample may be noise, and is not counted.
_PLAIN = 10
# Windows are judged so many at a time, which bounds their memory.
_BATCH = 256

_OPEN, _SPIKE = 1, 2


@dataclass(frozen=True, eq=False)
class Spikes(Correction):
    """With the other samples that the noise of `channels` does not describe.

    Only lone spikes are taken from the active channels that are `spared`.
    """

    settings: Settings
    channels: Channels
    spared: Array
    count: int = 0

    @property
    def findings(self) -> dict[str, Any]:
        return {"spikes": self.count} if self.count else {}

    @property
    def reach(self) -> Reach:
        return (0, 0, 0) if self.spared.all() else (1, RADIUS, RADIUS)

    def apply(self, block: Block) -> Array:
        return self.without(block.data, self.marks(block))

    def without(self, data: Array, marks: Array) -> Array:
        data = without_outliers(data, self.settings, self.channels)
        if not marks.any():
            return data
        wide = np.zeros(data.shape, bool)
        wide[..., self.channels.active] = marks & ~self.spared
        return blanked(data, wide)

    def marks(self, block: Block) -> Array:
        """For each sample of the active channels, whether it belongs to a spike."""
        if self.spared.all() or min(block.data.shape[-3:-1]) < 3:
            return np.zeros((*block.data.shape[:-1], len(self.spared)), bool)
        standard = self.channels.standardize(block.data)
        state = by_strips(self._judge, standard, margin=RADIUS, flat=True)
        stacked = standard.ndim > 3 and standard.shape[-4] > 1
        if (block.beside is not None or stacked) and (state == _OPEN).any():
            if block.beside is not None:
                beside = self.channels.standardize(np.fmax.reduce(block.beside()))
            else:  # The planes of a stack are exposed one after another too.
                rim = [(0, 0)] * (standard.ndim - 4) + [(1, 1)] + [(0, 0)] * 3
                longer = np.pad(standard, rim, "reflect")
                beside = np.fmax(longer[..., :-2, :, :, :], longer[..., 2:, :, :, :])
            state |= by_strips(self._judge, standard, beside, margin=RADIUS, flat=True)
        marks = state >= _SPIKE
        if marks.any():
            marks &= marks.reshape(-1, marks.shape[-1]).mean(axis=0) < _MOST_SHARE
        return marks

    def _judge(self, data: Array, beside: Array | None = None) -> Array:
        """_SPIKE for a spike's samples, and _OPEN at what may be one if it is in one frame only."""
        state, many = np.zeros(data.shape, np.uint8), data.shape[-1] > MANY_BANDS
        planes, marks = (each.reshape(-1, *data.shape[-3:]) for each in (data, state))
        variance = self.channels.variance
        quietest = np.sqrt(variance(self.channels.lowest))
        least = np.maximum(HOT_SIGMAS * quietest, VISIBLE).astype(np.float32)
        places, around, margin = raised_samples(planes, variance, least)
        around.sort(axis=0)
        height = planes[places] - around[4]
        # A first test of their shape, which is laxer where a spectrum or a frame will tell more.
        proud = 1 if many else 3 if beside is None else 2
        sharp = height > np.maximum(margin, proud * (around[4] - around[0]))
        if beside is not None:
            beside = beside.reshape(planes.shape)
            sharp &= planes[places] - beside[places] > np.maximum(margin, height / 2)
        if many:
            sharp[sharp] = are_local(planes, np.array(places)[:, sharp], height[sharp])
        for first in range(0, len(chosen := np.flatnonzero(sharp)), _BATCH):
            batch = chosen[first : first + _BATCH]
            seeds, sigma = np.array([at[batch] for at in places]), margin[batch] / HOT_SIGMAS
            bands = narrow_runs(planes, seeds, height[batch], self.channels)
            if not (narrow := bands.any(axis=1)).any():
                continue
            seeds, sigma, bands = seeds[:, narrow], sigma[narrow], bands[narrow]
            marks[tuple(seeds)] |= _OPEN
            windows = windows_around(planes, seeds)
            if beside is not None:
                windows -= windows_around(beside, seeds)
            # A margin is set by two neighbours, which may be as bright as the seed itself.
            ground = around[2, batch[narrow]]
            quiet = np.fmin(sigma, noise_at(ground, seeds[-1], variance, data.shape[-1]))
            spikes = spikes_in(windows, np.array([quiet, sigma]), many, beside is not None)
            number, down, across = np.nonzero(spikes)
            plane, y, x, band = seeds[:, number]
            marks[plane, y + down - RADIUS, x + across - RADIUS, band] = _SPIKE
            found = np.unique(number)
            np.bitwise_or.at(marks, tuple(seeds[:3, found]), bands[found] * np.uint8(_SPIKE))
        return state


def find_spikes(look: Look, channels: Channels) -> Look:
    settings = look.job.settings
    searching = settings.hot_pixels and settings.fidelity != "l1" and not channels.impulses
    noisy = (settings.psf is not None) | (channels.sigma + channels.gain > 0)
    spikes = Spikes(settings, channels, ~(noisy & (searching and look.samples[0].ndim > 2)))
    marks = pool.run(spikes.marks, look.blocks)
    if len(noisy) > MANY_BANDS:
        spikes = replace(spikes, spared=spikes.spared | recurring(marks))
    if look.covers_all:  # Then what has none need not be searched again.
        hit = np.any([each.any(axis=tuple(range(each.ndim - 1))) for each in marks], axis=0)
        spikes = replace(spikes, spared=spikes.spared | ~hit)
    samples = pool.run(lambda pair: spikes.without(*pair), [*zip(look.samples, marks, strict=True)])
    count = 0
    for before, after, wide in zip(look.samples, samples, marks, strict=True):
        if searching and after is not before and before.ndim > 2:
            lone = np.isnan(after)[..., channels.active] & (channels.standardize(before) > _PLAIN)
            count += count_patches(lone | (wide & ~spikes.spared))
    return look.after(replace(spikes, count=count), samples)
