"""Where the noise departs from one line: as a curve of the level, and over the field.

The line is fitted to the quietest blocks, which makes it safe from texture and blind to all other
noise. Here every cell counts as far as its grain is white, however strong that is.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.noise.channels import KNOTS, Channels
from napari_stnltv.pipeline.noise.estimation.correlated import principal_sources
from napari_stnltv.pipeline.noise.estimation.white import rising_line
from napari_stnltv.pipeline.noise.field import cell_map
from napari_stnltv.pipeline.noise.grain import CELL, Grain, around, mixed_difference, whiteness
from napari_stnltv.pipeline.request.sampling import as_table

# The next three are logarithms of factors on the variance. Lower limits follow fainter departures,
# and give up the line's steadiness for less.
_CURVED = 0.06
_UNEVEN = 0.18
# What a rough grain may exceed the line by, for each factor of e in its roughness.
_FOR_TEXTURE = 0.7
# Of the grain. A lower limit follows the noise in sharper images, and takes more texture for it.
# The second is for correlated noise, which is measured where more of the scene looks white.
_MOSTLY_WHITE = (0.85, 0.93)
# Texture passes for a curve more easily than for a map, unless that is this far from the line.
_WHITE_FOR_CURVE, _FAR_FROM_LINE = 0.9, 0.3
_FEWEST_CELLS = 100


def overall_whiteness(grains: list[Grain], channels: Channels) -> Array:
    """Channels that share their noise stand or fall together."""
    shares = whiteness(grains)
    return shares if channels.mixing is None else np.full_like(shares, shares.mean())


def least_white(step: int) -> float:
    """The `whiteness` from which on a whole image's grain is taken for noise."""
    return _MOSTLY_WHITE[step > 1]


def with_shape(channels: Channels, samples: list[Array], asked: Array | None = None) -> Channels:
    """With a curve and a map where the standardised samples clearly ask for them.

    The channels that are `asked` for get both, whatever the evidence.
    """
    grains = pool.run(lambda sample: Grain.of(sample, channels), samples)
    weight, step = as_table([g.weight for g in grains]), grains[0].step
    shares = overall_whiteness(grains, channels)
    asked = np.zeros(len(shares), bool) if asked is None else asked
    enough = asked | (shares >= least_white(step))
    enough &= np.count_nonzero(weight, axis=0) >= _FEWEST_CELLS
    if not enough.any():
        return channels
    if len(enough) > MANY_BANDS and not asked.any() and _seems_straight(grains, channels):
        return channels
    # A small spot moves its own cell's level and grain at once, so the evidence for a curve is
    # taken by the level around each cell, unless the noise is known to rise with the level.
    curve, own = _curves(grains, channels)
    departure = np.maximum(_curves(grains, channels, beside=True)[1], own / 2 * (channels.gain > 0))
    # Several pixels apart, texture looks white too, and much of it lies at certain levels.
    bar = min(step, 2) ** 0.75
    spread = _unevenness(grains, replace(channels, curve=curve))
    uneven = enough & (asked | (spread > _UNEVEN * bar))
    plain = (shares >= _WHITE_FOR_CURVE) | (departure > _FAR_FROM_LINE)
    curved = uneven | (enough & plain & (departure > _CURVED * bar) & (step <= 2))
    if len(enough) > MANY_BANDS:  # One band that seems to is more likely a band with texture.
        uneven, curved = (each & (each.mean() > 0.25) for each in (uneven, curved))
    if not curved.any():
        return channels
    for _ in range(2 * uneven.any()):
        variance = replace(channels, curve=curve).variance
        maps = [np.where(uneven, cell_map(g, variance(g.level)), 1) for g in grains]
        typical = np.exp(np.average(np.log(as_table(maps)), axis=0, weights=weight + 1e-9))
        curve = _curves(grains, channels, [each / typical for each in maps])[0]
    curve[~curved] = channels.as_curve()[~curved]
    found = _with_lines(replace(channels, curve=curve, uneven=uneven), curved)
    return _with_shared_grain(found, samples, grains)


