"""The fit as a stage of a run, and how much of it to believe."""

from dataclasses import replace

import numpy as np

from napari_stnltv.optics.aberration import (
    AMPLITUDE,
    ASTIGMATISM,
    COMA,
    SPHERICAL,
    Aberration,
    as_terms,
    from_terms,
    rounded,
)
from napari_stnltv.optics.microscope import FITTED, Optics
from napari_stnltv.optics.pupil import main_pupil
from napari_stnltv.pipeline.methods.psf_fit.crop import Crop, best_crop
from napari_stnltv.pipeline.methods.psf_fit.search import Found, search
from napari_stnltv.pipeline.methods.psf_fit.trial import Trial
from napari_stnltv.pipeline.methods.route import Study
from napari_stnltv.pipeline.request.progress import Steps

# A crop with less detail, in units of the noise's, shows nothing of the PSF.
_LEAST_DETAIL = 1.5
# The deviance of the whole crop must fall by this much. Chance alone gives up to half of it.
_LEAST_GAIN = 500.0
# A fit that leaves more deviance than this, over the stated optics', has gone astray.
_ASTRAY = 1.05
# In waves. Less of a wavefront does no harm, and an ideal objective can seem to have half of it.
_LEAST_WAVEFRONT = 0.016
# Sharp, bright specimens ask for a narrower PSF than they were made with. So the gain must also be
# this share of the detail: with a wavefront, and for the amplitude alone.
_LEAST_SHARE, _LEAST_FOR_AMPLITUDE = 0.002, 0.008


def with_fitted_optics(study: Study) -> Steps[Study]:
    """The same study, unless its stack clearly shows an aberration of its optics."""
    job, optics = study.job, study.settings.psf
    if not isinstance(optics, Optics) or optics.aberration or not study.settings.fit_psf:
        return study
    active = np.flatnonzero(study.channels.active).tolist()
    wanted = [c for c in active if optics.channel(c).modality in FITTED]
    crop = best_crop(study, optics, wanted) if wanted and job.local and "Z" in job.spatial else None
    if crop is None or crop.detail < _LEAST_DETAIL:
        return study
    aberration = _believed((yield from search(Trial(crop), crop.optics)), crop)
    if aberration is None:
        return study
    fitted = replace(optics, aberration=aberration)
    return replace(study, settings=replace(study.settings, psf=fitted))


def _believed(found: Found, crop: Crop) -> Aberration | None:
    """Without the wavefronts that are too small to be sure of."""
    if found.gain * crop.counts.weights.sum() < _LEAST_GAIN or found.ratio > _ASTRAY:
        return None
    pupil = main_pupil(replace(crop.optics, aberration=found.aberration))
    terms = as_terms(found.aberration)
    for group in (COMA, ASTIGMATISM, SPHERICAL):
        if pupil.waves(group) < _LEAST_WAVEFRONT:
            terms[group] = 0
    share = _LEAST_SHARE if np.delete(terms, AMPLITUDE).any() else _LEAST_FOR_AMPLITUDE
    if found.gain < share * crop.detail:
        return None
    return rounded(from_terms(terms, found.aberration.index))
