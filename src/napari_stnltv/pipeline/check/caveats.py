"""What is wrong with a result, where, and what to do about it."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.microscope import FITTED, Optics
from napari_stnltv.pipeline.check.faults import Fault, Kind
from napari_stnltv.pipeline.check.remedies import Outcome
from napari_stnltv.pipeline.methods.denoising.smoothing import Smoothing
from napari_stnltv.pipeline.methods.route import Study
from napari_stnltv.pipeline.noise.calibration import Description
from napari_stnltv.pipeline.noise.outliers import neighbors_of
from napari_stnltv.pipeline.request import fill_values
from napari_stnltv.pipeline.request.findings import in_channels
from napari_stnltv.pipeline.request.sampling import as_table, local_coverage, thin_out
from napari_stnltv.pipeline.request.survey import Survey

# Noise below this share of every channel's spread cannot be seen to go.
_LITTLE = 0.015
_LITTLE_IN_DOUBT = 0.15
# At each end, so many samples do not count in a channel's contrast. More would leave out the
# specimen of a sparse image, and fewer would let a handful of bright spots hide all the noise.
_EXTREME = 0.025
# Of the pixels in a label image's objects, fewer than this share have no neighbour like them.
_LONE = 0.02
# With more grey levels than this, patches that are one level apart make a smooth image.
_MOST_CLASSES = 8
# Of a channel's spread. Without photon noise, nothing tells so plain a ripple from a specimen.
_PLAIN_RIPPLE = 0.4
_SEARCHED_FOR_FILL = 1 << 18
# A value this many standard deviations out is too rare to be sure to be among those searched.
_RARE = 50
_MEASURE = (
    "mark an area that holds nothing else and measure the noise there (st.estimate_noise, or "
    "stnltv noise --region), or state it."
)


def caveat(outcome: Outcome, survey: Survey, corrected: bool, noise: Description) -> str | None:
    """The gravest doubt about a run, if there is any."""
    study, settings = outcome.study, outcome.study.settings
    if not study.channels.active.any():
        return None
    if _are_labels(survey.samples, study.channels.active):
        return (
            "This looks like an image of labels or a mask, whose numbers mean nothing once they "
            "are averaged: restore the image that it was made from instead."
        )
    if (fill := _fill_left_in(survey.samples, study)) is not None:
        return (
            f"The value {fill!s} lies far from all others, and was restored as part of the "
            f"image: if it marks missing data, {fill_values.remedy(fill)}."
        )
    if (unexplained := outcome.route.unexplained) is not None and unexplained.any():
        return _of_psf(study, unexplained)
    ripples = study.instrument.findings.get("ripples", ())
    if not study.channels.graded and any(
        r[2] > _PLAIN_RIPPLE * study.channels.scale.max() for r in ripples
    ):
        return (
            "A strong wave across the whole image was taken out as electrical pick-up: if it is a "
            "pattern of the specimen, turn the search for a ripple off (ripple=False)."
        )
    only_noise = study.operator is None and settings.spectra is None and settings.noise is None
    fell_back = isinstance(outcome.route, Smoothing)
    if only_noise and not fell_back and not corrected and local_coverage(survey.samples) > 0.99:
        channels = study.channels
        sizes = channels.typical_sigma * channels.inflation
        if noise.doubtful and sizes.max() < _LITTLE_IN_DOUBT and not channels.shaped:
            return (
                "Little was removed, because the image's fine grain looks like texture and not "
                f"like noise. If it is noise, {_MEASURE}"
            )
        slight = sizes.max() < _LITTLE and not channels.shaped
        if slight and (share := float((sizes / _contrast(study)).max())) < _LITTLE:
            return (
                f"Almost nothing was removed, because the noise found is only {share:.1%} of the "
                f"image's contrast. If you see more, {_MEASURE}"
            )
    return None if outcome.fault is None else _of_fault(outcome.fault, outcome, survey)


def _fill_left_in(raw: list[Array], study: Study) -> np.floating | None:
    """Spikes, impulses and dead lines have one value too, and are gaps by now."""
    channels = study.channels
    rare = max(-channels.lowest.min(), channels.highest.max()) > _RARE
    pixels = None if rare else _SEARCHED_FOR_FILL // len(channels.active) + 1
    kept = ~np.isnan(as_table(study.samples, pixels)) & channels.active
    return fill_values.likely_fill(as_table(raw, pixels)[kept])


def _contrast(study: Study) -> Array:
    """Each channel's spread without its few extremes, as a share of the spread with them."""
    table = study.channels.standardize(as_table(thin_out(study.samples, 1 << 16)))
    spreads = np.ones(table.shape[-1])
    for c, column in enumerate(table.T):
        if (values := column[~np.isnan(column)]).size:
            low, high = np.quantile(values, [_EXTREME, 1 - _EXTREME])
            spreads[c] = np.clip(values, low, high).std() if high > low else 1
    return spreads


def _of_psf(study: Study, unexplained: Array) -> str:
    channels, stated = study.channels, study.job.settings.psf
    where = "" if unexplained.all() else in_channels(channels.widen(unexplained) > 0)
    remedy = "check that the PSF belongs to this image and its voxel size"
    if isinstance(stated, Optics):
        held = stated.aberration is not None or not study.settings.fit_psf
        may_fit = (
            held
            and "Z" in study.job.spatial
            and any(kind in str(stated.modality) for kind in FITTED)
        )
        other = "let them be fitted to this stack" if may_fit else "measure the PSF on beads"
        remedy = f"check the optics and the voxel size, or {other}"
    return (
        f"The PSF does not explain the image{where} as well as its noise allows, so deconvolution "
        f"stopped early, and some blur is left: unless it is saturated, or bright things lie just "
        f"beyond it, {remedy}."
    )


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
    if samples[0].ndim < 3 or min(samples[0].shape[-3:-1]) < 8:
        return False
    few = thin_out(samples, 1 << 16)
    return all(_is_labelled([crop[..., c : c + 1] for crop in few]) for c in np.flatnonzero(active))


def _is_labelled(planes: list[Array]) -> bool:
    """Whether (..., Y, X, 1) arrays hold whole numbers, in patches that chance would not make."""
    values = np.concatenate([plane[~np.isnan(plane)] for plane in planes])
    kinds, counts = np.unique(values, return_counts=True)
    if len(kinds) < 2 or (kinds % 1).any():
        return False
    lone, ground = 0, kinds[counts.argmax()]
    for plane in planes:
        alike = np.any([plane == other for other in neighbors_of(plane)], axis=0)
        lone += int((~alike & (plane != ground) & ~np.isnan(plane)).sum())
    others, shares = counts.sum() - counts.max(), counts / counts.sum()
    by_chance = float((counts * (1 - shares) ** 8)[kinds != ground].sum())
    if lone > min(_LONE * others, 0.2 * by_chance):
        return False
    steps = [np.nan_to_num(np.abs(np.diff(plane, axis=-2))) for plane in planes]
    sizes = np.concatenate([step[step > 0] for step in steps])
    if len(kinds) > _MOST_CLASSES and np.count_nonzero(sizes == 1) > 0.9 * len(sizes):
        return False
    # Pixels that were repeated to enlarge an image change at the same places in every row.
    places = np.flatnonzero(steps[0].reshape(-1, steps[0].shape[-2]).any(axis=0))
    gaps = np.diff(places)
    return not (len(gaps) >= 8 and gaps.min() >= max(np.median(gaps) - 1, 2))
