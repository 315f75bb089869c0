"""Every solver reaches the optimum that CVXPY finds."""

import numpy as np
import pytest
from core.problems import DENOISING, MODELS, VARIANTS, impulses, solved
from core.reference import blocks, optimum, relative_error

import napari_stnltv as st
from napari_stnltv.core.kernels import field, threshold

# A solver knows an operator only by its product and its adjoint, so a few of them suffice.
OPERATORS_FOR_ALL = {"blur", "downsample", "projection", "mix-simplex", "mix-alike"}
SINGLE_FOR_ALL = {"nltv-1-coupled-eta", "tv-inf-coupled-eta", "l1-weight", "kl", "projection"}


@pytest.mark.parametrize("name", DENOISING | MODELS)
def test_optimum(name):
    problem, best = solved(name)
    variants = [v for v in VARIANTS if problem.get("eta") or "direct" in v]
    if problem.get("operator") and name not in OPERATORS_FOR_ALL:
        variants = variants[:1]
    for dtype, chosen in [("f8", variants), ("f4", variants[: 6 if name in SINGLE_FOR_ALL else 1])]:
        for solver, projection in chosen:
            options = {"z": problem["z"].astype(dtype), "solver": solver, "projection": projection}
            found = st.solve(**problem | options, tol=1e-6, max_iter=3000)
            assert found.converged, (solver, projection, dtype)
            assert found.image.dtype == dtype
            assert relative_error(found.image, best) < 1e-3, (solver, projection, dtype)


def test_l1_denoising_reaches_the_optimal_cost():
    """Neither f nor g is strictly convex, so the image is not unique."""
    problem = impulses()
    least = np.abs(optimum(**problem) - problem["z"]).sum()
    for solver, projection in VARIANTS:
        image = st.solve(**problem, solver=solver, projection=projection).image
        assert np.abs(image - problem["z"]).sum() == pytest.approx(least, rel=1e-3)
        assert problem["regularizer"](image) <= 1.002 * problem["eta"]


@pytest.mark.parametrize("name", ["nltv-1-coupled-eta", "tv-1-coupled-weight", "kl", "mix-alike"])
def test_the_default_tolerance_stops_near_the_optimum(name):
    problem, best = solved(name)
    for solver, projection in VARIANTS:
        found = st.solve(**problem, solver=solver, projection=projection)
        assert found.converged, (solver, projection)
        assert relative_error(found.image, best) < 2e-3, (solver, projection)


@pytest.fixture
def trusted(monkeypatch):
    """For each forecast of the threshold, whether it was applied."""
    log, review = [], threshold.Forecast.review

    def spy(forecast, *arguments):
        log.append(forecast.trusted)
        review(forecast, *arguments)

    monkeypatch.setattr(threshold.Forecast, "review", spy)
    return log


@pytest.mark.parametrize("name", [name for name in DENOISING if name.endswith("eta")])
def test_a_forecast_threshold_reaches_the_optimum(name, trusted, monkeypatch):
    """The first of these problems' two blocks is the sample."""
    monkeypatch.setattr(threshold, "_LEAST_SAMPLE", 0)
    for module in (field, threshold):
        monkeypatch.setattr(module, "SAMPLE_EVERY", 2)
    problem, best = solved(name)
    found = st.solve(**problem, tol=1e-6, max_iter=3000)
    assert found.converged
    assert any(trusted)
    assert relative_error(found.image, best) < 1e-3


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_one_pass_takes_the_path_of_two(p, trusted, monkeypatch):
    z, g = blocks((120, 125, 3)).astype("f4"), st.TV(p)
    one = st.solve(z, g, 0.3 * g(z))
    assert np.mean(trusted) > 0.9
    monkeypatch.setattr(threshold, "_LEAST_SAMPLE", 10**9)
    two = st.solve(z, g, 0.3 * g(z))
    assert one.iterations <= 1.05 * two.iterations
    assert relative_error(one.image, two.image) < 1e-4


def test_a_sample_that_sees_nothing_is_not_trusted(trusted, monkeypatch):
    z, g = np.zeros((120, 128)), st.TV(2)
    z[2, 40] = 1  # Between the first two sampled blocks.
    found = st.solve(z, g, 0.5 * g(z), max_iter=50)
    assert trusted
    assert not any(trusted)
    monkeypatch.setattr(threshold, "_LEAST_SAMPLE", 10**9)
    exact = st.solve(z, g, 0.5 * g(z), max_iter=50)
    assert relative_error(found.image, exact.image) < 1e-6
