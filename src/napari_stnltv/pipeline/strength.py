"""The weight of a regulariser, chosen without the clean image."""

import math
from collections.abc import Callable

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.progress import Progress, Steps

Solver = Callable[[Array, float], tuple[Array, Array]]

_HELD_OUT, _PROBE = 0.15, 0.3
_MOST_TRIALS = 9


def _random_like(data: Array) -> Array:
    """Uniform numbers that follow a channel wherever it stands among the others."""
    table = np.nan_to_num(data.reshape(-1, data.shape[-1])).astype(float)
    fingerprint = np.abs(np.diff(table, axis=0)).mean(axis=0) / (table.std(axis=0) + 1e-300)
    ranks = np.argsort(np.argsort(fingerprint)) if len(table) > 1 else slice(None)
    return np.ascontiguousarray(np.random.default_rng(0).random(data.shape)[..., ranks])


def _held_out_risk(data: Array, solve: Solver, weight: float, precision: Array, power: int) -> float:
    """The error on samples that the solver was not shown."""
    hidden = (_random_like(data) < _HELD_OUT) & ~np.isnan(data)
    if hidden.sum() == (~np.isnan(data)).sum():
        return 0.0
    fitted = solve(np.where(hidden, np.nan, data), weight)[1]
    return float((np.abs((fitted - data) * np.sqrt(precision))[hidden] ** power).sum(dtype=float))


def _stein_risk(data: Array, solve: Solver, weight: float, precision: Array) -> float:
    """Stein's unbiased estimate of the error on the measurements, with one random probe."""
    signs = np.where(_random_like(data) < 0.5, -1, 1).astype(data.dtype)
    fitted = solve(data, weight)[1]
    moved = solve(data + _PROBE * signs / np.sqrt(precision), weight)[1] - fitted
    terms = precision * np.square(fitted - data) + 2 / _PROBE * signs * np.sqrt(precision) * moved
    return float(np.nansum(terms, dtype=float))


def choose_weight(
    samples: list[Array],
    solvers: list[Solver],
    precision: Callable[[Array], Array],
    first: float,
    fidelity: str,
) -> Steps[tuple[float, list[Array]]]:
    """The weight of least risk, and the samples restored with it.

    Stein's estimate sees only the measured samples and needs Gaussian noise. Where either would
    mislead, samples are held out instead. The search doubles or halves until it has passed the
    lowest risk, and then takes the vertex of a parabola.
    """
    complete = np.mean([np.mean(~np.isnan(sample)) for sample in samples]) > 0.7
    stein = complete and fidelity == "l2" and samples[0].ndim > 2
    risks: dict[int, float] = {}
    best = 0
    while pending := [k for k in (best, best - 1, best + 1) if k not in risks]:
        if len(risks) == _MOST_TRIALS:
            break
        total = 0.0
        for sample, solve in zip(samples, solvers, strict=True):
            trial = sample, solve, first * 2.0 ** pending[0], precision(sample)
            total += _stein_risk(*trial) if stein else _held_out_risk(*trial, 1 if fidelity == "l1" else 2)
            yield Progress("Choosing the strength", len(risks) / _MOST_TRIALS)
        risks[pending[0]] = total
        best = min(risks, key=risks.__getitem__)
    below, here, above = (risks.get(best + k, math.nan) for k in (-1, 0, 1))
    bend = below - 2 * here + above
    weight = first * 2.0 ** (best + ((below - above) / (2 * bend) if bend > 0 else 0))
    return weight, [solve(sample, weight)[0] for sample, solve in zip(samples, solvers, strict=True)]
