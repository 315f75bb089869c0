"""What every route promises."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
from pictures import cells, rms

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.pipeline.methods.deconvolution.route import Deconvolution
from napari_stnltv.pipeline.methods.plan import restore_block
from napari_stnltv.pipeline.methods.route import ALIGNMENT
from napari_stnltv.pipeline.methods.routes import ROUTES, possible_footprints
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.run import calibrate
from napari_stnltv.pipeline.tiles import schedulers
from napari_stnltv.pipeline.tiles.budget import Allowance, lay_out

PLANE = 100 * cells((120, 168), 2)
STACK = 100 * cells((8, 72, 120), 1)
# The clean image, how it is degraded, and the settings.
CASES = {
    "st-tv": (PLANE, {"sigma": 8}, {"method": "st-tv"}),
    "st-nltv": (PLANE, {"sigma": 8}, {"method": "st-nltv"}),
    "unchanged": (np.full((120, 168, 2), 7.0), {"missing": 0.1}, {}),
    "deconvolution": (STACK, {"sigma": 4, "psf": gaussian_psf((1, 1, 1))}, {}),
    "joint denoising": (np.stack([PLANE] * 5), {"sigma": 8}, {"time": "joint"}),
    "denoising": (PLANE, {"sigma": 8}, {}),
    "inversion": (PLANE, {"sigma": 4, "missing": 0.5}, {}),
}
each_route = pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.name)


@cache
def planned(name):
    clean, damage, settings = CASES[name]
    axes = "YXC" if clean.ndim == 3 else "TYXC" if "time" in settings else "ZYXC"
    data = st.degrade(clean, axes, seed=0, **damage).data.astype(np.float32)
    data[..., 20:26, 20:26, :] = np.nan
    job = prepare(data, st.Settings(axes=axes, psf=damage.get("psf"), **settings))
    plan = finish(calibrate(job))
    return job, plan, finish(restore_block(plan, plan.instrument.read(job)))


@each_route
def test_it_is_chosen_and_named_and_improves_the_image(route):
    job, plan, image = planned(route.name)
    assert type(plan.route) is route
    assert plan.settings.chosen.route == route.name
    clean, data = CASES[route.name][0], job.read()
    assert rms(image - clean) <= 0.7 * rms((data - clean)[~np.isnan(data)]) + 1e-5
    assert route.footprint(job) in possible_footprints(job) or route.name == "unchanged"


@each_route
def test_a_pickled_plan_gives_the_same_within_its_memory(route):
    job, plan, image = planned(route.name)
    plan, data = pickle.loads(pickle.dumps(plan)), job.read()
    tracemalloc.start()
    again = finish(restore_block(plan, data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(again, image)
    np.testing.assert_array_equal(data, job.read())
    assert 0.2 < peak / (data[..., 0].size * route.footprint(job).pixel_bytes) < 1


@each_route
def test_a_block_with_its_reach_agrees_with_the_whole(route):
    job, plan, image = planned(route.name)
    kept = 4 * ALIGNMENT
    block = job.read()[..., : kept + route.footprint(job).reach[-1], :]
    part = finish(restore_block(plan, np.ascontiguousarray(block)))
    error = rms(image - CASES[route.name][0])
    assert rms((part - image[..., : part.shape[-2], :])[..., :kept, :]) <= 0.2 * error + 1e-5


def test_a_cube_with_many_components_and_gaps_stays_within_its_memory():
    data = st.degrade(100 * cells((64, 64), 40), "YXC", sigma=8, missing=0.1).data
    job = prepare(data.astype(np.float32), st.Settings(axes="YXC"))
    plan, data = finish(calibrate(job)), job.read()
    tracemalloc.start()
    finish(restore_block(plan, data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.route.components > 25
    assert peak < 64 * 64 * plan.route.footprint(job).pixel_bytes


def test_tiles_are_sized_for_the_route_that_was_chosen(rng, monkeypatch):
    def largest_block(data):
        sizes = []

        def note(plan, block):
            sizes.append(block.size)
            yield from ()
            return block

        monkeypatch.setattr(schedulers, "restore_block", note)
        st.restore(data, "YXC", max_memory="60MB")
        return max(sizes)

    data = rng.standard_normal((700, 700, 3), np.float32)
    # At 90 % the gaps are many, but still the denoiser's.
    few, many = (np.where(rng.random(data.shape) < p, data, np.nan) for p in (0.9, 0.5))
    assert largest_block(few) > 2 * largest_block(many)


def test_a_wide_psf_gets_a_narrower_overlap_before_it_is_refused():
    psf = st.Optics(modality="widefield", na=1.3, immersion=1.515, emission=520)
    settings = st.Settings(axes="ZYX", psf=psf, spacing=(0.2, 0.08, 0.08))
    job = prepare(np.broadcast_to(np.float32(1), (30, 1000, 1000)), settings)
    footprint = Deconvolution.footprint(job)
    assert lay_out(job, footprint, Allowance("4GB")).halo == footprint.reach
    with pytest.warns(UserWarning, match="faint seams|overlap so much"):
        assert lay_out(job, footprint, Allowance("150MB")).halo < footprint.reach
