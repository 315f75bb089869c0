"""The instrument's faults in the order in which they are undone, with the noise amid them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_stnltv.notices import warn
from napari_stnltv.pipeline.instrument.alignment import find_alignment
from napari_stnltv.pipeline.instrument.comb import find_comb
from napari_stnltv.pipeline.instrument.correction import Instrument
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.lost import Lost, find_lost
from napari_stnltv.pipeline.instrument.moves import Move
from napari_stnltv.pipeline.instrument.references import References, find_references
from napari_stnltv.pipeline.instrument.ripple.removal import find_ripple
from napari_stnltv.pipeline.instrument.spikes.removal import find_spikes
from napari_stnltv.pipeline.instrument.stripes.removal import find_stripes
from napari_stnltv.pipeline.noise.calibration import Description, Detector, describe_channels
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.survey import Survey

# Each adds what it finds to a look. Lost samples are known by their raw values.
_OF_SAMPLES = (find_lost, find_references)
_OF_PATTERNS = (find_ripple, find_stripes, find_comb, find_alignment)
# What the user asked for is also done under an operator, whose data may look like any fault.
_ASKED = (find_references, find_alignment)


def examine(job: Job, survey: Survey) -> tuple[Look, Description]:
    """The samples with every correction, and their noise."""
    imaged = survey.samples[0].ndim > 2 and job.settings.sensing is None

    def through(look: Look, finders: tuple[Callable[[Look], Look], ...]) -> Look:
        for find in finders:
            if find in _ASKED or (imaged and survey.own_operator is None):
                look = find(look)
        return look

    def without_patterns(start: Look) -> Look:
        return _with_shading_moved(through(start, _OF_PATTERNS))

    start = through(Look(job, survey.samples, survey.places), _OF_SAMPLES)
    spiked = without_patterns(start)
    noise = describe_channels(job, spiked.samples, detector_of(spiked))
    look = find_spikes(spiked, noise.channels)
    spikes = look.instrument.corrections[-1]
    # Heavy tails would not be found again once they are tamed.
    if spikes.findings and not noise.channels.tails.any() and _swayed(spiked, look, noise):
        # Until a comb is undone, it cuts the specimen's spots into what look like spikes.
        if not any(isinstance(c, Move) and c.odd for c in look.instrument.corrections):
            look = without_patterns(start.after(spikes))
            if look.instrument.corrections[-1] is not spikes:  # A pattern hides the fainter ones.
                look = look.after(spikes)
        noise = describe_channels(job, look.samples, detector_of(look))
    for doubt in look.doubts:
        warn(doubt)
    for correction in look.instrument.corrections:
        if (rest := correction.remainder()) is not None:
            look = look.after(rest)
    return look, noise


def _with_shading_moved(look: Look) -> Look:
    """And with the samples read again, if they were corrected without their surroundings."""
    corrections = list(look.instrument.corrections)
    for move in (c for c in corrections if isinstance(c, Move)):
        for index, each in enumerate(corrections):
            if isinstance(each, References):
                corrections[index] = each.ahead_of(move, look.job.data_shape[-3:-1])
    return look.read_again(Instrument(tuple(corrections)))


def detector_of(look: Look) -> Detector:
    detector = Detector(lambda frame, region: look.instrument.read(look.job, frame, region))
    for correction in look.instrument.corrections:
        if isinstance(correction, Lost):
            salted = tuple(c for c, *_ in correction.impulses)
            detector = replace(detector, salted=salted, impulse_share=correction.impulse_share)
        elif isinstance(correction, References):
            told = {n: getattr(correction, n) for n in ("black", "unit", "uneven", "saturation")}
            detector = replace(detector, **told)
    return detector


def _swayed(before: Look, after: Look, noise: Description) -> bool:
    """Whether the spikes were strong enough to pass for noise, for spectra or for stripes."""
    energy, pixels = 0.0, sum(sample[..., 0].size for sample in before.samples)
    for old, new in zip(before.samples, after.samples, strict=True):
        if new is not old:
            *others, x = np.nonzero((np.isnan(new) & ~np.isnan(old)).any(axis=-1))
            own, beside = (
                noise.channels.standardize(old[*others, at]) for at in (x, (x - 3) % old.shape[-2])
            )
            gone = np.isnan(new[*others, x])[:, noise.channels.active]
            energy += float(
                np.nansum(np.square(own - beside) / noise.channels.variance(beside) * gone)
            )
    return energy > pixels
