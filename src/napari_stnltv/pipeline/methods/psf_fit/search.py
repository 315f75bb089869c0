"""The search for the aberration: quasi-Newton steps that go by the gradient alone.

The deviance is no guide to the last steps, since it has the bias that the gradient is rid of.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.aberration import (
    ASTIGMATISM,
    Aberration,
    as_terms,
    from_terms,
)
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.optics.pupil import RIM_POWER, Pupil, main_pupil
from napari_stnltv.pipeline.methods.psf_fit.trial import Reading, Trial
from napari_stnltv.pipeline.request.progress import Steps, within

# More steps part depth from spherical aberration better, and each takes a deconvolution.
_MOST_STEPS = 13
# The bias changes slowly with the aberration, and is found anew at these steps.
_REHEARSALS = (0, 3, 7)
# Steps are measured in radians of the wavefront, as a root mean square. Two short ones end it.
_FIRST_STEP, _LONGEST_STEP, _SHORT_STEP = 0.25, 0.4, 0.03
# A step tells the curvature only if the slope along it changed by this share.
_CURVED = 0.05
# For their size, astigmatism shows this much less than coma, and the amplitude this much more.
_ASTIGMATISM, _AMPLITUDE = 0.4, 12.0
# What keeps apart the terms that are nearly alike: depth from spherical aberration, and
# polarisation from the rim. Less takes longer steps between them.
_APART = (0.003, 0.03)
# A step of one is no more than this depth in µm, which a low aperture hardly shows.
_DEEPEST_STEP = 100.0
# The least and the most of each term.
_LOW, _HIGH = np.array([*5 * [(-0.9, 0.9)], (-500, 500), (-3, 0), (0, 1)]).T
# Indices of water, of tissue and of common mountants.
_MEDIA = (1.333, 1.38, 1.406, 1.456, 1.47, 1.56)


class Found(NamedTuple):
    """`gain` is how far the deviance of a sample fell, by the gradients along the way.

    `ratio` is the last deviance that was measured, over the first.
    """

    aberration: Aberration
    gain: float
    ratio: float


def search(trial: Trial, optics: Optics) -> Steps[Found]:
    """From the ideal pupil on, for the optics of one channel."""
    start = Aberration(index=_medium(optics))
    terms, basis = as_terms(start), _basis(main_pupil(replace(optics, aberration=start)))
    readings: list[Reading] = []
    steps: list[Array] = []
    pairs: list[tuple[Array, Array]] = []
    gain = 0.0
    for number in range(_MOST_STEPS):
        run = trial.run(from_terms(terms, start.index), number in _REHEARSALS)
        now = yield from within(run, number / _MOST_STEPS, (number + 1) / _MOST_STEPS)
        gradient = basis.T @ (now.gradient - now.bias)
        if readings:
            change = basis.T @ (now.gradient - readings[-1].gradient)
            gain -= float((gradient - change / 2) @ steps[-1])
            if change @ steps[-1] > _CURVED * abs((gradient - change) @ steps[-1]):
                pairs.append((steps[-1], change))
        readings.append(now)
        steps.append(_step(gradient, _inverse_curvature(pairs, gradient), terms, basis))
        terms = np.clip(terms + basis @ steps[-1], _LOW, _HIGH)
        if np.linalg.norm(steps[-2:], axis=1).max() < _SHORT_STEP:
            break
    ratio = readings[-1].deviance / max(readings[0].deviance, 1e-12)
    return Found(from_terms(terms, start.index), gain, ratio)


def _step(gradient: Array, inverse: Array, terms: Array, basis: Array) -> Array:
    """The least of the quadratic model within the longest step.

    Damping turns a long step towards the gradient. Merely cut short, it would be spent on the
    directions of which least is known.
    """
    curvature, unit = np.linalg.inv(inverse), np.eye(len(gradient))
    for damping in np.r_[0, np.geomspace(1e-3, 2, 40)] * np.linalg.norm(gradient) / _LONGEST_STEP:
        step = _bounded(gradient, np.linalg.inv(curvature + damping * unit), terms, basis)
        if np.linalg.norm(step) <= _LONGEST_STEP:
            break
    return step


def _bounded(gradient: Array, inverse: Array, terms: Array, basis: Array) -> Array:
    """Newton's step, with the terms that would pass a bound held at it."""
    step = free = -inverse @ gradient
    held: dict[int, float] = {}
    for _ in terms:
        reached = terms + basis @ step
        ends = dict(enumerate(np.clip(reached, _LOW, _HIGH).tolist()))
        passing = [term for term in ends if term not in held and ends[term] != reached[term]]
        if not passing:
            break
        held[passing[0]] = ends[passing[0]]
        rows = basis[[*held]]
        excess = terms[[*held]] + rows @ free - [*held.values()]
        step = free - inverse @ rows.T @ np.linalg.solve(rows @ inverse @ rows.T, excess)
    return step


def _inverse_curvature(pairs: list[tuple[Array, Array]], gradient: Array) -> Array:
    """By the BFGS formula, from steps and the changes of the gradient over them."""
    unit = np.eye(len(gradient))
    if not pairs:
        return unit * _FIRST_STEP / max(float(np.linalg.norm(gradient)), 1e-12)
    inverse = unit * np.median([step @ step / (step @ change) for step, change in pairs[-3:]])
    for step, change in pairs:
        across = unit - np.outer(step, change) / (step @ change)
        inverse = across @ inverse @ across.T + np.outer(step, step) / (step @ change)
    return inverse


def _medium(optics: Optics) -> float:
    """The likeliest index that passes the whole aperture, and is not the immersion's."""
    pupil = main_pupil(optics)
    media = (n for n in (pupil.index, *_MEDIA) if n > pupil.na + 0.01)
    return next((n for n in media if abs(n - pupil.immersion) > 0.03), 2.0)


def _basis(pupil: Pupil) -> Array:
    """Combinations of the terms, as columns, that change the pupil about equally and apart."""
    y, x = pupil.rays()
    phases = pupil.terms(y, x) * pupil.wavenumber
    phases[ASTIGMATISM] *= math.sqrt(_ASTIGMATISM)
    sines = np.hypot(y, x)
    powers = np.square(pupil.amplitudes(sines))
    amplitudes = [(sines / pupil.na) ** RIM_POWER, powers[1:].sum(axis=0) / powers.sum(axis=0) / 2]
    metric = np.zeros((8, 8))
    metric[:6, :6], metric[6:, 6:] = np.cov(phases), _AMPLITUDE * np.cov(amplitudes)
    metric[5, 5] += max(_APART[0] * metric[5, 5], _DEEPEST_STEP**-2)
    metric[7, 7] += _APART[1]
    scales = np.sqrt(np.diag(metric))
    sizes, ways = np.linalg.eigh(metric / scales / scales[:, None])
    return ways / np.sqrt(sizes) / scales[:, None]