def _seems_straight(grains: list[Grain], channels: Channels) -> bool:
    """Whether a few of many bands show that fitting all of them would be in vain."""
    every = len(channels.sigma) // MANY_BANDS
    departing = np.count_nonzero(_curves(grains, channels, every=every)[1] > _CURVED)
    return bool(departing <= 1 and np.mean(_unevenness(grains, channels) > _UNEVEN) < 0.25)


def _curves(
    grains: list[Grain],
    channels: Channels,
    maps: list[Array] | None = None,
    beside: bool = False,
    every: int = 1,
) -> tuple[Array, Array]:
    """As `Channels.curve`, and how far each surely departs from the variance of `channels`."""
    fields = zip(*((g.level, g.weight, g.roughness, g.noise, g.trust) for g in grains), strict=True)
    level, weight, roughness, noise, trust = (as_table([*field]) for field in fields)
    noise = noise if maps is None else noise / as_table(maps)
    stated = np.broadcast_to(channels.variance(level), level.shape)
    if beside:
        level = as_table([_level_around(grain) for grain in grains])
    curves, departures = channels.as_curve(), np.zeros(level.shape[1])
    for c in np.flatnonzero(np.count_nonzero(weight, axis=0) >= _FEWEST_CELLS)[::every]:
        shares = _Shares(level[:, c], weight[:, c] > 0)
        count = shares.sums(trust[:, c]) + 1e-9
        at, found, expected, rough = (
            shares.sums(trust[:, c] * each[:, c]) / count
            for each in (level, noise, stated, np.minimum(roughness, 20))
        )
        found = np.maximum(found, 1e-3 * found.max() + 1e-8)
        # Under a photon a pixel, the line stands above the variance on purpose.
        change = np.log(np.maximum(found, channels.gain[c] ** 2 / 4) / (expected + 1e-12))
        change[np.maximum(found, expected) < channels.gain[c] ** 2 / 2] = 0
        chance = 0.1 + 1.4 * grains[0].step / np.sqrt(count)
        texture = _FOR_TEXTURE * np.log(np.maximum(rough / 1.1, 1)) * (change > 0)
        sure = np.maximum(np.abs(change) - chance - texture, 0)
        harm = shares.sums(weight[:, c]) * np.sqrt(found)
        departures[c] = np.sqrt(harm @ np.square(sure) / harm.sum())
        known = count > min(3, count.max() / 2)
        curves[c] = _extended(at[known], found[known], channels.lowest[c], channels.highest[c])
    return curves, departures


def _level_around(grain: Grain) -> Array:
    ring = np.ones((1,) * (grain.level.ndim - 3) + (3, 3, 1), np.float32)
    ring[..., 1, 1, :] = 0
    sums, weight = (ndimage.correlate(v, ring) for v in (grain.level * grain.weight, grain.weight))
    return (sums + 1e-3 * grain.level) / (weight + 1e-3)


class _Shares:
    """Shares each cell between the two knots beside its level.

    The knots are spread half by the number of cells and half by the level, so that a few bright
    cells have a say.
    """

    def __init__(self, level: Array, counted: Array) -> None:
        order, self._count = np.sort(level[counted]), KNOTS - 2
        order = np.minimum(order, order[-12])
        rank = np.linspace(0, 1, len(order)) + (order - order[0]) / (np.ptp(order) + 1e-9)
        knots = np.interp(np.linspace(0, rank[-1], self._count), rank, order)
        place = np.interp(level, knots + 1e-6 * np.arange(self._count), np.arange(self._count))
        self._below = np.minimum(place.astype(int), self._count - 2)
        self._upper = place - self._below

    def sums(self, values: Array) -> Array:
        upper = np.bincount(self._below + 1, values * self._upper, self._count)
        return upper + np.bincount(self._below, values * (1 - self._upper), self._count)


