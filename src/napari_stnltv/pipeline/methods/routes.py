"""The routes in their order of precedence, and the choice among them."""

from napari_stnltv.pipeline.methods.automatic import Unchanged
from napari_stnltv.pipeline.methods.deconvolution.route import Deconvolution
from napari_stnltv.pipeline.methods.denoising.route import Denoising, JointDenoising
from napari_stnltv.pipeline.methods.inverse.route import Inversion
from napari_stnltv.pipeline.methods.paper import StNltv, StTv
from napari_stnltv.pipeline.methods.route import Footprint, Route, Study
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, within

ROUTES: tuple[type[Route], ...] = (
    StTv,
    StNltv,
    Unchanged,
    Deconvolution,
    JointDenoising,
    Denoising,
    Inversion,
)


def choose_route(study: Study) -> Steps[Route]:
    """The first route that suits, learned; or the second, if that is tried and does better."""
    suited = (route for route in ROUTES if route.admits(study.job) and route.suits(study))
    first = yield from within(next(suited).learn(study), 0, 0.6)
    if first.settled:
        return first
    second = yield from within(next(suited).learn(study), 0.6, 0.9)
    to_beat = yield from within(first.risk(study), 0.9, 0.95)
    risk = yield from within(second.risk(study), 0.95, 1)
    return second if risk < to_beat else first


def possible_footprints(job: Job) -> list[Footprint]:
    """Of the routes that the job may take. That it may be blank is no reason to start reading."""
    return [r.footprint(job) for r in ROUTES if r.admits(job) and r is not Unchanged]
