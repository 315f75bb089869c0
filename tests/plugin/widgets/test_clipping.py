"""Saving a result that whole numbers cannot hold."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QMessageBox

import napari_stnltv as st
from napari_stnltv.plugin import files


@pytest.fixture
def widget(viewer, dock, press, noisy):
    """A quarter of its result is 200 000, as deconvolution may make it."""
    viewer.add_image(noisy[0].clip(0).astype(np.uint16), name="cells")
    widget = dock("Restore")
    press(widget, "Run")
    widget.checker.after[0].data[:6] = 200_000
    widget.checker.keeper.kind.value = "16"
    return widget


def test_clipping_is_asked_about_before_anything_is_written(
    widget, press, choose_file, tmp_path, monkeypatch
):
    true = widget.checker.after[0].data

    def save(answer):
        path = choose_file(tmp_path / f"{answer}.ome.tif")

        def respond(box):
            assert "168 samples (25.0 %)" in box.text()
            assert not path.exists()
            next(each for each in box.buttons() if each.text().endswith(answer)).click()

        monkeypatch.setattr(QMessageBox, "exec", respond)
        press(widget, "Save result")
        return path

    assert not save("Cancel").exists()
    assert_allclose(tifffile.imread(save("Floating point")), true)
    assert tifffile.imread(save("Clip")).max() == 65535
    with tifffile.TiffFile(scaled := save("Scale to fit")) as file:
        assert (file.asarray().dtype, file.asarray().max()) == (np.uint16, 50_000)
        assert "<Description>For the true values, multiply by 4.<" in file.ome_metadata
    assert_allclose(st.read(scaled).data, true, atol=2)


def test_naparis_own_save_does_not_clip_a_result_badly(widget, tmp_path):
    layers = [layer.as_layer_data_tuple() for layer in widget.checker.after]
    with pytest.raises(ValueError, match="would clip 168 samples"):
        files.write_layers(str(tmp_path / "a.png"), layers)
    assert not list(tmp_path.iterdir())
