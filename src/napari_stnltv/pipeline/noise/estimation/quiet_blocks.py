"""The cosines of one channel's blocks, and which of the blocks hold nothing but noise.

Blocks are ranked on one checkerboard half of their cosines and measured on the other. The halves
of any stationary noise are uncorrelated, so the choice does not bias the measurement.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.estimation.white import rising_line
from napari_stnltv.pipeline.noise.spectra import RADIUS, SIDE

LOW, MIDDLE, HIGH, FINE, FINEST = range(5)
RINGS = np.digitize(RADIUS, [1.4, 3, 5.5, 9, 14]) - 1
# A slope or a stripe has all its energy on the axes, far out along them.
RINGS[0, 3:] = RINGS[3:, 0] = -1
_HALVES = np.indices((SIDE, SIDE)).sum(axis=0) % 2
_AVERAGES = np.array(
    [[(ring == RINGS) & (half == _HALVES) for ring in range(5)] for half in (0, 1)]
)
_AVERAGES = (_AVERAGES / _AVERAGES.sum(axis=(2, 3), keepdims=True)).reshape(10, -1).T.astype("f")
_COSINES = fft.dct(np.eye(SIDE, dtype=np.float32), norm="ortho", axis=0)
# How much each ring counts in a block's rank. Texture is strongest in the low ones, but they have
# few cosines to show it with.
_RANKING = np.array([0.2, 0.4, 0.4, 0, 0], np.float32)
# Fewer blocks hold less texture, and give a noisier spectrum.
_QUIET_SHARE = 0.12
_FEWEST_QUIET = 12
# More levels follow the noise more closely, but leave each fewer blocks to choose from.
_MOST_LEVELS = 7
# A block with this share of its samples at one value is clipped, padded or all but unlit.
_CLIPPED_SHARE = 0.4
# More blocks of surrogate noise steady the kurtosis, and take longer.
_SURROGATES = 150
# A level whose quiet blocks have this much more of the middle ring than others has no quiet area.
_TEXTURED = 1.8
# A ring whose busy blocks have no more than this many times the quiet ones' energy is all noise.
_PURE = 1.35
# The logarithm of the factor by which two spectra of one noise may differ in any ring.
_ALIKE = 0.5


def cut(images: list[Array], most: int) -> Array:
    """About `most` blocks of (..., Y, X, channels) arrays, as (channels, blocks, SIDE, SIDE)."""
    roomy = [image for image in images if min(image.shape[-3:-1]) >= SIDE]
    if not roomy:
        return np.zeros((images[0].shape[-1], 0, SIDE, SIDE), np.float32)
    step = max(round(np.sqrt(sum(image[..., 0].size for image in roomy) / most)), 4)
    views = (sliding_window_view(np.moveaxis(a, -1, 0), (SIDE, SIDE), (-2, -1)) for a in roomy)
    parts = [v[..., ::step, ::step, :, :].reshape(len(v), -1, SIDE, SIDE) for v in views]
    return np.concatenate(parts, axis=1)


def transform(blocks: Array) -> Array:
    return _COSINES @ blocks @ _COSINES.T


def usable(blocks: Array) -> Array:
    """For each block, whether it is complete, and not clipped."""
    flat = blocks.reshape(*blocks.shape[:-2], SIDE * SIDE)
    ends = flat.min(axis=-1, keepdims=True), flat.max(axis=-1, keepdims=True)
    clipped = np.maximum(*((flat == end).sum(axis=-1) for end in ends))
    return ~np.isnan(ends[0][..., 0]) & (clipped < _CLIPPED_SHARE * SIDE * SIDE)


def ring_energies(cosines: Array) -> Array:
    """(..., half, ring): the mean energy of a block's cosines."""
    flat = np.square(cosines).reshape(*cosines.shape[:-2], SIDE * SIDE)
    return (flat @ _AVERAGES).reshape(*flat.shape[:-1], 2, 5)


def busyness(energies: Array) -> Array:
    """(blocks, half): what each half says of the texture in a block."""
    return energies / (np.quantile(energies.mean(axis=1), 0.2, axis=0) + 1e-20) @ _RANKING


def quietest(scores: Array) -> Array:
    """The places of the lowest scores, along the first axis."""
    count = max(round(_QUIET_SHARE * len(scores)), _FEWEST_QUIET)
    return np.argsort(scores, axis=0, kind="stable")[:count]


def held_out_power(cosines: Array, chosen: Array) -> Array:
    """(..., SIDE, SIDE): each cosine's power in the blocks that the other half has `chosen`."""
    by_half = [np.square(cosines[..., chosen[:, half], :, :]).mean(axis=-3) for half in (0, 1)]
    return np.where(_HALVES == 0, by_half[1], by_half[0])


