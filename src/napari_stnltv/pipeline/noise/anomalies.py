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
# Where all of a band's misfit is this many times its noise, the excess is kept everywhere.
_COMMON = 1.5
_NEARLY_COMPLETE = 0.85
# A rare spectrum is kept only in the stretches of so many bands where its energy is above the
# noise's. Lower limits keep fainter parts of it, and leave specks in the noisy bands.
_BAND_STRETCH = 9
_EMPTY = 2.0
_OCCUPIED = 3.2
_CONTRAST_ALLOWANCE = 4.0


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
) -> tuple[Array | None, Array]:
    """The part of `data` to set aside and add back to the result, or None if there is none.

    Also returns, as (..., 1), the pixels whose whole spectrum is rare. `residual` gives what the
    subspace leaves of an array, which for noise has variance 1 − `leverage` in each band. Only
    what noise could not have made is taken.
    """
    counted = measured.astype(np.float32) if not measured.all() else np.ones_like(data[..., :1])
    free = np.maximum(1 - leverage, 0.1).astype(np.float32)
    found, rest, rare = None, residual(data), np.zeros(data[..., :1].shape, bool)

    def set_aside(part: Array) -> None:
        nonlocal found, rest
        found = part if found is None else found + part
        rest = residual(data - found)

    # Real cubes never fit their model exactly. What is rare stands out from the usual misfit.
    # With many gaps the model is too small for the scene, and its usual misfit is worth keeping.
    complete = measured.mean() > _NEARLY_COMPLETE
    usual = _usual(rest / np.sqrt(free), counted > 0)
    share = 1 - _COMMON**2 / np.maximum(usual, _COMMON) ** 2
    common = rest * share if share.any() else None
    spread = np.square(_usual(data - rest, counted > 0))
    contrast = _CONTRAST_ALLOWANCE * spread / np.median(spread)
    for width in _WIDTHS:
        present = _box(counted, width)
        counts, sums = np.maximum(present, 1), _box(rest, width)
        size = _usual(sums / np.sqrt(counts * free), present > 0) if complete else np.float32(1)
        # One band at a time first: then nothing, not even noise, reaches the other bands.
        for _ in range(2):
            score = np.abs(sums) / np.sqrt(counts * free) / size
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
        energies = np.square(sums / size) / counts
        energy = energies.sum(axis=-1, keepdims=True) / freedom
        # A tenth is allowed for errors in the noise level.
        score = (np.cbrt(energy / 1.1) - 1) * np.sqrt(4.5 * freedom) + np.sqrt(2 / (9 * freedom))
        if score.max() > _SURE:
            peaks = _peaks(score, width)
            content = _content(rest, sums / counts, measured, peaks, width)
            # Over a wide area it is no rare object, and is not worth all of its noise.
            wide = _box((score > _SURE).astype(np.float32), 4 * width + 1) > 5 * width**2
            wide &= energy < _PLAIN * counts.mean(axis=-1, keepdims=True)
            damped = sums / counts * (score > _SURE) * (1 - 1 / np.maximum(energy, 1))
            part = np.where(wide, damped, content).astype(np.float32)
            touched = part.any(axis=-1)
            nearby = ndimage.maximum_filter(energies / free, 3, axes=(-3, -2)) / 2
            part[touched] *= _in_use(np.maximum(energies / free, nearby)[touched], contrast)
            rare |= ~wide & (_box(peaks.astype(np.float32), 3) > 0) & (width == _WIDTHS[0])
            set_aside(part)
    if common is not None:
        common = common if found is None else np.where(found == 0, common, found)
        return common, rare
    return found, rare


def _usual(scores: Array, known: Array) -> Array:
    """For each band, the size of most of its scores, and at least one."""
    step = max(scores[..., 0].size // 2048, 1) | 1
    table, seen = (a.reshape(-1, a.shape[-1])[::step] for a in (scores, known))
    ordered = np.sort(np.ascontiguousarray(np.where(seen, np.abs(table), np.inf).T))
    middle = ordered[np.arange(len(ordered)), seen.sum(axis=0) // 2]
    return np.maximum(1.4826 * np.nan_to_num(middle, posinf=0), 1).astype(np.float32)


def _in_use(energies: Array, contrast: Array) -> Array:
    """From zero in the stretches of a spectrum that hold only noise, to one."""
    around = ndimage.uniform_filter1d(energies, _BAND_STRETCH, axis=-1)
    # Where the scene itself hardly rises above the noise, neither does a rare part of it.
    expected = 1 + np.maximum(energies.mean(axis=-1, keepdims=True) - 1, 0) * contrast
    around = np.minimum(around, expected)
    return np.clip((around - _EMPTY) / (_OCCUPIED - _EMPTY), 0, 1)


def _content(rest: Array, means: Array, measured: Array, peaks: Array, width: int) -> Array:
    """Around sharp peaks the samples themselves, and around broad ones their local mean."""
    support = _box(peaks.astype(np.float32), 3) > 0
    return support * (np.where(measured, rest, means) if width == 3 else means)
