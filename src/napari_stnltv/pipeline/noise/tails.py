"""Noise that now and then strays much further than a Gaussian would, as in a dim sCMOS frame."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.grain import Grain, around, on_pixels, whiteness
from napari_stnltv.pipeline.noise.outliers import neighbors_of
from napari_stnltv.pipeline.request.sampling import as_table

# In standard deviations beyond all neighbours but one. Lower tames more, and flattens finer detail.
_TAME = 1.7
_STRAY = 2.7
# A peak may be this many times as high as its flanks. More keeps narrower spots, and more strays.
_FLANK = 5
# Of the samples. Gaussian noise strays downwards less often than this. That side is the one to
# count, since a specimen has lone bright points and hardly ever lone dark ones.
_HEAVY = 1.2e-3
# Texture strays too, so this much of the grain must be white.
_WHITE = 0.9
_FEWEST = 15
# With fewer bright strays than this share of the dark ones, these are spots of the specimen.
_BOTH = 0.2
# Where more stray, or the noise is a smaller share of the spread, they are the image's own detail.
_MOST = 0.04
_VISIBLE = 0.06


def _size(grain: Grain, shape: tuple[int, ...]) -> Array:
    """Of the grain around each sample. A model of the noise would be bent by the strays."""
    energy, weight = (around(each, 5) for each in (grain.fine * grain.weight, grain.weight))
    return on_pixels(np.sqrt((energy + 1e-6) / (weight + 1e-6)), shape)


def _excess(data: Array, noise: Array, allowed: float) -> Array:
    """How far each sample lies beyond all neighbours but one, and then `allowed` times `noise`."""
    others = neighbors_of(fill_missing(data))
    low, high = _inner_range(others)
    # Among neighbours that differ by more than noise, a sample may differ too.
    margin = allowed * noise + np.maximum(high - low - 3 * noise, 0)
    # The peak of a spot has flanks.
    ground = ndimage.uniform_filter((low + high) / 2, 9, axes=(-3, -2))
    below, above = _inner_range([others[index] for index in (1, 3, 4, 6)])
    dark, bright = (_FLANK * np.maximum(v - noise / 3, 0) for v in (ground - above, below - ground))
    return data - np.clip(data, low - margin - dark, high + margin + bright)


def _inner_range(arrays: list[Array]) -> tuple[Array, Array]:
    """The lowest but one and the highest but one."""
    lowest, low, high, highest = (np.full_like(arrays[0], s * np.inf) for s in (1, 1, -1, -1))
    for other in arrays:
        low, lowest = np.minimum(low, np.maximum(lowest, other)), np.minimum(lowest, other)
        high, highest = np.maximum(high, np.minimum(highest, other)), np.maximum(highest, other)
    return low, high


def find_tails(samples: list[Array], channels: Channels) -> Array:
    """For each channel, the share of its samples that stray; zero unless that is clearly heavy."""
    grains = [Grain.of(sample, channels) for sample in samples]
    counts, plain = np.zeros((3, len(channels.sigma))), whiteness(grains) > _WHITE
    for sample, grain in zip(samples, grains, strict=True) if plain.any() else ():
        # A cell with a stray in it has no weight of its own.
        trust = around(grain.trust, 5) / (around(grain.weight, 5) + 1e-6)
        noise = _size(grain, sample.shape)
        white = (on_pixels(trust * plain, sample.shape) > _WHITE) & (noise > _VISIBLE)
        # Beside a limit the grain is faint, and any sample that is not clipped seems to stray.
        clipped = (sample < channels.lowest + 1e-4) | (sample > channels.highest - 1e-4)
        white &= ndimage.uniform_filter(clipped.astype(np.float32), 7, axes=(-3, -2)) < 0.1
        excess = _excess(sample, noise, _STRAY) * ~clipped
        counts += [as_table([white & each]).sum(axis=0) for each in (excess < 0, excess > 0, True)]
    (dark, bright, _), share = counts, counts[0] / np.maximum(counts[2], 1)
    heavy = (share > _HEAVY) & (share < _MOST) & (dark >= _FEWEST) & (bright > _BOTH * dark)
    return np.where(heavy, share, 0)


def taming(data: Array, channels: Channels) -> Array:
    """What to subtract from standardised data. The further a sample strays, the less it counts."""
    noise = _size(Grain.of(data, channels), data.shape)
    excess, most = _excess(data, noise, _TAME), (_TAME + 0.8) * noise
    return np.nan_to_num(excess + np.clip(excess, -most, most)) * (channels.tails > 0)
