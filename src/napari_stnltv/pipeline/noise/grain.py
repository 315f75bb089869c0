"""The finest detail of an image, cell by cell: how strong it is, and whether it is white.

A mixed difference along Y and X cancels whatever is smooth along either. Noise gives it the same
energy at any step, and texture far more at twice the step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import double, halve
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.spectra import SIDE
from napari_stnltv.pipeline.request.sampling import as_table

CELL = 4
# Correlated noise is measured at the first step that holds this share of it. A longer step holds
# more texture, too.
_LEAST_SHARE = 0.45
_STEPS = (1, 2, 3, 4)
# Of the energy that texture adds at twice the step, about this share is there at the step itself.
_LEAK = 0.25
# Noise is as rough as this by chance.
_WHITE = 1.2
# A cell with this many times the grain of those around it holds a bead or a hot pixel.
_SPIKE = 12
_ANGLES = np.pi * np.arange(SIDE) / SIDE


def mixed_difference(data: Array, step: int, order: int = 2) -> Array:
    """Of (..., Y, X, channels), scaled to keep the size of white noise, and NaN at the rim."""
    inner, rim = data, order * step
    found = np.full(data.shape, np.nan, np.float32)
    if min(data.shape[-3:-1]) <= rim:
        return found
    for _ in range(order):
        inner = inner[..., step:, :, :] - inner[..., :-step, :, :]
        inner = inner[..., step:, :] - inner[..., :-step, :]
    (rows, columns), start = inner.shape[-3:-1], rim // 2
    inside = found[..., start : start + rows, start : start + columns, :]
    np.multiply(inner, 1 / (2, 6)[order - 1], out=inside)
    return found


def share(channels: Channels, step: int, order: int = 2) -> Array:
    """For each channel, the energy that noise of variance one gives `mixed_difference`."""
    gain = (1 - np.cos(step * _ANGLES)) ** order
    if channels.spectrum is None:
        lines = 1 + 2 * channels.correlation[..., None] * np.cos(_ANGLES)
        return np.maximum(lines @ gain / gain.sum(), 0.1).prod(axis=1)
    return channels.channel_spectra @ gain @ gain / gain.sum() ** 2


def grain_step(channels: Channels) -> int:
    return next((s for s in _STEPS if share(channels, s).min() > _LEAST_SHARE), _STEPS[-1])


def cell_sums(values: Array) -> Array:
    return halve(halve(values, values.ndim - 3), values.ndim - 3)


def cell_means(values: Array) -> tuple[Array, Array]:
    """Zero where a cell has no sample; and the share of its samples that it has."""
    known = ~np.isnan(values)
    counts = cell_sums(known.view(np.uint8)).astype(np.float32)
    return cell_sums(np.where(known, values, 0)) / np.maximum(counts, 1), counts / CELL**2


def on_pixels(cells: Array, shape: tuple[int, ...]) -> Array:
    """Interpolated to the Y and X of `shape`."""
    first, halves = cells.ndim - 3, [*shape[:-3], *(-(-n // 2) for n in shape[-3:-1])]
    return double(double(cells, tuple(halves), first), shape, first)


def around(cells: Array, width: int = 3) -> Array:
    """Means over squares of cells."""
    return np.maximum(ndimage.uniform_filter(cells, width, axes=(-3, -2), mode="constant"), 0)


def _spikes(fine: Array, weight: Array) -> Array:
    """The cells far above the ring of those two cells away, and their neighbours."""
    energy, count = (25 * around(v, 5) - 9 * around(v, 3) for v in (fine * weight, weight))
    spikes = (fine * count > _SPIKE * energy) & (count > 2)
    return ndimage.maximum_filter(spikes, 3, axes=(-3, -2)) if spikes.any() else spikes


@dataclass(frozen=True, eq=False)
class Grain:
    """For each cell and channel: the mean `level`, and the variance that the differences tell of.

    That is `fine` at one step, and `coarse` at twice the step. `weight` is the share of the cell
    that counts: none of a gap, or of an area that is padded, painted over or wholly clipped,
    or of a point that stands out from all around it.
    """

    level: Array
    fine: Array
    coarse: Array
    weight: Array
    step: int

    @classmethod
    def of(cls, data: Array, channels: Channels) -> "Grain":
        """Of standardised (..., Y, X, channels), whose noise has the spectra of `channels`."""
        level, measured = cell_means(data)
        # Among many gaps, nine samples are seldom all there.
        order = 2 if measured.mean() > 0.9 * (measured > 0).mean() else 1
        step = grain_step(channels)
        (fine, weight), (coarse, known) = pool.run(
            lambda s: cell_means(np.square(mixed_difference(data, s, order))), (step, 2 * step)
        )
        fine /= share(channels, step, order).astype(np.float32)
        coarse /= share(channels, 2 * step, order).astype(np.float32)
        blank = (fine == 0) & (weight > 0)
        if blank.any():
            blank = ndimage.minimum_filter(blank | (weight == 0), 3, axes=(-3, -2))
            blank = ndimage.maximum_filter(blank, 7, axes=(-3, -2))
        weight = weight * (known > 0) * ~blank
        return cls(level, fine, coarse, weight * ~_spikes(fine, weight), step)

    @cached_property
    def width(self) -> int:
        """In cells, of a square that holds enough of the grain to measure it."""
        counted = self.weight[self.weight > 0]
        return 2 * max(self.step, 1 if counted.size and np.median(counted) > 0.5 else 3) + 1

    @cached_property
    def roughness(self) -> Array:
        """`coarse` over `fine` around each cell: near one for noise, and more for texture."""
        weight, width = self.weight, self.width
        coarse, fine = (around(each * weight, width) for each in (self.coarse, self.fine))
        return coarse / (fine + 1e-3 * coarse + 1e-30)

    @cached_property
    def noise(self) -> Array:
        """`fine`, without what texture adds to it."""
        return self.fine / (1 + _LEAK * np.maximum(self.roughness - _WHITE, 0))

    @cached_property
    def trust(self) -> Array:
        """`weight`, as far as the grain is white."""
        excess = np.maximum(self.roughness - _WHITE, 0)
        return self.weight * (1 / np.square(1 + np.square(excess)) + 1e-3)


def whiteness(grains: list[Grain]) -> Array:
    """For each channel, the share of its grain that is white. A strong grain counts for more."""
    sums = np.zeros((2, grains[0].level.shape[-1]))
    for grain in grains:
        size = np.sqrt(around(grain.fine))
        sums += [as_table([size * each]).sum(axis=0) for each in (grain.trust, grain.weight)]
    return sums[0] / np.maximum(sums[1], 1e-12)
