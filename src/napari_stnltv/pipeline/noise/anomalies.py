"""What a subspace cannot hold: a structure in one band, or a spectrum found nowhere else."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# Noise alone passes this many standard deviations about once in a hundred million samples.
_SURE = 5.7
_WIDTHS = (3, 9)
# Above this energy in a sample, in noise variances, taking it whole does more good than harm.
_PLAIN = 2


def _box(values: Array, width: int) -> Array:
    """Sums over squares in Y and X."""
    for axis in (-3, -2):
        lines = np.moveaxis(values, axis, 0)
        total = lines.copy(order="K")
        for shift in range(1, width // 2 + 1):
            total[shift:] += lines[:-shift]
            total[:-shift] += lines[shift:]
        values = np.moveaxis(total, 0, axis)
    return values


def _peaks(score: Array, width: int) -> Array:
    """Where `score` is sure, and not merely the flank or the echo of a far higher one."""
    best = ndimage.maximum_filter(score.max(axis=-1, keepdims=True), width, axes=(-3, -2))
    return score > np.maximum(_SURE, 0.6 * best)


def find_anomalies(
    data: Array, measured: Array, residual: Callable[[Array], Array], leverage: Array, rank: int
) -> Array | None:
    """The part of `data` to set aside and add back to the result; None if there is none.

    `residual` gives what the subspace leaves of an array, which for noise has variance
    1 − `leverage` in each band. Only what noise could not have made is taken.
    """
    counted = measured.astype(np.float32) if not measured.all() else np.ones_like(data[..., :1])
    free = np.maximum(1 - leverage, 0.1).astype(np.float32)
    found, rest = None, residual(data)

    def set_aside(part: Array) -> None:
        nonlocal found, rest
        found = part if found is None else found + part
        rest = residual(data - found)

    for width in _WIDTHS:
        present = _box(counted, width)
        counts, sums = np.maximum(present, 1), _box(rest, width)
        # One band at a time first: then nothing, not even noise, reaches the other bands.
        for _ in range(2):
            score = np.abs(sums) / np.sqrt(counts * free)
            if score.max() <= _SURE:
                break
            peaks = _peaks(score, width)
            peaks &= peaks.sum(axis=-1, keepdims=True) <= 3
            if not peaks.any():
                break
            set_aside(_content(rest, sums / counts, measured, peaks, width) / free)
            sums = _box(rest, width)
        # Then whole spectra, by the cube root of a chi-squared, which is nearly normal.
        bands = np.broadcast_to(present > 0, data.shape).sum(axis=-1, keepdims=True)
        freedom = np.maximum(bands - rank, 1)
        energy = (np.square(sums) / counts).sum(axis=-1, keepdims=True) / freedom
        # A tenth is allowed for errors in the noise level.
        score = (np.cbrt(energy / 1.1) - 1) * np.sqrt(4.5 * freedom) + np.sqrt(2 / (9 * freedom))
        if score.max() > _SURE:
            content = _content(rest, sums / counts, measured, _peaks(score, width), width)
            # Over a wide area it is no rare object, and is not worth all of its noise.
            wide = _box((score > _SURE).astype(np.float32), 4 * width + 1) > 5 * width**2
            damped = sums / counts * (score > _SURE) * (1 - 1 / np.maximum(energy, 1))
            set_aside(
                np.where(
                    wide & (energy < _PLAIN * counts.mean(axis=-1, keepdims=True)), damped, content
                ).astype(np.float32)
            )
    return found


def _content(rest: Array, means: Array, measured: Array, peaks: Array, width: int) -> Array:
    """Around sharp peaks the samples themselves, and around broad ones their local mean."""
    support = _box(peaks.astype(np.float32), 3) > 0
    return support * (np.where(measured, rest, means) if width == 3 else means)
