"""Projections of spectra.

Every regulariser is the sum, or the sum of row maxima, of a small table of magnitudes for each
pixel: its spectrum. These are singular values, Euclidean norms or absolute values, and every
projection only changes them. The functions give the polar part s − P(s), which solvers need.
"""

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import helper, inline, kernel
from napari_stnltv.core.kernels.lanes import (
    Lanes,
    as_lanes,
    full,
    if_greater,
    keep_rolled,
    maximum,
    minimum,
    total,
)


@helper
def _level(values: Lanes, offset: Lanes, extra: float) -> tuple[Lanes, Lanes]:
    """The t with Σ (values − t)₊ = extra·t − offset, and the number of values above it.

    t is the largest of (sum of the k largest + offset) / (k + extra); each value tries the set
    of those at least as large, so nothing is sorted.
    """
    level, above = full(values, -1e36), full(values, 1.0)
    for i in range(len(values)):
        count, mass = full(values, 0.0), offset
        for j in range(len(values)):
            count = count + if_greater(values[i], values[j], 0.0, 1.0)
            mass = mass + if_greater(values[i], values[j], 0.0, values[j])
        candidate = mass / (count + extra)
        above = if_greater(candidate, level, count, above)
        level = maximum(candidate, level)
    return level, above


@inline
def clip(spectrum: Lanes, radius: Lanes, by_maximum: bool, out: Lanes) -> None:
    """Project `spectrum` (G, K) onto the dual norm's ball of `radius`, row by row."""
    keep_rolled()
    for g in range(len(spectrum)):
        if by_maximum:
            level = maximum(_level(spectrum[g], 0.0 - radius, 0.0)[0], 0.0)
            for k in range(spectrum.shape[1]):
                out[g, k] = maximum(spectrum[g, k] - level, 0.0)
        else:
            for k in range(spectrum.shape[1]):
                out[g, k] = minimum(spectrum[g, k], radius)


@helper
def _rank(values: Lanes, k: int) -> Lanes:
    """How many of `values` come before values[k] in decreasing order."""
    rank = full(values, 0.0)
    for j in range(len(values)):
        if j < k:
            rank = rank + if_greater(values[k], values[j], 0.0, 1.0)
        else:
            rank = rank + if_greater(values[j], values[k], 1.0, 0.0)
    return rank


@helper
def leave_epigraph(
    spectrum: Lanes, heights: Lanes, by_maximum: bool, ranked: bool, out: Lanes
) -> None:
    """Subtract from (spectrum, heights) its projection onto the epigraph.

    `spectrum` and `out` are (G, K). `heights` is (G, 1) for a maximum, and otherwise (G, K);
    if `ranked`, its m-th entry belongs to the m-th largest value.
    """
    keep_rolled()
    size = spectrum.shape[1]
    for g in range(len(spectrum)):
        values, height = spectrum[g], heights[g]
        if by_maximum:
            level = maximum(maximum(_level(values, height[0], 1.0)[0], height[0]), 0.0)
            for k in range(size):
                out[g, k] = maximum(values[k] - level, 0.0)
            height[0] = height[0] - level
            continue
        for k in range(size):
            rank = _rank(values, k) if ranked else full(values, k)
            first, last = (0, size) if ranked else (k, k + 1)
            own = height[first]
            for m in range(first, last):
                own = if_greater(rank, m - 0.5, height[m], own)
            level = maximum(maximum((values[k] + own) * 0.5, own), 0.0)
            out[g, k] = maximum(values[k] - level, 0.0)
            for m in range(first, last):
                distance = (rank - m) * (rank - m)
                height[m] = height[m] - if_greater(distance, 0.5, 0.0, level)


@kernel
def excess(spectra: Array, taus: Array, threshold: float, by_maximum: bool) -> tuple[float, float]:
    """The regulariser of what `clip` would remove at `threshold`, and minus its derivative.

    `spectra` is (blocks, G, K, WIDTH) and `taus` (blocks, WIDTH).
    """
    spectrum, tau = as_lanes(spectra), as_lanes(taus)
    value = slope = 0.0
    for block in range(len(spectrum)):
        radius = tau[block] * threshold
        mass = count = full(tau, 0.0)
        for g in range(spectrum.shape[1]):
            if by_maximum:
                level, above = _level(spectrum[block, g], 0.0 - radius, 0.0)
                mass = mass + maximum(level, 0.0)
                count = count + if_greater(level, 0.0, 1.0 / above, 0.0)
            else:
                for k in range(spectrum.shape[2]):
                    over = spectrum[block, g, k] - radius
                    mass = mass + maximum(over, 0.0)
                    count = count + if_greater(over, 0.0, 1.0, 0.0)
        value += total(mass * tau[block])
        slope += total(count * tau[block] * tau[block])
    return value, slope
