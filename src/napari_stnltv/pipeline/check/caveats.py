"""What is wrong with a result, where, and what to do about it."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.check.faults import Fault, Kind
from napari_stnltv.pipeline.check.remedies import Outcome
from napari_stnltv.pipeline.methods.denoising.smoothing import Smoothing
from napari_stnltv.pipeline.noise.calibration import Description
from napari_stnltv.pipeline.noise.defects.repair import Defects
from napari_stnltv.pipeline.request.findings import in_channels
from napari_stnltv.pipeline.request.sampling import local_coverage
from napari_stnltv.pipeline.request.survey import Survey

# Noise below this share of every channel's spread cannot be seen to go.
_LITTLE = 0.015
_LITTLE_IN_DOUBT = 0.15
# Within the objects of a label image, at least this share of the pixels repeat the last one.
_FLAT = 0.75
_MEASURE = (
    "mark an area that holds nothing else and measure the noise there (st.estimate_noise, or "
    "stnltv noise --region), or state it."
)


def caveat(outcome: Outcome, survey: Survey, defects: Defects, noise: Description) -> str | None:
    """The gravest doubt about a run, if there is any."""
    study, settings = outcome.study, outcome.study.settings
    if not study.channels.active.any():
        return None
    if noise.enlargement is None and _are_labels(survey.samples, study.channels.active):
        return (
            "This looks like an image of labels or a mask, whose numbers mean nothing once they "
            "are averaged: restore the image that it was made from instead."
        )
    only_noise = study.operator is None and settings.spectra is None and settings.noise is None
    if only_noise and not defects.seen and local_coverage(survey.samples) > 0.99:
        channels = study.channels
        share = float((channels.typical_sigma * channels.inflation).max())
        if noise.doubtful and share < _LITTLE_IN_DOUBT and not channels.shaped:
            return (
                "Little was removed, because the image's fine grain looks like texture and not "
                f"like noise. If it is noise, {_MEASURE}"
            )
        if share < _LITTLE and not channels.shaped:
            return (
                f"Almost nothing was removed, because the noise found is only {share:.1%} of the "
                f"image's contrast. If you see more, {_MEASURE}"
            )
    return None if outcome.fault is None else _of_fault(outcome.fault, outcome, survey)


def _of_fault(fault: Fault, outcome: Outcome, survey: Survey) -> str:
    job, channels = outcome.study.job, outcome.study.channels
    frame, region = survey.places[fault.crop.number]
    spans = zip(job.spatial, region, fault.crop.region, strict=True)
    middle = [(a, (outer.start or 0) + (s.start + s.stop) // 2) for a, outer, s in spans]
    place = ", ".join(f"{a.lower()} = {n}" for a, n in [("T", frame)] * (job.frames > 1) + middle)
    present = channels.widen(fault.channels) > 0
    where = f"{in_channels(present | ~channels.active if fault.channels.all() else present)} "
    where += f"around {place}"
    if isinstance(outcome.route, Smoothing):
        return (
            f"The noise{where} fits no model of ours, so the image was only blurred as far as is "
            "safe: restore the raw data instead, if this image was processed."
        )
    if fault.kind == Kind.NOISE_OVERSTATED:
        return (
            f"The stated noise is stronger than all the grain{where}, so detail was probably "
            "erased: check its units, or leave it out to have it estimated."
        )
    stated = job.settings.noise is not None
    if fault.kind == Kind.STRUCTURE_GONE:
        remedy = "leave the noise out to have it estimated" if stated else "lower the strength"
        return (
            f"Structure was removed with the noise{where}: look at what was removed, and {remedy}."
        )
    remedy = "leave the noise out to have it estimated" if stated else "raise the strength"
    return f"Grain is left{where}: if it is noise and not texture, {remedy}."


def _are_labels(samples: list[Array], active: Array) -> bool:
    """Whether every channel holds whole numbers, in flat patches that meet in arbitrary steps."""
    if samples[0].ndim < 3:
        return False
    for c in np.flatnonzero(active):
        planes = [sample[..., c] for sample in samples]
        steps, floor = [], min(np.fmin.reduce(plane, None) for plane in planes)
        for plane in planes:
            for lines in (plane, plane.swapaxes(-2, -1)):
                step = np.diff(lines)[lines[..., 1:] > floor]
                steps.append(step[~np.isnan(step)])
            # Nearly every image is known for none by its first plane with anything in it.
            if steps[-1].size > 1000 and np.mean(steps[-1] == 0) < _FLAT / 2:
                return False
        table = np.abs(np.concatenate(steps))
        if not table.size or np.mean(table == 0) < _FLAT or (table % 1).any():
            return False
        values = np.unique(np.concatenate(planes, axis=None))
        # A smooth image with few grey levels has flat patches too, each one level from the next.
        if np.count_nonzero(~np.isnan(values)) > 3 and np.mean(table[table > 0] == 1) > 0.9:
            return False
    return True
