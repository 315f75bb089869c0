"""The plan, with the account of what was found, chosen and doubted."""

import math
from dataclasses import replace

import numpy as np

from napari_stnltv.notices import warn
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.check.caveats import caveat
from napari_stnltv.pipeline.check.remedies import Outcome
from napari_stnltv.pipeline.methods.plan import Plan
from napari_stnltv.pipeline.noise.calibration import Description, Detector
from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.survey import Survey


def make_plan(outcome: Outcome, survey: Survey, detector: Detector, noise: Description) -> Plan:
    study, route = outcome.study, outcome.route
    settings, channels = study.job.settings, detector.in_counts(study.channels)
    findings = study.instrument.findings
    corrected = bool(findings.keys() - {"spikes"} or detector.impulse_share)
    if (doubt := caveat(outcome, survey, corrected, noise)) is not None:
        warn(doubt)
    saturation = channels.widen(channels.saturation * channels.scale + channels.center, np.inf)
    saturation = saturation if detector.saturation is None else detector.saturation
    chosen = Chosen(
        noise=settings.noise or replace(channels.noise(), impulses=detector.impulse_share),
        caveat=doubt,
        weight=route.weight,
        components=route.components,
        shifts=study.settings.shifts,
        saturation=tuple(None if math.isinf(v) else v for v in saturation.tolist()),
        route=route.name,
        checked=outcome.checked,
        enlargement=noise.enlargement,
        optics=study.settings.psf if isinstance(study.settings.psf, Optics) else study.job.optics,
        gaps=survey.gaps,
        **findings,
    )
    settings = replace(settings, chosen=chosen)
    return Plan(settings, survey.empty, study.instrument, study.channels, route)
