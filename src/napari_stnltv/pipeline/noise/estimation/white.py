"""The noise of each channel, estimated from the data alone."""

from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise.estimation.blocks import (
    FINE,
    FINEST,
    SIDE,
    Blocks,
    scattered_blocks,
    square_blocks,
)
from napari_stnltv.pipeline.noise.estimation.counts import Pairs, gain_on_black, those_of_photons
from napari_stnltv.pipeline.noise.factors import Factors

_LEVELS = 10
# A block of narrow spots has its energy in fewer pixels than this. Gaussian noise has it in 22.
_SPOT_PIXELS = 10
# Its coarse energy over its fine one. A resampled photon has less, and a wider spot more.
_SPOT_SLOPE = (1.7, 10)
# Spots have one shape, so a few blocks show it as surely as so many show that of noise.
_SPOT_COUNT = 30
# With more of the samples missing than this, few blocks are whole.
_GAPPY = 0.03
# In photons. Any read noise would put the lowest sample further below a block's mean than this.
_NEXT_TO_BLACK = 0.1
# A band that its pixel's fit follows more closely than this leaves too little to measure.
CLEAR_LEVERAGE = 0.6
_COSINE = np.cos(np.pi * np.arange(SIDE) / SIDE)
_LINE_FIT = np.linalg.pinv(np.vander(_COSINE[1:], 2))


class ChannelNoise(NamedTuple):
    """The fields of `Noise` for one channel."""

    sigma: float = 0.0
    gain: float = 0.0
    offset: float = 0.0
    along_y: float = 0.0
    along_x: float = 0.0


