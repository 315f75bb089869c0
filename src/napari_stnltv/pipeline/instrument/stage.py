"""The instrument's faults in the order in which they are undone, with the noise amid them."""

from dataclasses import replace

import numpy as np

from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.alignment import find_alignment
from napari_stnltv.pipeline.instrument.comb import find_comb
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.lost import Lost, find_lost
from napari_stnltv.pipeline.instrument.references import References, find_references
from napari_stnltv.pipeline.instrument.ripple import find_ripple
from napari_stnltv.pipeline.instrument.spikes import find_spikes
from napari_stnltv.pipeline.instrument.stripes.removal import find_stripes
from napari_stnltv.pipeline.noise.calibration import Description, Detector, describe_channels
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.survey import Survey

# Each adds what it finds to a look. Lost samples are known by their raw values.
FINDERS = (find_lost, find_references, find_stripes, find_ripple, find_comb, find_alignment)
# What the user asked for is also done under an operator, whose data may look like any fault.
_ASKED = (find_references, find_alignment)


def examine(job: Job, survey: Survey) -> tuple[Look, Description]:
    """The samples with every correction, and their noise."""
    look = Look(job, survey.samples, survey.places)
    imaged = survey.samples[0].ndim > 2 and job.settings.sensing is None
    for find in FINDERS if imaged and survey.own_operator is None else _ASKED:
        look = find(look)
    look = look.read_again()
    noise = describe_channels(job, look.samples, detector_of(look))
    waiting = [correction.remainder() for correction in look.instrument.corrections]
    spiked, look = look, find_spikes(look, noise.channels)
    if look.channels > MANY_BANDS and _swayed(spiked, look, noise):
        noise = describe_channels(job, look.samples, detector_of(spiked))
    for correction in filter(None, waiting):
        look = look.after(correction)
    return look, noise


def detector_of(look: Look) -> Detector:
    detector = Detector(lambda frame, region: look.instrument.read(look.job, frame, region))
    for correction in look.instrument.corrections:
        if isinstance(correction, Lost):
            salted = tuple(c for c, *_ in correction.impulses)
            detector = replace(detector, salted=salted, impulse_share=correction.impulse_share)
        elif isinstance(correction, References):
            detector = replace(detector, black=correction.black, unit=correction.unit)
    return detector


def _swayed(before: Look, after: Look, noise: Description) -> bool:
    """Whether the spikes were strong enough to pass for a spectrum of the scene."""
    channels, energy, pixels = noise.channels, 0.0, 0
    for old, new in zip(before.samples, after.samples, strict=True):
        pixels += old[..., 0].size
        if new is not old:
            hit = (np.isnan(new) & ~np.isnan(old)).any(axis=-1)
            gone = np.where(np.isnan(new[hit]), old[hit], np.nan)
            energy += float(
                np.nansum(np.square(channels.standardize(gone) / channels.typical_sigma))
            )
    return energy > pixels
