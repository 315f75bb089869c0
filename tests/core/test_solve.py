"""What `solve` promises besides the optimum: stopping, units, threads and bad input."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from core.problems import PSF, SPECTRA, VARIANTS
from core.reference import blocks, optimum, relative_error

import napari_stnltv as st
from napari_stnltv.core import memory

Z = blocks((9, 10, 3))
TV = st.TV(p=2)
ETA = 0.4 * TV(Z)
MEAN = np.broadcast_to(Z.mean(axis=(0, 1)), Z.shape)


@pytest.fixture(params=VARIANTS, ids="-".join)
def solve(request):
    """`st.solve` with one variant and the default tolerance, which it must meet."""

    def run(z, regularizer=TV, **options):
        solver, projection = request.param
        found = st.solve(z, regularizer, solver=solver, projection=projection, **options)
        assert found.converged
        return found.image

    return run


@cache
def best():
    return optimum(Z, TV, ETA)


@pytest.mark.parametrize("strength", [{"eta": 0}, {"weight": 1e6}], ids=str)
def test_the_strongest_smoothing_leaves_the_mean(solve, strength):
    for g in (TV, st.NLTV(Z, window=5, delta=1)):
        assert relative_error(solve(Z.astype("f4"), g, **strength), MEAN) < 1e-3


@pytest.mark.parametrize("strength", [{"eta": 1e30}, {"weight": 0}], ids=str)
def test_no_smoothing_leaves_the_data(solve, strength):
    assert relative_error(solve(Z.astype("f4"), x0=0 * Z, **strength), Z) < 1e-3


@pytest.mark.parametrize(
    ("dtype", "unit", "offset"),
    [("f4", 1e-12, 0), ("f4", 1e12, 0), ("f8", 1e-22, 0), ("f4", 1, 100), ("f8", 1, -1e8)],
)
def test_units_and_offsets_do_not_matter(solve, dtype, unit, offset):
    image = solve((unit * Z + offset).astype(dtype), eta=unit * ETA)
    assert relative_error((image.astype(float) - offset) / unit, best()) < 2e-3


@pytest.mark.parametrize("solver", ["pdhg", "mlfbf", "sdmm"])
def test_a_far_start_below_a_large_offset_does_not_stop_early(solver):
    found = st.solve(Z + 1e4, TV, ETA, x0=0 * Z, solver=solver)
    assert relative_error(found.image - 1e4, best()) < 2e-3


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_the_operators_units_do_not_matter(solve, gain, fidelity):
    image = solve(gain * Z, eta=ETA, operator=st.Mix(gain * np.eye(3)), fidelity=fidelity)
    plain = solve(Z, eta=ETA, operator=st.Mix(np.eye(3)), fidelity=fidelity)
    np.testing.assert_allclose(image, plain, atol=1e-6)


@pytest.mark.parametrize("part", [np.s_[:1, :1], np.s_[:1], np.s_[:, :1, :1]], ids=str)
def test_thin_images(solve, part):
    z = Z[part]
    for g in (TV, st.NLTV(z, p=2, window=3, delta=1)):
        eta = 0.5 * g(z)
        assert relative_error(solve(z, g, eta=eta), optimum(z, g, eta)) < 2e-3


@pytest.mark.parametrize("fidelity", ["l2", "l1", "kl"])
@pytest.mark.parametrize("level", [0, 3])
def test_flat_data_stay_flat(solve, fidelity, level):
    image = solve(np.full(Z.shape, level), eta=1, fidelity=fidelity)
    np.testing.assert_allclose(image, level, atol=1e-5)


def test_a_solution_of_zero_is_recognised(solve):
    np.testing.assert_allclose(solve(0 * Z, weight=0.1, x0=Z), 0, atol=1e-3)


def test_a_plain_image_takes_a_plain_background():
    z, background = np.abs(Z[..., :1]), np.abs(Z[..., 1:2])
    with_axis = st.solve(z, TV, 1, fidelity="kl", background=background)
    plain = st.solve(z[..., 0], TV, 1, fidelity="kl", background=background[..., 0])
    np.testing.assert_array_equal(plain.image, with_axis.image[..., 0])


@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", ">f4", ">f8", "?"])
def test_any_real_type_and_layout(dtype):
    z = np.asfortranarray(np.abs(9 * Z).astype(dtype))[::-1]
    z.flags.writeable = False
    expected = st.solve(z.astype("f8" if dtype == ">f8" else "f4", order="C"), TV, weight=1).image
    np.testing.assert_array_equal(st.solve(z, TV, weight=1).image, expected, strict=True)


def test_masked_samples_are_missing():
    masked = np.ma.masked_greater(Z, 0.8)
    expected = st.solve(masked.filled(np.nan), TV, ETA).image
    np.testing.assert_array_equal(st.solve(masked, TV, ETA).image, expected)


@pytest.mark.parametrize(
    ("solver", "projection", "operator"),
    [
        *((*variant, None) for variant in VARIANTS),
        ("pdhg", None, st.Blur(np.eye(21) + 1)),
        ("sdmm", None, st.Blur(PSF)),
    ],
)
def test_threads_change_no_bit(solver, projection, operator):
    z, g = large_problem()
    options = {"solver": solver, "projection": projection, "operator": operator, "max_iter": 3}
    one, three = (st.solve(z, g, 1e3, threads=threads, **options) for threads in (1, 3))
    np.testing.assert_array_equal(one.image, three.image)
    assert [step.change for step in one.history] == [step.change for step in three.history]


@cache
def large_problem():
    """Large enough for every kernel to cut its work into pieces."""
    z = blocks((301, 299, 3)).astype("f4")
    return z, st.NLTV(z, window=3, patch=1, delta=0.3, neighbors=5)


@pytest.mark.parametrize(("solver", "projection"), VARIANTS)
@pytest.mark.parametrize("operator", [None, st.Mix(SPECTRA[:, :3])])
def test_inputs_stay_as_they_were(solver, projection, operator):
    inputs = [np.where(Z > 0.9, np.nan, Z), 2 * Z, np.ones(Z.shape[:-1]), Z.copy()]
    z, start, tau, guide = given = [array.copy() for array in inputs]
    options = {"solver": solver, "projection": projection, "operator": operator, "max_iter": 3}
    found = st.solve(z, st.NLTV(guide, tau=tau), 1, x0=start, value_range=(0, 1), **options)
    found.image[...] = 0
    np.testing.assert_equal(given, inputs)


def test_history_and_callback():
    seen = []
    found = st.solve(Z, TV, ETA, tol=0, max_iter=300, callback=lambda x, step: seen.append(+x))
    assert (found.iterations, found.converged) == (300, False)
    assert [step.iteration for step in found.history] == list(range(1, 301))
    np.testing.assert_array_equal(found.image, seen[-1])
    stopped = st.solve(Z, TV, ETA, callback=lambda x, step: step.iteration == 4)
    assert (stopped.iterations, stopped.converged) == (4, False)
    np.testing.assert_array_equal(stopped.image, seen[3])


def test_sdmm_refuses_what_will_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 100_000)
    with pytest.raises(MemoryError, match=r"SDMM.*needs about 0\.\d+ MB.*0\.1 MB is free"):
        st.solve(Z, st.NLTV(Z), 1, solver="sdmm", callback=pytest.fail)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": np.ones(5)}, "shape"),
        ({"z": np.ones((0, 3))}, "empty"),
        ({"z": Z * np.nan}, "No sample"),
        ({"z": Z * np.inf}, "infinite"),
        ({"z": Z * 1j}, "complex"),
        ({"z": [["a"]]}, "real numbers"),
        ({"z": (1e-22 * Z).astype("f4")}, "too small"),
        ({"z": (1e25 * Z).astype("f4")}, "too large"),
        ({"z": Z.astype("f4"), "x0": 1e25 * Z, "regularizer": st.TV()}, "overflowed"),
        ({"regularizer": "tv"}, "TV or an NLTV"),
        ({"regularizer": st.NLTV(Z[1:])}, r"\(9, 10\).*\(8, 10\)"),
        ({"eta": -1}, "eta"),
        ({"eta": np.nan}, "eta"),
        ({"eta": None}, "either"),
        ({"weight": 1}, "either"),
        ({"eta": None, "weight": -1}, "weight"),
        ({"x0": Z[1:]}, r"\(8, 10, 3\).*\(9, 10, 3\)"),
        ({"x0": Z * np.nan}, "x0"),
        ({"operator": "blur"}, "no operator"),
        ({"operator": st.Mix(SPECTRA)}, r"\(3, 5\).*\(9, 10, 3\)"),
        ({"value_range": (1, 0)}, "value_range"),
        ({"value_range": 255}, "value_range"),
        ({"value_range": (0.5, 1), "sum_to_one": True}, "sum_to_one"),
        ({"fidelity": "l3"}, "fidelity"),
        ({"fidelity": "kl", "z": Z - 1}, "negative"),
        ({"fidelity": "kl", "z": Z + 1, "background": [1, 2]}, "background"),
        ({"background": 1}, "background"),
        ({"solver": "admm"}, "solver"),
        ({"projection": "exact"}, "projection"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_refused_before_the_first_iterate(changes, message):
    with pytest.raises(ValueError, match=message):
        st.solve(**{"z": Z, "regularizer": TV, "eta": 1} | changes, callback=pytest.fail)


def test_the_core_loads_no_interface():
    script = "import sys, napari_stnltv as st; st.solve, st.NLTV, st.Blur; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    packages = {name.split(".")[0] for name in output.decode().split()}
    assert "numba" in packages
    assert not packages & {"napari", "qtpy", "PyQt5", "PyQt6", "PySide6", "magicgui", "skimage"}
