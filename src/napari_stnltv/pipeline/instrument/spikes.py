"""Hot pixels and cosmic rays: what is sharper than any optics could make it, in few bands."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Reach, blanked
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.noise.calibration import without_outliers
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.outliers import HOT_SIGMAS, raised_samples
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips

# In pixels. A longer run is a line of the specimen, unless the frames beside it lack it.
_LONGEST = 7
# Over the spread of its surroundings. A spike in a spectrum, which is also narrow, needs less.
_PROUD = 4.0
_PROUD_IN_A_SPECTRUM = 1.0
# Over the highest of the other peaks nearby, such as a photomultiplier's pulses.
_RARE = 5.0
# Of the channel's spread. Lower takes the flecks of a compressed image.
_VISIBLE = 0.3
# The pixels beside a spike are raised by less than this share of it, for one that is one, two or
# three pixels thick. Higher takes the peaks of spots that are a little wider.
_FLANKS = (0.12, 0.05, 0.04)
_MOST_BANDS = 12
# Of a spike's height. What else stands so high in its pixel's spectrum makes it a material.
_IN_A_SPECTRUM = 0.04
# A second spike in one spectrum rises by this share of its height in one band, as no line does.
_ABRUPT = 0.6
# Of a channel's samples. What is so common is its photons, or its specimen.
_MOST_SHARE = 0.02
# The chance below which spikes at one wavelength are a line of the specimen.
_COINCIDENCE = 2e-4

_OPEN, _SPIKE = 1, 2
_IN_PLANE = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])
_SIDES = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
_CROSS = ndimage.generate_binary_structure(2, 1)[None]


@dataclass(frozen=True, eq=False)
class Spikes(Correction):
    """With the other samples that `channels`' noise does not describe. They become gaps.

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
        return (0, 0, 0) if self.spared.all() else (0, _LONGEST + 2, _LONGEST + 2)

    def apply(self, block: Block) -> Array:
        return self.without(block, self.marks(block))

    def without(self, block: Block, marks: Array) -> Array:
        wide = np.zeros(block.data.shape, bool)
        wide[..., self.channels.active] = marks & ~self.spared
        return blanked(without_outliers(block.data, self.settings, self.channels), wide)

    def marks(self, block: Block) -> Array:
        """For each sample of the active channels, whether it belongs to a wider spike."""
        data = block.data
        if self.spared.all():
            return np.zeros((*data.shape[:-1], len(self.spared)), bool)
        standard = self.channels.standardize(data)
        state = by_strips(self._judge, standard, margin=_LONGEST + 2)
        if block.beside is not None and (state == _OPEN).any():
            beside = self.channels.standardize(np.fmax.reduce(block.beside()))
            state |= by_strips(self._judge, standard, beside, margin=_LONGEST + 2)
        marks = state & _SPIKE > 0
        if marks.any():
            marks &= marks.reshape(-1, marks.shape[-1]).mean(axis=0) < _MOST_SHARE
        return marks

    def _judge(self, data: Array, beside: Array | None = None) -> Array:
        """_SPIKE for a spike's samples, and _OPEN at what would be one if it were in one frame."""
        state = np.zeros(data.shape, np.uint8)
        planes, marks = (each.reshape(-1, *data.shape[-3:]) for each in (data, state))
        places, around, margin = raised_samples(planes, self.channels.variance)
        ground = around[4]
        height = planes[places] - ground
        sharp = height > np.maximum(
            margin, (1 if data.shape[-1] > MANY_BANDS else 2) * (ground - around[0])
        )
        if beside is not None:
            beside = beside.reshape(planes.shape)
            sharp &= planes[places] - beside[places] > np.maximum(margin, height / 2)
        seeds = np.array(places)[:, sharp]
        if not seeds.size:
            return state
        narrow, bands = self._spectra(planes, seeds)
        seeds, sigma = seeds[:, narrow], margin[sharp][narrow] / HOT_SIGMAS
        if beside is None:
            marks[tuple(seeds)] = _OPEN
        if not seeds.size:
            return state
        windows = _windows(planes, seeds, _LONGEST + 2)
        if beside is not None:
            windows = windows - _windows(beside, seeds, _LONGEST + 2)
        proud = _PROUD_IN_A_SPECTRUM if data.shape[-1] > MANY_BANDS else _PROUD
        number, down, across = np.nonzero(_clusters(windows, sigma, proud, beside is not None))
        plane, y, x, band = seeds[:, number]
        marks[plane, y + down - _LONGEST - 2, x + across - _LONGEST - 2, band] = _SPIKE
        found = np.unique(number)
        np.bitwise_or.at(marks, tuple(seeds[:3, found]), bands[narrow][found] * np.uint8(_SPIKE))
        return state

    def _spectra(self, planes: Array, seeds: Array) -> tuple[Array, Array]:
        """For each seed, whether its pixel stands out in few bands; and those of its own run."""
        count = planes.shape[-1]
        if count == 1:
            return np.ones(seeds.shape[1], bool), np.ones((seeds.shape[1], 1), bool)
        pixels, back = np.unique(seeds[:3], axis=1, return_inverse=True)
        back = back.ravel()
        plane, y, x = pixels[:, :, None]
        down, across = np.mgrid[-1:2, -1:2].reshape(2, 1, 9)
        rows, columns = (
            _mirrored(i, n) for i, n in zip((y + down, x + across), planes.shape[1:3], strict=True)
        )
        around = np.sort(np.delete(planes[plane, rows, columns], 4, axis=1), axis=1)
        sigma = np.sqrt(self.channels.variance(np.nan_to_num(around[:, 4])))
        excess = np.nan_to_num(planes[tuple(pixels)] - around[:, 4])
        # Cosmic rays add counts, whatever a band's own contrast.
        counts = excess * (self.channels.scale if count > MANY_BANDS else 1)
        stands = excess > 3.5 * sigma + around[:, 4] - around[:, 0]
        stands &= counts > _IN_A_SPECTRUM * counts.max(axis=1, keepdims=True)
        runs = np.cumsum(stands & ~np.pad(stands, [(0, 0), (1, 0)])[:, :-1], axis=1) * stands
        narrow = stands.sum(axis=1) <= np.clip(count // 3, 1, _MOST_BANDS)
        steps = np.abs(np.diff(counts, axis=1, prepend=0, append=0))
        steps = np.maximum(steps[:, 1:], steps[:, :-1])
        abrupt = [
            (steps * (runs == n)).max(axis=1) > _ABRUPT * (counts * (runs == n)).max(axis=1)
            for n in (1, 2)
        ]
        narrow &= (runs.max(axis=1) == 1) | ((runs.max(axis=1) == 2) & abrupt[0] & abrupt[1])
        own = runs[back, seeds[3]]
        bands = runs[back] == own[:, None]
        if count > MANY_BANDS:
            bands = ndimage.maximum_filter1d(bands, 3, axis=1) & (excess > 2 * sigma)[back]
        return narrow[back] & (own > 0), bands


def find_spikes(look: Look, channels: Channels) -> Look:
    settings, blocks = look.job.settings, look.blocks
    searching = settings.hot_pixels and settings.fidelity != "l1" and not channels.impulses
    imaged = look.samples[0].ndim > 2 and min(look.samples[0].shape[-3:-1]) >= 3
    noisy = (settings.psf is not None) | (channels.sigma + channels.gain > 0)
    spikes = Spikes(settings, channels, ~(noisy & bool(searching and imaged)))
    marks = [spikes.marks(block) for block in blocks]
    if len(noisy) > MANY_BANDS:
        spikes = replace(spikes, spared=spikes.spared | _lines(marks))
    samples = list(map(spikes.without, blocks, marks))
    count = 0
    if searching and imaged:
        for before, after in zip(look.samples, samples, strict=True):
            if after is not before:
                gone = (np.isnan(after) & ~np.isnan(before)).any(axis=-1)
                count += ndimage.label(gone.reshape(-1, *gone.shape[-2:]), _IN_PLANE)[1]
    return look.after(replace(spikes, count=count), samples)


def _lines(marks: list[Array]) -> Array:
    """The bands in which spikes recur. Cosmic rays fall anywhere."""
    count = marks[0].shape[-1]
    spectra = np.concatenate([each[each.any(axis=-1)] for each in marks])
    # The pixels of one ray have the same bands.
    rays = sum(
        ndimage.label(m.any(axis=-1).reshape(-1, *m.shape[-3:-1]), _IN_PLANE)[1] for m in marks
    )
    if not rays:
        return np.zeros(count, bool)
    hits = spectra.sum(axis=0) * rays / len(spectra)
    lines = special.gammainc(np.maximum(hits, 1), hits.mean()) < _COINCIDENCE / count * 50
    return ndimage.maximum_filter1d(lines & (hits >= 3), 2 * _MOST_BANDS // 3 + 1)


def _mirrored(index: Array, length: int) -> Array:
    return length - 1 - np.abs(length - 1 - np.abs(index))


def _windows(planes: Array, seeds: Array, radius: int) -> Array:
    """(seeds, side, side), with NaN beyond the plane."""
    plane, y, x, band = seeds[:, :, None, None]
    steps = np.arange(-radius, radius + 1)
    rows, columns = y + steps[:, None], x + steps
    inside = [
        index.clip(0, n - 1) for index, n in zip((rows, columns), planes.shape[1:3], strict=True)
    ]
    return np.where(
        (rows == inside[0]) & (columns == inside[1]), planes[plane, *inside, band], np.nan
    )


def _quantile(windows: Array, where: Array, share: float) -> tuple[Array, Array]:
    """Of each window's samples that `where` marks, and how many they are."""
    ordered = np.sort(np.where(where, windows, np.nan).reshape(len(windows), -1), axis=1)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    return ordered[np.arange(len(ordered)), np.round(share * (counts - 1)).astype(int)], counts


def _clusters(windows: Array, sigma: Array, proud: float, transient: bool) -> Array:
    """In each window, the spike that its middle belongs to, if it is one."""
    middle = windows.shape[1] // 2
    near = windows[:, middle - 2 : middle + 3, middle - 2 : middle + 3]
    ground = _quantile(near, ~np.isnan(near), 0.4)[0]
    limit = ground + np.maximum(4 * sigma, (windows[:, middle, middle] - ground) / 4)
    labels = ndimage.label(windows > limit[:, None, None], _IN_PLANE)[0]
    own = (labels == labels[:, middle, middle, None, None]) & (labels > 0)
    squares = [ndimage.minimum_filter(own, (1, n, n)).any(axis=(1, 2)) for n in (1, 2, 3, 4)]
    thickness = np.sum(squares, axis=0)
    spans = np.maximum(own.any(axis=1).sum(axis=1), own.any(axis=2).sum(axis=1))
    short = (spans <= _LONGEST) & (own.sum(axis=(1, 2)) <= _LONGEST + 1)
    small = (thickness > 0) & (thickness <= 3 if transient else short & (thickness <= 2))
    found = np.zeros(windows.shape, bool)
    if not small.any():
        return found
    windows, own, sigma = windows[small], own[small], sigma[small]
    grown = ndimage.maximum_filter(own, (1, 3, 3))
    flank = ndimage.binary_dilation(own, _CROSS) & ~own
    outer = ndimage.maximum_filter(grown, (1, 3, 3)) & ~grown
    (beside, count), (ground, more) = _quantile(windows, flank, 0.5), _quantile(windows, outer, 0.5)
    height = _quantile(windows, own, 0.7)[0] - ground
    doubt = 2.5 * sigma * np.sqrt(1 / np.maximum(count, 1) + 1 / np.maximum(more, 1))
    spread = _quantile(windows, flank | outer, 0.85)[0] - _quantile(windows, flank | outer, 0.15)[0]
    spike = beside - ground + doubt < np.array(_FLANKS)[thickness[small] - 1] * height
    spike &= (height > np.maximum(proud * thickness[small] * spread, _VISIBLE)) & (count >= 2)
    inner, up, down, left, right = (windows[:, 1 + y : y - 1 or None, 1 + x : x - 1 or None] for y, x in _SIDES)
    peaks = inner - np.fmax(up + down, left + right) / 2
    spike &= height > _RARE * _quantile(peaks, ~grown[:, 1:-1, 1:-1], 0.98)[0]
    # A ray leaves less in the pixels that it only grazes.
    grazed = grown & (windows > (ground + spread + 4 * sigma)[:, None, None])
    found[small] = (own | grazed) & spike[:, None, None]
    return found
