from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

import napari_stnltv as st

STATED = st.Optics("widefield", 0.5, "air", 520, direction="towards")
FITTED = replace(STATED, aberration=st.Aberration(coma=(52, 0)))


@pytest.fixture
def open_stack(viewer, tmp_path, rng):
    def open_stack(optics):
        path = tmp_path / f"{len(viewer.layers)}.ome.tif"
        data = rng.poisson(50, (4, 16, 16)).astype(np.float32)
        st.write(path, st.Scene(data, "ZYX", (8, 1, 1), "µm", optics=optics))
        viewer.open(path, plugin="napari-stnltv")

    return open_stack


def test_a_fit_is_drawn_and_kept_for_its_objective_alone(dock, press, open_stack, monkeypatch):
    def fit(study):
        yield from ()
        fitted = replace(study, settings=replace(study.settings, psf=FITTED))
        return study if study.settings.psf is None else fitted

    monkeypatch.setattr(import_module("napari_stnltv.pipeline.run"), "with_fitted_optics", fit)
    open_stack(STATED)
    widget = dock("Restore")
    widget.apply(st.Settings(method="st-tv", weight=1, tol=1, psf=STATED))  # A quick run.
    form = widget.blur.microscope.aberration
    assert (form.fit.native.isHidden(), form.keep.native.isHidden()) == (False, True)
    press(widget, "Run")
    press(widget, "PSF")
    titles = [label.text() for label in widget.psf_view.titles if not label.isHidden()]
    assert titles == [f"{x} PSF, {axes}" for axes in ("XY", "XZ") for x in ("Stated", "Fitted")]
    assert (form.words.text(), widget.settings().psf) == ("Coma of 0.10 waves.", STATED)
    caption, widget.blur.kind.value = widget.psf_view.caption.text(), "none"
    press(widget, "PSF")  # The result's own.
    assert (widget.psf_view.isHidden(), widget.psf_view.caption.text()) == (False, caption)

    widget.blur.kind.value, form.keep.value = "optics", True
    open_stack(replace(STATED, emission=600))
    widget.choices.click()
    assert widget.settings().psf.aberration == FITTED.aberration
    open_stack(replace(STATED, na=0.4))
    widget.choices.click()
    assert widget.settings().psf == replace(STATED, na=0.4)
    assert "another objective" in form.words.text()


def test_an_aberration_comes_with_a_file_or_with_settings(dock, open_stack):
    open_stack(FITTED)
    widget = dock("Restore")
    widget.blur.kind.value = "optics"
    assert widget.settings().psf == FITTED
    open_stack(replace(STATED, direction=None))
    widget.choices.click()
    assert widget.settings().psf == replace(STATED, direction=None)

    widget.apply(st.Settings(psf=FITTED, fit_psf=False))
    assert (widget.settings().psf, widget.settings().fit_psf) == (FITTED, False)
    widget.blur.microscope.aberration.keep.value = False
    assert widget.settings().psf == STATED


def test_a_simulated_stack_brings_its_optics_and_voxel(dock, press, open_stack):
    open_stack(STATED)
    simulate, restore = dock("Simulate degradation"), dock("Restore")
    simulate.blur.kind.value, simulate.blur.voxel.value = "optics", "9, 1.5, 1.5"
    press(simulate, "Degrade")
    settings = restore.settings()
    assert (settings.psf, settings.fit_psf) == (STATED, False)
    about = restore.image.source().about
    assert (about.spacing, about.unit) == ((9, 1.5, 1.5), "µm")
