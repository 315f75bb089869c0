import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_stnltv as st
from napari_stnltv.plugin.work import preview


@pytest.fixture
def wide(noisy):
    return np.tile(noisy, (1, 1, 6))


def test_a_rectangle_matches_the_full_run_and_follows_the_slider(viewer, dock, until, wide):
    source = viewer.add_image(wide, name="cells", scale=(1, 2, 2), translate=(0, 10, 0))
    widget = dock("Restore")
    shapes = viewer.add_shapes([[(18, 160), (40, 190)]], shape_type="rectangle")
    widget.preview.region.value = shapes
    widget.preview.click()
    until(lambda: "cells preview" in viewer.layers)
    layer = viewer.layers["cells preview"]
    assert_allclose(layer.data_to_world((0, 0, 0)), source.data_to_world((0, 4, 80)))
    assert viewer.layers.selection.active is shapes
    assert viewer.layers[-1] is layer

    first = layer.data
    widget.strength.slider.setValue(1)
    until(lambda: layer.data is not first)
    full = st.restore(wide, "CYX", strength=2).image[:, 4:16, 80:96]
    assert np.std(layer.data - full) < 0.25 * np.std(first - full)

    source.contrast_limits = (0, 50)
    until(lambda: layer.contrast_limits == [0, 50])
    widget.preview.click()
    assert "cells preview" not in viewer.layers


@pytest.mark.usefixtures("on_screen")
def test_only_what_is_in_view_is_restored(viewer, dock, until, wide):
    film = np.stack([wide[0], wide[0] + 1000])
    # A result hides its input, which must not stop the next preview.
    viewer.add_image(film, name="film", axis_labels="tyx", visible=False)
    viewer.dims.set_current_step(0, 1)
    camera = getattr(viewer, "scene", viewer).camera
    camera.zoom *= 8
    widget = dock("Restore")
    widget.preview.click()
    until(lambda: "film preview" in viewer.layers)
    layer = viewer.layers["film preview"]
    assert len(layer.data) == layer.translate[0] == 1
    assert layer.data.shape[2] < wide.shape[2] / 4
    assert layer.data.mean() > 1000

    left = layer.translate[2]
    camera.center = (0, 12, 20)
    until(lambda: layer.translate[2] < left)
    widget.run_button.click()
    until(lambda: widget.task is None)
    assert [layer.name for layer in viewer.layers] == ["film", "film automatic"]


def test_a_large_view_is_cut_to_its_middle(viewer):
    layer = viewer.add_image(np.zeros((2000, 1000), np.uint8))
    spans = preview.window(viewer, layer, "YX")
    assert np.prod([stop - start for start, stop in spans.values()]) <= 320**2
    assert spans["Y"][0] < 1000 < spans["Y"][1]


def test_what_has_no_preview_says_so(viewer, dock, until, notices, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    widget.expert.controls["upscale"].value = "2,"
    widget.preview.click()
    until(lambda: "whole number" in widget.status.text())
    assert not notices
    widget.expert.controls["upscale"].value = "2"
    until(lambda: notices)
    assert "Press Run" in notices[0]
    assert not widget.preview.isChecked()
