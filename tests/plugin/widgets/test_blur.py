import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf, uniform_psf
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.work.runs import Run


def test_the_microscope_asks_for_what_the_file_lacks(viewer, dock, press, noisy, tmp_path):
    stated = st.Optics(na=0.9, emission=520)
    st.write(tmp_path / "a.tif", st.Scene(noisy[0], "YX", optics=stated))
    viewer.open(tmp_path / "a.tif", plugin="napari-stnltv")
    widget = dock("Restore")
    blur = widget.blur
    blur.kind.value = "optics"
    assert blur.lacking.text() == "Still needed: Microscope, Immersion, Voxel."
    press(widget, "Run", fails="Microscope, Immersion, Voxel")
    blur.microscope.modality.value = "widefield"
    blur.microscope.fields["immersion"].value, blur.voxel.value = "Water", "0.12"
    assert not blur.lacking.text()

    press(widget, "PSF")
    width = float(widget.psf_view.caption.text().split(" is ")[1].split()[0])
    assert width == pytest.approx(0.514 * 0.52 / 0.9, rel=0.15)
    press(widget, "Run")
    optics = st.Optics("widefield", 0.9, "water", 520)
    expected = st.restore(noisy[0], psf=optics, spacing=(0.12, 0.12)).image
    assert_array_equal(viewer.layers["a automatic"].data, expected)

    viewer.add_image(noisy[1])
    press(widget, "Use the settings of a")
    assert blur.lacking.text() == "Still needed: NA, Emission."


def test_a_first_picture_comes_before_anything_is_learned(viewer, noisy):
    run = Run(take((viewer.add_image(noisy),), "CYX"), st.Settings(psf=gaussian_psf(1)))
    first = next(report for report in run.steps() if report.estimate is not None)
    assert first.fraction == 0
    assert first.estimate().shape == noisy.shape


def test_beads_are_opened_beside_the_image_and_averaged(viewer, dock, press, noisy, rng):
    field = np.zeros((90, 90))
    field[20::25, 20::25] = 2e4
    field = rng.poisson(ndimage.gaussian_filter(field, 2) + 50).astype(np.uint16)
    place = {"units": ("µm", "µm")}
    viewer.add_image(noisy[0], name="cells", scale=(0.1, 0.1), **place)
    widget = dock("Restore")
    widget.blur.layer.value = None
    beads = viewer.add_image(field, scale=(0.05, 0.05), **place)
    widget.blur.kind.value, widget.blur.layer.value = "beads", beads
    assert widget.image.source().name == "cells"
    press(widget, "PSF")
    caption = widget.psf_view.caption.text()
    assert caption.endswith("Beads averaged: 9.")
    assert float(caption.split(" is ")[1].split()[0]) == pytest.approx(0.2355, rel=0.12)


@pytest.mark.parametrize(
    ("psf", "kind"),
    [
        (gaussian_psf((0.8, 1.35, 1.35)), "gaussian"),
        (gaussian_psf(2), "gaussian"),
        (uniform_psf(5), "uniform"),
        (gaussian_psf((1, 2)), "given"),
    ],
)
def test_a_loaded_blur_stays_editable(viewer, dock, press, choose_file, noisy, tmp_path, psf, kind):
    viewer.add_image(noisy, axis_labels="zyx")
    widget = dock("Restore")
    st.Settings(axes="ZYX", psf=psf).save(choose_file(tmp_path / "settings.json"))
    press(widget, "Load settings")
    assert widget.blur.kind.value == kind
    assert_allclose(widget.settings().psf, psf)