def estimate_noise(
    samples: list[Array],
    saturation: Array,
    blur: float,
    factors: Factors | None,
    gaussian: bool = False,
    details: list[Array] | None = None,
) -> list[ChannelNoise]:
    """`saturation` is infinite for a channel that has none; `blur` is the PSF's width in pixels.

    The noise is read from `details` if given, which have it with less texture: with many bands,
    the `residuals` of the `factors`. With `gaussian`, it is taken not to depend on the level.
    """
    channels = samples[0].shape[-1]
    most = max(400, min(1500 if gaussian else 8000, 80_000 // max(channels, 1)))
    planes, rests = _by_channel(samples), _by_channel(details or [])
    gappy: list[Pairs | None] = [None] * channels

    def estimate(c: int) -> ChannelNoise:
        images = [plane[c] for plane in planes]
        low = min(float(np.fmin.reduce(image, None, initial=np.inf)) for image in images)
        found = from_blocks(c, images, low)
        if gaussian:
            return found
        gain = gain_on_black(images, low, found.gain)
        if np.isnan(images[0]).mean() > _GAPPY:
            gappy[c] = Pairs.of(images, low)
        return found if gain == found.gain else ChannelNoise(gain=gain, offset=low * bool(gain))

    def from_blocks(c: int, images: list[Array], low: float) -> ChannelNoise:
        ceiling = float(saturation[c]) if np.isfinite(saturation[c]) else None
        explained = bool(rests) and (factors is None or factors.leverage[c] < CLEAR_LEVERAGE)
        own = [rest[c] for rest in rests] if explained else images
        blocks = square_blocks(images, own, low, ceiling, most)
        if blocks is None and factors is not None and factors.leverage[c] < 0.95:
            # Structure that only this band has would count as noise, but not in differences.
            steps = np.concatenate([np.diff(d[~np.isnan(d)]) for d in own])
            variance = np.square(steps).mean() / 2 if len(steps) else np.inf
            return ChannelNoise(float(np.sqrt(min(variance, factors.unique[c]))))
        blocks = blocks or scattered_blocks(images, low, ceiling, blur, 1000)
        if blocks is None or not len(blocks.level):
            return ChannelNoise()
        return _fit(blocks, gaussian, low)

    # The many small steps for many bands would only queue for the interpreter's lock.
    each = range(channels)
    estimates = pool.run(estimate, each) if factors is None else [*map(estimate, each)]
    return [
        ChannelNoise(gain=pairs.step, offset=pairs.low) if pairs and not found.gain else found
        for found, pairs in zip(estimates, those_of_photons(gappy), strict=True)
    ]


def _by_channel(crops: list[Array]) -> list[Array]:
    """As (channels, crops, ...), with those of one shape together, which saves many calls."""
    found = []
    for shape, run in groupby(crops, np.shape):
        alike = [*run]
        found.append(stack := np.empty((shape[-1], len(alike), *shape[:-1]), alike[0].dtype))
        pairs = [*zip(np.moveaxis(stack, 0, -1), alike, strict=True)]
        pool.run(lambda pair: np.copyto(*pair), pairs)
    return found


def _quiet(blocks: Blocks, members: Array) -> Array:
    """Those of `members` whose coarse part is quiet: the more of them, the more look like noise."""
    order = members[np.argsort(blocks.coarse[members], kind="stable")]
    least = min(len(order), max(round(0.05 * len(order)), round(250 / blocks.freedom)))
    variance = blocks.fine[order[:least]].mean()
    chosen = order[: max(least, np.searchsorted(blocks.coarse[order], 1.1 * variance))]
    # A hot pixel or a speck has no more coarse energy than fine, and must be left out by size.
    return chosen[blocks.fine[chosen] <= 5 * np.sort(blocks.fine[chosen])[len(chosen) // 2]]


def _variance(blocks: Blocks, chosen: Array) -> float:
    fine = float(blocks.fine[chosen].mean())
    if blocks.check is None:
        return fine
    # Busier blocks show what share of an image's coarse energy reaches the fine part.
    check = float(blocks.check[chosen].mean())
    low, high = np.quantile(blocks.coarse, [0.4, 0.9])
    busy = (blocks.coarse >= low) & (blocks.coarse <= high)
    if not busy.any() or blocks.check[busy].mean() <= 1.5 * check:
        return fine
    leak = np.clip((blocks.fine[busy].mean() - fine) / (blocks.check[busy].mean() - check), 0, 0.6)
    return max(fine - float(leak / (1 - leak)) * max(check - fine, 0), fine / 6)


def _fall(blocks: Blocks, chosen: Array) -> float:
    """The energy of the very finest cosines over that of the other fine ones: 1 if white."""
    if blocks.power is None:
        return 1.0
    power, finest = blocks.power[chosen].mean(axis=0), FINEST
    return float(power[finest].mean() / (power[FINE & ~finest].mean() or 1))


def _all_texture(blocks: Blocks, chosen: Array) -> bool:
    """Whether the image's own spectrum falls right to its end, without sinking into noise."""
    busy = blocks.coarse[chosen].sum() > 8 * blocks.fine[chosen].sum()
    return bool(busy and _fall(blocks, chosen) < 0.5)


def _without_spots(blocks: Blocks, bins: list[Array]) -> list[Array]:
    """Leave out the levels whose blocks owe their grain to narrow spots on a white ground.

    These would pass for large photons, but are wide along both axes. Photons that were resampled
    or intensified are too, and are known by filling the blocks of some level.
    """
    power, values = blocks.power, blocks.values
    if power is None or values is None:
        return bins

    def wide(chosen: Array, least_count: float = 0) -> bool:
        mean = (power[chosen] / (blocks.fine[chosen, None, None] + 1e-20)).mean(axis=0)
        count = max(len(chosen) * blocks.freedom / FINE.sum(), least_count)
        return bool(_correlation(mean, count) and _correlation(mean.T, count))

    def filled(chosen: Array) -> bool:
        energy = np.square(values[chosen] - np.median(values[chosen], axis=1)[:, None], dtype=float)
        pixels = np.square(energy.sum(axis=1)) / (np.square(energy).sum(axis=1) + 1e-100)
        return bool(np.median(pixels) > _SPOT_PIXELS)

    fine, coarse = (np.array([v[x].mean() for x in bins]) for v in (blocks.fine, blocks.coarse))
    raised = fine > 2 * fine[0]
    spots = raised & (coarse > _SPOT_SLOPE[0] * fine) & (coarse < _SPOT_SLOPE[1] * fine)
    spots[spots] = [not filled(x) for x in compress(bins, spots)]
    if not spots.any() or not wide(np.concatenate([*compress(bins, spots)]), _SPOT_COUNT):
        return bins
    spread = wide(bins[0]) or any(filled(x) and wide(x) for x in compress(bins, raised))
    return bins if spread else [*compress(bins, ~spots)]


def _fit(blocks: Blocks, gaussian: bool, low: float) -> ChannelNoise:
    chosen = _quiet(blocks, np.arange(len(blocks.level)))
    bins = [_quiet(blocks, members) for members in _level_bins(blocks)]
    bins = [
        members for members in _without_spots(blocks, bins) if not _all_texture(blocks, members)
    ]
    floor, gain, offset = _variance(blocks, chosen), 0.0, 0.0
    if not bins:
        return ChannelNoise(float(np.sqrt(floor)) * _fall(blocks, chosen))
    line = None if gaussian else _photon_line(blocks, bins)
    if line is not None:
        chosen, (intercept, gain) = np.concatenate(bins), line
        darkest = float(np.quantile(blocks.level, 0.01))
        # Black blocks are left out, so the darkest may hold as much light as the whole ground.
        darkest = low if darkest - low < _NEXT_TO_BLACK * gain else darkest
        offset = max(darkest, -intercept / gain)
        floor = max(intercept + gain * offset, 0.0)
    along_y = along_x = 0.0
    if blocks.power is not None and floor + gain > 0:
        expected = floor + gain * np.maximum(blocks.level[chosen] - offset, gain / 10)
        power = (blocks.power[chosen] / expected[:, None, None]).mean(axis=0)
        count = len(chosen) * blocks.freedom / FINE.sum()
        along_y, along_x = _correlation(power.T, count), _correlation(power, count)
        # Correlated noise has less than its share of energy in the fine part.
        shape = np.outer(1 + 2 * along_y * _COSINE, 1 + 2 * along_x * _COSINE)
        floor, gain = (value / shape[FINE].mean() for value in (floor, gain))
    return ChannelNoise(float(np.sqrt(floor)), float(gain), offset, along_y, along_x)


def _photon_line(blocks: Blocks, bins: list[Array]) -> tuple[float, float] | None:
    """The variance as a line in the level, if photons and not texture make it rise."""
    levels = np.array([blocks.level[chosen].mean() for chosen in bins], float)
    variances = np.array([_variance(blocks, chosen) for chosen in bins])
    # Where even the quietest blocks hold texture, some of it may have reached the fine part.
    coarse = blocks.coarse if blocks.check is None else blocks.check
    busy = np.array([coarse[chosen].mean() for chosen in bins]) / np.maximum(variances, 1e-30)
    if blocks.check is not None and np.median(busy) > 2.5:
        return None
    doubt = 0.05 + np.minimum(0.15 * np.maximum(busy - max(busy.min(), 1), 0), 0.2)
    sampling = 2 / (np.array([len(chosen) for chosen in bins]) * blocks.freedom)
    line = rising_line(levels, variances, np.sqrt(sampling + doubt**2))
    if line is not None and variances.max() < 10 * variances.min():
        # Photons raise all the cosines alike, and texture raises the coarser ones more.
        bright = np.concatenate(bins[len(bins) // 2 :])
        if (
            _fall(blocks, bright) < 0.8 * min(_fall(blocks, bins[0]), 1)
            and busy[len(bins) // 2 :].min() > 2
        ):
            return None
    return line


def _level_bins(blocks: Blocks) -> list[Array]:
    """Blocks by level, in bins that get smaller towards the bright end, where blocks are few."""
    order, least = np.argsort(blocks.level, kind="stable"), round(400 / blocks.freedom)
    count = len(order)
    above = count * np.linspace(1, 0, min(max(count // 100, 3), _LEVELS) + 1)[1:-1] ** 2.2
    edges = [0]
    for edge in (count - above).astype(int):
        if edge - edges[-1] >= least and count - edge >= least:
            edges.append(edge)
    return np.split(order, edges[1:])


def rising_line(levels: Array, variances: Array, error: Array) -> tuple[float, float] | None:
    """The intercept and slope of variance against level, if it clearly rises along a line."""
    if len(levels) < 3 or variances.min() <= 0 or np.ptp(levels) <= 0:
        return None
    expected, least = variances, variances.min() / 2
    for _ in range(4):
        spread = error * expected
        weights = 1 / (spread * np.maximum((variances - expected) / 2, spread))
        middle, mean = weights @ levels / weights.sum(), weights @ variances / weights.sum()
        pull = weights * (levels - middle)
        precision = pull @ (levels - middle)
        slope = pull @ (variances - mean) / precision
        expected = np.maximum(mean + slope * (levels - middle), least)
    clear = slope * np.sqrt(precision) > 4 and expected[-1] > 1.4 * expected[0]
    return (float(mean - slope * middle), float(slope)) if clear else None


def _correlation(power: Array, count: float) -> float:
    """Along the last axis, read where the other axis is fine, and so an image has little."""
    profile = power[4:, 1:].mean(axis=0)
    slope, level = _LINE_FIT @ profile
    correlation = float(slope / (2 * level)) if level > 0 else 0.0
    clear = correlation > 0.04 + 3 * 0.2 / np.sqrt(count)
    return min(correlation, 0.45) if clear else 0.0
