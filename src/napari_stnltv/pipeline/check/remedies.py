"""The check as a stage: look, correct the noise and look again, and else fall back."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.check.crops import telling_crops
from napari_stnltv.pipeline.check.faults import Fault, Kind, find_fault
from napari_stnltv.pipeline.methods.denoising.smoothing import Smoothing
from napari_stnltv.pipeline.methods.route import Route, Study
from napari_stnltv.pipeline.methods.routes import choose_route
from napari_stnltv.pipeline.noise.calibration import plain_samples
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.shape import with_shape
from napari_stnltv.pipeline.request.progress import Steps, within

# With less of the whole image's grain white than this, what is left in a place may be texture.
_WHITE_ENOUGH = 0.7
# On the variance, from one try to the next. Larger steps reach further, and overshoot more.
_STEP = 1.6
_TRIES = 3


class Outcome(NamedTuple):
    """`route` was learned from `study`. `fault` is one that no remedy removed."""

    study: Study
    route: Route
    checked: bool = False
    fault: Fault | None = None


def check(study: Study, route: Route) -> Steps[Outcome]:
    """Results under an operator cannot be set beside their data. Their route may check itself."""
    settings = study.settings
    own_choice = settings.eta is None and settings.weight is None and settings.value_range is None
    comparable = study.operator is None and settings.spectra is None and study.samples[0].ndim > 2
    if not (own_choice and comparable and study.channels.active.any()):
        return Outcome(study, route, route.unexplained is not None)
    crops, white = telling_crops(study)
    stated = settings.noise is not None
    fault = yield from within(find_fault(route, crops, study.channels, white, stated), 0, 0.4)
    if fault is None or stated:
        return Outcome(study, route, bool(crops), fault)
    may_be_texture = fault.step > 2 or white[fault.channels].max() < _WHITE_ENOUGH
    if fault.kind == Kind.GRAIN_LEFT and may_be_texture:
        return Outcome(study, route, True, fault)

    shares = np.linspace(0.4, 1, 2 * _TRIES + 1).tolist()
    for index, channels in enumerate(_corrections(study, fault)):
        start, middle, stop = shares[2 * index : 2 * index + 3]
        again = replace(study, channels=channels)
        other = yield from within(choose_route(again), start, middle)
        # Crops that the correction was made for would pass too easily by themselves.
        steps = find_fault(other, crops + telling_crops(again)[0], channels, white, stated)
        if (yield from within(steps, middle, stop)) is None:
            return Outcome(again, other, True)
    if fault.kind == Kind.GRAIN_LEFT and Smoothing.admits(study.job):
        safe = yield from within(Smoothing.learn(study), 1, 1)
        if (safe.errors(fault.crop.data) < fault.error)[fault.channels].all():
            route = safe
    return Outcome(study, route, True, fault)


def _corrections(study: Study, fault: Fault) -> Iterator[Channels]:
    """From the mildest on."""
    channels, tries = study.channels, _TRIES
    if fault.kind == Kind.GRAIN_LEFT and not channels.uneven.any():
        samples = plain_samples(study.samples, channels)
        channels, tries = with_shape(channels, samples, fault.channels), tries - 1
        yield channels
    step: Array = np.where(fault.channels, _STEP if fault.kind == Kind.GRAIN_LEFT else 1 / _STEP, 1)
    for count in range(1, tries + 1):
        yield channels.averaged(step**-count)
