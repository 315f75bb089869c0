from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st

STATED = st.Optics("widefield", 0.5, "air", 520, direction="towards")
FITTED = replace(STATED, aberration=st.Aberration(coma=(52, 0)))
VOXEL = (8.0, 1.0, 1.0)
RESTORE = "restore --settings quick.json"


def settings_of(name):
    return st.Settings.from_dict(st.read(name).settings)


@pytest.fixture
def stack(stnltv, rng):
    data = rng.poisson(50, (4, 16, 16)).astype(np.float32)
    scene = st.Scene(data, "ZYX", VOXEL, "µm", optics=STATED)
    st.write("in.ome.tif", scene)
    st.Settings(method="st-tv", weight=1, tol=1).save("quick.json")
    return scene


@pytest.fixture
def earlier(stack):
    """A result whose optics were fitted."""
    chosen = st.Chosen(st.Noise(7), optics=FITTED)
    settings = st.Settings("ZYX", psf=STATED, spacing=VOXEL, unit="µm", chosen=chosen)
    settings.save("fit.json")
    st.write("fit.ome.tif", result := replace(stack, settings=settings.to_dict()))
    return result


def test_one_fit_serves_a_batch(stnltv, stack, monkeypatch):
    def fit(study):
        yield from ()
        if not study.settings.fit_psf:
            return study
        return replace(study, settings=replace(study.settings, psf=FITTED))

    monkeypatch.setattr(import_module("napari_stnltv.pipeline.run"), "with_fitted_optics", fit)
    told = "The PSF has coma of 0.10 waves."
    assert told in stnltv(f"{RESTORE} in.ome.tif fit.ome.tif --optics").out
    assert told in stnltv("info fit.ome.tif").out
    assert told in stnltv(f"{RESTORE} in.ome.tif out/ --optics-from fit.ome.tif").out
    (name,) = Path("out").glob("*.tif")
    assert (settings_of(name).psf, settings_of(name).fit_psf) == (FITTED, False)

    out = stnltv(f"{RESTORE} in.ome.tif plain.tif --direction away --no-fit-psf").out
    assert "The PSF has" not in out
    assert settings_of("plain.tif").chosen.optics == replace(STATED, direction="away")


def test_optics_that_nearly_agree_are_not_named(stnltv, earlier):
    near = replace(STATED, na=0.502, emission=(521,))
    st.write("near.ome.tif", replace(earlier, settings=None, optics=near))
    assert "and not" not in stnltv(f"{RESTORE} near.ome.tif o.tif --optics-from fit.json").err


def test_the_fit_of_another_objective_is_named(stnltv, earlier):
    st.write("other.ome.tif", replace(earlier, settings=None, optics=replace(STATED, na=0.4)))
    assert (
        "na 0.4 and not 0.5" in stnltv(f"{RESTORE} other.ome.tif o.tif --optics-from fit.json").err
    )


@pytest.mark.parametrize("name", ["fit.ome.tif", "fit.json"])
def test_the_fitted_psf_is_written(stnltv, earlier, name):
    stnltv(f"psf psf.ome.tif --optics-from {name}")
    np.testing.assert_array_equal(st.read("psf.ome.tif").data, FITTED.psf(VOXEL))
    assert "coma of 0.10 waves" in stnltv("info psf.ome.tif").out


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr", "a.npy"])
def test_files_keep_an_aberration(earlier, name):
    st.write(name, replace(earlier, optics=FITTED))
    assert st.read(name).optics == settings_of(name).chosen.optics == FITTED


def test_a_degraded_stack_records_its_optics_and_not_their_psf(stnltv, earlier):
    stnltv("degrade in.ome.tif seen.ome.tif --optics-from fit.json --sigma 1")
    stnltv(f"{RESTORE} seen.ome.tif out.tif")
    used = settings_of("out.tif")
    assert (used.psf, used.fit_psf, used.border) == (FITTED, False, "mirror")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("restore in.ome.tif out.tif --optics-from in.ome.tif", "not the result"),
        ("restore in.ome.tif out.tif --optics-from plain.json", "records no optics"),
        ("restore in.ome.tif out.tif --optics-from fit.json --blur 1", "not allowed with"),
        ("restore in.ome.tif out.tif --direction up", "towards"),
        ("restore in.ome.tif fit.ome.tif --optics-from fit.ome.tif --overwrite", "input"),
        ("psf fit.ome.tif --optics-from fit.ome.tif --overwrite", "input"),
    ],
)
def test_refusals(stnltv, earlier, line, cause):
    st.Settings().save("plain.json")
    assert cause in stnltv.refuses(line)