def _extended(levels: Array, variances: Array, lowest: float, highest: float) -> Array:
    """At `KNOTS` levels from the lowest sample to the highest. Noise that rises goes on rising."""
    places = np.linspace(0, len(levels) - 1, KNOTS - 2)
    levels, variances = (np.interp(places, np.arange(len(v)), v) for v in (levels, variances))
    levels = np.maximum.accumulate(levels) + 1e-5 * np.arange(len(levels))
    ends = min(lowest, levels[0]) - 1e-3, max(highest, levels[-1]) + 1e-3
    slope = (variances[-2:].mean() - variances[-6:-4].mean()) / (levels[-2] - levels[-6])
    top = variances[-1] + max(slope, 0) * (ends[1] - levels[-1])
    return np.array([[ends[0], *levels, ends[1]], [variances[0], *variances, top]])


def _unevenness(grains: list[Grain], channels: Channels) -> Array:
    """The spread of the map's logarithm, from windows that lie apart and so share no chance."""
    sums = np.zeros((3, len(channels.sigma)))
    for grain in grains:
        noise, trust = grain.noise, grain.trust
        width = grain.width
        weight = around(trust, width)
        ratio = around(trust * noise / channels.variance(grain.level), width) / (weight + 1e-9)
        ratio, lag = np.log(ratio + 0.2), width + 1
        for axis in (-3, -2):
            values, weights = (np.moveaxis(each, axis, 0) for each in (ratio, weight))
            here, there, both = values[lag:], values[:-lag], weights[lag:] * weights[:-lag]
            terms = both, both * here * there, both * (here + there) / 2
            sums += [as_table([term]).sum(axis=0, dtype=float) for term in terms]
    product, mean = sums[1:] / (sums[0] + 1e-9)
    return np.sqrt(np.maximum(product - mean**2, 0))


def _with_lines(channels: Channels, curved: Array) -> Channels:
    """With the line through each curve's rising part, for what asks only how many photons fell."""
    assert channels.curve is not None
    if channels.mixing is not None:  # A colour camera has no such line.
        return channels
    table = np.column_stack([channels.sigma, channels.gain, channels.offset])
    for c in np.flatnonzero(curved):
        levels, variances = channels.curve[c, :, 1:-1]
        # A black level that clips bends the foot of the curve, as a limit does its top.
        foot, top = (int(np.argmax(variances > part * variances.max())) for part in (0.02, 0.7))
        rising = slice(foot, top + 1)
        line = rising_line(levels[rising], variances[rising], np.full_like(levels[rising], 0.1))
        table[c] = np.sqrt(np.interp(0, levels, variances)), 0, 0
        if line is not None:
            offset = max(levels[0], -line[0] / line[1])
            table[c] = np.sqrt(max(line[0] + line[1] * offset, 0)), line[1], offset
    return replace(channels, sigma=table[:, 0], gain=table[:, 1], offset=table[:, 2])


def _with_shared_grain(channels: Channels, samples: list[Array], grains: list[Grain]) -> Channels:
    """With the mixing of channels whose white grain is much the same, as in false colours."""
    if channels.mixing is not None or not 1 < len(channels.sigma) <= MANY_BANDS:
        return channels
    parts = []
    for sample, grain in zip(samples, grains, strict=True):
        white = grain.trust.min(axis=-1) > 0.9
        detail = mixed_difference(sample, grain.step)[..., ::CELL, ::CELL, :]
        parts.append((detail / np.sqrt(channels.variance(grain.level)))[white])
    table = np.concatenate(parts)
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) < _FEWEST_CELLS or not table.any(axis=0).all():
        return channels
    if np.triu(np.corrcoef(table.T), 1).max() < 0.6:
        return channels
    unit, directions = principal_sources(table.T)
    assert directions is not None
    mixing = directions * np.maximum((table / unit @ directions.T).std(axis=0), 0.05)[:, None]
    spectrum = None if channels.spectrum is None else channels.spectrum.mean(axis=0)[None]
    return replace(channels, mixing=mixing / np.linalg.norm(mixing, axis=0), spectrum=spectrum)
