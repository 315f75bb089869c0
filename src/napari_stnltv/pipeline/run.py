"""A run, as its stages."""

import math

from napari_stnltv.pipeline.check.account import make_plan
from napari_stnltv.pipeline.check.remedies import check
from napari_stnltv.pipeline.instrument.stage import detector_of, examine
from napari_stnltv.pipeline.methods.blas import single_threaded_blas
from napari_stnltv.pipeline.methods.plan import Plan
from napari_stnltv.pipeline.methods.psf_fit.stage import with_fitted_optics
from napari_stnltv.pipeline.methods.registration import with_shifts
from napari_stnltv.pipeline.methods.route import Study
from napari_stnltv.pipeline.methods.routes import choose_route, possible_footprints
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Progress, Steps, within
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.survey import take_survey
from napari_stnltv.pipeline.tiles.budget import Allowance, lay_out, refuse_hopeless
from napari_stnltv.pipeline.tiles.execute import Destination, execute

# The share of the progress that calibration takes, up to an image of so many samples.
_CALIBRATION = 0.09
_LARGE_SAMPLES = 1 << 22


def run(
    job: Job,
    destination: Destination,
    allowance: Allowance,
    nan_is_nodata: bool = False,
    plan: Plan | None = None,
) -> Steps[Settings]:
    """Restore a prepared job into `destination`, and return the settings that were used.

    A `plan` that was calibrated for this job already is not made again.
    """
    refuse_hopeless(job, possible_footprints(job), allowance)
    if plan is None:
        plan = yield from within(calibrate(job), 0, calibration_share(job))
    footprint = plan.route.footprint(job)
    layout = destination.resume(footprint)
    if layout is None:
        destination.begin(layout := lay_out(job, footprint, allowance))
    steps = execute(job, plan, layout, destination, allowance.client, nan_is_nodata)
    yield from within(steps, calibration_share(job), 1)
    return plan.settings


def calibrate(job: Job) -> Steps[Plan]:
    """The stages that make every choice once, on samples from across the image."""
    yield Progress("Estimating the noise", 0.0)
    with single_threaded_blas():
        survey = take_survey(job)
        look, noise = examine(job, survey)
        yield Progress("Estimating the noise", 0.3)
        settings = with_shifts(job, look.samples[0])
        found = noise.channels, noise.factors, survey.places, look.instrument
        study = Study(job, settings, survey.own_operator, look.samples, *found)
        study = yield from within(with_fitted_optics(study), 0.3, 0.6)
        route = yield from within(choose_route(study), 0.6, 0.8)
        outcome = yield from within(check(study, route), 0.8, 1)
        return make_plan(outcome, survey, detector_of(look), noise)


def calibration_share(job: Job) -> float:
    return _CALIBRATION * min(1, math.sqrt(_LARGE_SAMPLES / (job.frames * math.prod(job.shape))))
