"""The one threshold on all spectra that projects a field onto a ball: found, or forecast."""

import math
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.spectra import excess

# One block in this many crosses memory twice. A prime, so that they seldom line up in columns.
SAMPLE_EVERY = 37
# Fewer blocks forecast badly, and a field so small stays in the cache between two passes.
_LEAST_SAMPLE = 16
# Over the iteration squared, the relative error that a forecast may have. More saves passes and
# may cost iterations.
_MARGIN = 2.0
# With so many beyond the margin at most, the errors have a finite sum, as convergence needs.
_MOST_MISSES = 4


@dataclass(frozen=True)
class Spectra:
    """`values` (blocks, G, K, WIDTH), with their pixels' weights `taus` (blocks, WIDTH)."""

    values: Array
    taus: Array
    by_maximum: bool

    def sample(self) -> "Spectra":
        some = slice(None, None, SAMPLE_EVERY)
        return Spectra(self.values[some].copy(), self.taus[some].copy(), self.by_maximum)

    def excess(self, threshold: float) -> tuple[float, float]:
        """The regulariser of what lies above `threshold`, and minus its derivative."""
        parts = pool.run(
            lambda part: excess(self.values[part], self.taus[part], threshold, self.by_maximum),
            pool.pieces(len(self.values), self.values[0].size // 4),
        )
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def threshold(self, bound: float, start: float) -> float:
        """Where the excess is `bound`, by Newton's method; it is convex and piecewise linear."""
        threshold, precision = start, math.sqrt(np.finfo(self.values.dtype).eps)
        for attempt in range(100):
            value, slope = self.excess(threshold)
            if slope == 0 and (attempt > 0 or threshold == 0):
                break
            last = threshold
            threshold = max(last + (value - bound) / slope, 0.0) if slope else 0.0
            if abs(threshold - last) <= precision * threshold:
                break
        return threshold


class Forecast:
    """The threshold at which a sample of the blocks keeps its last share of the bound.

    Once the field rests, that is the exact threshold. The last threshold itself would not do:
    under over-relaxation, one that lags by an iteration swings ever wider.
    """

    def __init__(self, blocks: int) -> None:
        self.share = 1 / SAMPLE_EVERY
        self.trusted = False
        self.worthwhile = blocks >= _LEAST_SAMPLE * SAMPLE_EVERY
        self._made = self._misses = 0

    def review(
        self, whole: Spectra, sample: Spectra, bound: float, forecast: float, applied: float
    ) -> None:
        """Learn from all the spectra. `applied` is `forecast` if trusted, and otherwise exact."""
        reached, slope = whole.excess(forecast)
        kept = sample.excess(applied)[0]
        # Inside the ball, or with nothing above the threshold, the sample has no share to keep.
        telling = applied > 0 and kept > 0
        self.share = kept / (reached if self.trusted else bound) if telling else 1 / SAMPLE_EVERY
        self._made += 1
        near = abs(reached - bound) < (bound + slope * forecast) * _MARGIN / self._made**2
        self._misses += self.trusted and not near
        self.trusted = telling and near
        self.worthwhile = self._misses < _MOST_MISSES
