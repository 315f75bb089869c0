"""Noise that now and then strays much further than a Gaussian would, as in a dim sCMOS frame."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.field import noise_map
from napari_stnltv.pipeline.noise.grain import Grain, on_pixels, whiteness
from napari_stnltv.pipeline.noise.outliers import neighbors_of
from napari_stnltv.pipeline.noise.stabilize import leftover
from napari_stnltv.pipeline.request.sampling import as_table

# In standard deviations beyond all neighbours but one. Lower tames more, and flattens finer detail.
_TAME = 1.7
_STRAY = 2.7
# Gaussian noise strays so far downwards in about one sample of 2000. Only that side is counted,
# since a specimen has lone bright points and hardly ever lone dark ones.
_HEAVY = 2e-3
# Texture strays too, so this much of the grain must be white.
_WHITE = 0.9
_FEWEST = 15
# Where more stray, or the noise is a smaller share of the spread, they are the image's own detail.
_MOST = 0.04
_VISIBLE = 0.15


def _excess(data: Array, channels: Channels, allowed: float) -> tuple[Array, Array]:
    """How far each sample lies beyond all neighbours but one, and then `allowed` times the noise.

    Also returns that noise.
    """
    lowest, low, high, highest = (np.full_like(data, v) for v in (np.inf, np.inf, -np.inf, -np.inf))
    for other in neighbors_of(fill_missing(data)):
        low, lowest = np.minimum(low, np.maximum(lowest, other)), np.minimum(lowest, other)
        high, highest = np.maximum(high, np.minimum(highest, other)), np.maximum(highest, other)
    factors = noise_map(data, channels)
    noise = np.sqrt(channels.variance((low + high) / 2) * (1 if factors is None else factors))
    # Among neighbours that differ by more than noise, a sample may differ too.
    margin = allowed * noise + np.maximum(high - low - 3 * noise, 0)
    return data - np.clip(data, low - margin, high + margin), noise


def find_tails(samples: list[Array], channels: Channels) -> Array:
    """For each channel, the share of its samples that stray; zero unless that is clearly heavy."""
    grains = [Grain.of(sample, channels) for sample in samples]
    counts, plain = np.zeros((2, len(channels.sigma))), whiteness(grains) > _WHITE
    for sample, grain in zip(samples, grains, strict=True):
        # Noise that is pressed against an upper limit is skewed, and no more.
        unpressed = channels.curve is None or leftover(grain.level, channels) > 0.7
        white = on_pixels(grain.trust * plain * unpressed, sample.shape) > _WHITE
        if white.any():
            # What was clipped did not stray.
            strays = (_excess(sample, channels, _STRAY)[0] < 0) & (sample > channels.lowest + 1e-4)
            counts += [as_table([each]).sum(axis=0) for each in (strays & white, white)]
    share = counts[0] / np.maximum(counts[1], 1)
    heavy = (share > _HEAVY) & (share < _MOST) & (counts[0] >= _FEWEST)
    return np.where(heavy & (channels.typical_sigma > _VISIBLE), share, 0)


def taming(data: Array, channels: Channels) -> Array:
    """What to subtract from standardised data. The further a sample strays, the less it counts."""
    excess, noise = _excess(data, channels, _TAME)
    most = (_TAME + 0.8) * noise
    return np.nan_to_num(excess + np.clip(excess, -most, most)) * (channels.tails > 0)