def excess_kurtosis(cosines: Array) -> float:
    """Of the blocks' middle frequencies, as a share of that of noise with the same spectrum.

    Texture gathers its energy in edges and spots. Random signs on the cosines spread it evenly,
    as noise does, and keep each block's spectrum.
    """
    band = (RINGS == MIDDLE) | (RINGS == HIGH)
    scaled = cosines / np.sqrt(np.square(cosines[:, band]).mean(axis=1) + 1e-20)[:, None, None]
    white = scaled * (band / np.sqrt(np.square(scaled).mean(axis=0) + 1e-20)).astype("f")
    draws = min(-(-_SURROGATES // len(white)), 8)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (draws, *white.shape))

    def kurtosis(blocks: Array) -> float:
        # The rim of a block, where its cosines fold, is left out.
        energy = np.square(_COSINES.T[2:-2] @ blocks @ _COSINES[:, 2:-2])
        ratio = np.square(energy).mean(axis=(-2, -1)) / (energy.mean(axis=(-2, -1)) ** 2 + 1e-30)
        return float(np.clip(ratio, 1, 8).mean())

    return kurtosis(white) / kurtosis(white * signs) - 1


@dataclass(frozen=True, eq=False)
class Levels:
    """One channel's usable blocks, (blocks, SIDE, SIDE) `cosines`, sorted into bins by `level`."""

    cosines: Array
    level: Array

    @cached_property
    def energies(self) -> Array:
        return ring_energies(self.cosines)

    @cached_property
    def bins(self) -> list[Array]:
        """Smaller towards the bright end, where the levels lie far apart."""
        order = np.argsort(self.level, kind="stable")
        count = min(max(len(order) // 120, 1), _MOST_LEVELS)
        above = len(order) * np.linspace(1, 0, count + 1)[1:-1] ** 1.4
        return np.split(order, (len(order) - above).astype(int))

    @cached_property
    def _quiet(self) -> list[Array]:
        return [members[quietest(busyness(self.energies[members]))] for members in self.bins]

    @cached_property
    def table(self) -> Array:
        """(bins, rings): the energy in the quiet blocks."""
        halves = [(self.energies[q[:, 0], 1] + self.energies[q[:, 1], 0]) / 2 for q in self._quiet]
        return np.array([energy.mean(axis=0, dtype=float) for energy in halves]) + 1e-20

    @cached_property
    def centers(self) -> Array:
        return np.array([self.level[quiet].mean(dtype=float) for quiet in self._quiet])

    @cached_property
    def contrast(self) -> Array:
        """For each ring, the energy of busy blocks over that of quiet ones: near one for noise."""
        busy = [np.quantile(self.energies[b].mean(axis=1), 0.7, axis=0) for b in self.bins]
        return np.exp(np.log(np.array(busy) / self.table + 1e-20).mean(axis=0))

    @cached_property
    def ring(self) -> int:
        """The ring in which noise most outweighs texture."""
        if self.contrast[MIDDLE] < _PURE:
            return MIDDLE  # It is the nearest to the frequencies at which noise does most harm.
        # A ring with little of the noise may hold a different kind of it, such as rounding.
        strong = np.median(self.table / self.table[:, [MIDDLE]], axis=0) > 0.03
        return MIDDLE + int(np.where(strong, self.contrast, np.inf)[MIDDLE:FINEST].argmin())

    @cached_property
    def kurtoses(self) -> Array:
        quiet = [m[quietest(busyness(self.energies[m]).sum(axis=1))] for m in self.bins]
        return np.array([excess_kurtosis(self.cosines[members]) for members in quiet])

    @cached_property
    def plain(self) -> Array:
        """The bins that have a quiet area. Some levels are found only on edges."""
        ratio = self.table[:, LOW : MIDDLE + 1].prod(axis=1) ** 0.5 / self.table[:, self.ring]
        return ratio <= _TEXTURED * np.quantile(ratio, 0.25)

    @cached_property
    def line(self) -> tuple[float, float] | None:
        """The intercept and slope of the energy in `ring` against the level, if it rises."""
        # Every block of a small bright object has an edge in it. Its noise is still known by
        # having the spectrum of the other levels', and far more of it.
        energy = self.table[:, self.ring]
        shape = self.table[:, MIDDLE:] / energy[:, None]
        alike = (np.abs(np.log(shape / np.median(shape[self.plain], axis=0))) < _ALIKE).all(axis=1)
        kept = self.plain | (alike & (energy > 2 * energy[self.plain].min()))
        centers, energy = self.centers[kept], energy[kept]
        line = rising_line(centers, energy, np.full(len(energy), 0.08))
        if line is None:
            return None
        # Photons raise every ring, and the texture of bright parts mostly the lower ones.
        rises = self.table[kept][-1] / self.table[kept][0]
        if rises[MIDDLE:FINEST].min() < max(rises[self.ring] ** 0.5, 1.2):
            return None
        # A camera's tone curve makes the noise rise and then fall, which no line describes.
        misfit = np.abs(np.log(np.maximum(line[0] + line[1] * centers, 1e-20) / energy))
        return line if np.sort(misfit)[-2] < 0.3 and misfit[-1] < 0.4 else None

    def expected(self, level: Array) -> Array:
        """The noise's energy in `ring` at these levels."""
        if self.line is not None:
            least = self.table[:, self.ring].min() / 2
            return np.maximum(self.line[0] + self.line[1] * level, least)
        gaussian = self.kurtoses <= max(0.1, self.kurtoses[self.plain].min())
        kept = self.plain & gaussian
        rise = self.table[:, LOW] / self.table[:, MIDDLE]
        kept &= rise <= _TEXTURED**2 * rise[kept].min()
        return np.interp(level, self.centers[kept], self.table[kept, self.ring])

    def kurtosis(self) -> float:
        """The `excess_kurtosis` of the quiet blocks, leaving out the level where it is highest."""
        return float(np.sort(self.kurtoses)[: len(self.bins) * 5 // 6 + 1].mean())
