"""The weight of a regulariser, chosen without the clean image."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.spectra import colored
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched
from napari_stnltv.pipeline.request.sampling import local_coverage

Trial = Callable[[Array, float], Steps[Array]]
"""Restores data with a weight, and returns the measurements that the result would give."""

# Every route learns and is tried on the same crops, so that their risks can be compared.
LEARNING_PIXELS = 36_000
TRIAL_PIXELS = 16_000
# Hiding more samples steadies the risk, and makes the trial less like the real run.
_HELD_OUT = 0.12
# In standard deviations. A larger probe steadies the risk, and biases it.
_PROBE = 0.3
_MOST_TRIALS = 8


def _random_like(data: Array) -> Array:
    """Uniform numbers that follow a channel wherever it stands among the others."""
    table = np.nan_to_num(data.reshape(-1, data.shape[-1])).astype(float)
    fingerprint = np.abs(np.diff(table, axis=0)).sum(axis=0) / (table.std(axis=0) + 1e-300)
    ranks = np.argsort(np.argsort(fingerprint))
    return np.ascontiguousarray(np.random.default_rng(0).random(data.shape)[..., ranks])


def held_out_risk(
    data: Array, trial: Trial, weight: float, variance: Array, power: int = 2
) -> Steps[float]:
    """The error on samples that the restoration was not shown."""
    measured = ~np.isnan(data)
    hidden = (_random_like(data) < _HELD_OUT) & measured
    if hidden.sum() == measured.sum():
        return 0.0
    fitted = yield from trial(np.where(hidden, np.nan, data), weight)
    return float((np.abs((fitted - data) / np.sqrt(variance))[hidden] ** power).sum(dtype=float))


def stein_risk(
    data: Array, trial: Trial, weight: float, variance: Array, power: Array | None = None
) -> Steps[float]:
    """Stein's unbiased estimate of the error on the measurements, with one random probe.

    `power` is the spectrum of each channel's noise, over `variance`, if it is not white.
    """
    signs, sigma = np.where(_random_like(data) < 0.5, -1, 1).astype(data.dtype), np.sqrt(variance)
    if power is not None:
        signs = colored(signs, power)
    fitted = yield from trial(data, weight)
    moved = (yield from trial(data + _PROBE * signs * sigma, weight)) - fitted
    terms = np.square((fitted - data) / sigma) + 2 / _PROBE * signs * moved / sigma
    # Within a channel an error counts in the image's units, wherever the noise is.
    typical = np.broadcast_to(variance, data.shape).reshape(-1, data.shape[-1]).mean(axis=0)
    return float(np.nansum(terms * (variance / typical), dtype=float))


def choose_weight(
    trials: Sequence[tuple[Array, Trial]],
    variance: Callable[[Array], Array],
    first: float,
    fidelity: str = "l2",
    power: Array | None = None,
) -> Steps[tuple[float, float]]:
    """The weight of least risk over samples whose noise `variance` gives, and the mean risk.

    Stein's estimate sees only the measured samples, and needs noise of a known size. Where either
    would mislead, samples are held out instead. The search doubles or halves until it has passed
    the lowest risk, and then takes the vertex of a parabola.
    """
    complete = local_coverage([data for data, _ in trials]) > 0.7 and trials[0][0].ndim > 2
    risk: Callable[[Array, Trial, float, Array], Steps[float]] = partial(stein_risk, power=power)
    if not complete or fidelity != "l2":
        risk = partial(held_out_risk, power=1 if fidelity == "l1" else 2)
    variances = [variance(data).astype(data.dtype) for data, _ in trials]
    risks: dict[int, float] = {}
    best = 0
    while pending := [k for k in (best, best + 1, best - 1) if k not in risks]:
        if len(risks) == _MOST_TRIALS:
            break
        total = 0.0
        for (data, trial), spread in zip(trials, variances, strict=True):
            for _ in (steps := Watched(risk(data, trial, first * 2.0 ** pending[0], spread))):
                yield Progress("Choosing the strength", 1 - 0.7 ** len(risks))
            total += steps.value
        risks[pending[0]] = total
        best = min(risks, key=risks.__getitem__)
    below, here, above = (risks.get(best + k, math.nan) for k in (-1, 0, 1))
    bend = below - 2 * here + above
    shift = (below - above) / (2 * bend) if bend > 0 else 0
    return first * 2.0 ** (best + shift), here / sum(data.size for data, _ in trials)
