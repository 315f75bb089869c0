"""Learning the basis and the strength of an `Inverter` on samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import first_guess
from napari_stnltv.pipeline.methods.corrections import saturated
from napari_stnltv.pipeline.methods.inverse.basis import Basis
from napari_stnltv.pipeline.methods.inverse.inverter import Inverter
from napari_stnltv.pipeline.methods.strength import LEARNING_PIXELS, TRIAL_PIXELS, choose_weight
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.factors import Factors
from napari_stnltv.pipeline.noise.field import local_variance
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched, within
from napari_stnltv.pipeline.request.sampling import local_coverage

# Each new basis fits the image better, until its weak directions start to starve.
_ROUNDS = 3
# Enough for the directions of the gradients; more would only cost time.
_ITERATIONS = 15


def calibrate_inverter(
    samples: list[Array],
    channels: Channels,
    operator: Operator | None,
    spacing: tuple[float, ...],
    factors: Factors | None,
    floor: Array,
    crop: Callable[[list[Array], int], list[Array]],
) -> Steps[tuple[Inverter, float]]:
    """The basis from an interpolation and again from solutions with it, and then the strength.

    Also returns the risk at that strength. `crop` cuts samples down to about a number of pixels.
    """
    samples = crop(samples, LEARNING_PIXELS)
    images, noise = [first_guess(operator, sample) for sample in samples], channels.typical_sigma
    if len(noise) != len(floor):
        noise = np.full(len(floor), np.median(noise))
    if factors is None:
        # Noise that passed for gradients would weaken the prior that is to remove it.
        images = [ndimage.uniform_filter(image, 3, axes=(-3, -2)) for image in images]
    basis = Basis.learn(images, noise, factors)
    coverage = local_coverage(samples) * samples[0].size / images[0].size
    model = Inverter(
        channels, operator, spacing, factors, floor.astype(np.float32), basis, coverage
    )

    for index in range(_ROUNDS if factors is None else 0):
        for number, sample in enumerate(samples):
            start = model.basis.coefficients(images[number])
            steps = Watched(model.convex("ST-TV", sample, start, _ITERATIONS))
            for report in steps:
                done = (index + (number + report.fraction) / len(samples)) / _ROUNDS
                yield Progress("Learning the channels", 0.3 * done)
            images[number] = model.basis.image(steps.value)
        model = replace(model, basis=Basis.learn(images, noise, None))

    usable = [np.where(saturated(sample, channels, operator), np.nan, sample) for sample in samples]
    trials = [(sample, partial(_trial, model)) for sample in crop(usable, TRIAL_PIXELS)]
    search = choose_weight(trials, partial(local_variance, channels=channels), first=1.0)
    regularization, risk = yield from within(search, 0.3, 1)
    return replace(model, regularization=regularization), risk


def _trial(model: Inverter, data: Array, regularization: float) -> Steps[Array]:
    """The route without ST-NLTV, which is its dearest stage."""
    model = replace(model, regularization=regularization)
    c = yield from model.convex("ST-TV", data, model.start(data))
    return model.fitted((yield from model.alternate(data, c)))
