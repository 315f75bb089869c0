"""Projections onto the simple sets; those that need spectra are in `kernels`."""

import math
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array


def project_half_space(heights: Array, normal: Array, bound: float) -> Array:
    """The projection onto {ζ : Σ normal · ζ ≤ bound}; `normal` is broadcast against ζ."""
    excess = float((heights * normal).sum(dtype=float)) - bound
    if excess <= 0:
        return heights
    squared_norm = float(np.square(normal).sum(dtype=float)) * heights.size / normal.size
    return heights - (excess / squared_norm) * normal


def project_simplex(x: Array, low: float = 0.0) -> Array:
    """The projection of each pixel onto {v : v ≥ low, Σ v = 1}."""
    count = x.shape[-1]
    if low == -math.inf:
        return x + (1 - x.sum(axis=-1, keepdims=True)) / count
    sums = np.cumsum(np.sort(x - low, axis=-1)[..., ::-1], axis=-1) - (1 - low * count)
    level = (sums / np.arange(1, count + 1, dtype=x.dtype)).max(axis=-1, keepdims=True)
    return np.maximum(x - level, low)


@dataclass(frozen=True)
class Domain:
    """The set C: a box, in which each pixel's channels may also have to sum to one."""

    low: float = -math.inf
    high: float = math.inf
    sum_to_one: bool = False

    def project(self, x: Array) -> None:
        """Project in place."""
        if self.sum_to_one:
            x[...] = project_simplex(x, self.low)
        elif self.bounded:
            np.clip(x, self.low, self.high, out=x)

    @property
    def bounded(self) -> bool:
        return self.sum_to_one or self.low > -math.inf or self.high < math.inf
