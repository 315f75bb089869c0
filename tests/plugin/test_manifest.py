"""What the plugin contributes to napari besides the work of its widgets."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit

import napari_stnltv as st
from napari_stnltv.plugin import demo, files, samples
from napari_stnltv.plugin.controls.form import Fold
from napari_stnltv.samples import SAMPLES

WIDGETS = ["Restore", "Simulate degradation", "Compare", "Unmix"]


def test_the_manifest_is_valid_and_loads_without_numba():
    code = f"""
import sys
from npe2 import PluginManifest
manifest = PluginManifest.from_distribution("napari-stnltv")
manifest.validate_imports()
given = manifest.contributions
assert [widget.display_name for widget in given.widgets] == {WIDGETS}
assert len(given.menus["napari/layers/filter"]) == len(given.widgets)
assert {{sample.key for sample in given.sample_data}} == {set(SAMPLES)}
from napari_stnltv import io
assert {{f"*{{suffix}}" for suffix in io.READ_SUFFIXES}} <= set(given.readers[0].filename_patterns)
assert set(io.WRITE_SUFFIXES) == {{e for each in given.writers for e in each.filename_extensions}}
assert "numba" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.usefixtures("on_screen")
@pytest.mark.parametrize("name", WIDGETS)
def test_a_widget_fits_a_small_screen_and_explains_its_controls(viewer, dock, qtbot, noisy, name):
    viewer.add_image(noisy, name="a long name " * 20)
    widget = dock(name)
    for fold in widget.findChildren(Fold):
        fold.expand(animate=False)
    viewer.window.resize(1366, 730)
    qtbot.wait(50)
    assert viewer.window.geometry()[2:] == (1366, 730)
    area = widget.scroll_area
    qtbot.waitUntil(lambda: area.widget().width() <= area.viewport().width() < 500)

    def explained(control):
        return control is not widget and (control.toolTip() or explained(control.parentWidget()))

    controls = widget.findChildren((QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit))
    assert [each for each in controls if each.isVisible() and not explained(each)] == []


@pytest.mark.parametrize(
    ("key", "shapes"),
    [
        ("chelsea", [(300, 451, 3)]),
        ("phantom", [(384, 384)] * 3),
        ("indian-pines", [(200, 145, 145)]),
    ],
)
def test_samples_open_with_known_axes(viewer, dock, key, shapes):
    assert [layer.data.shape for layer in viewer.open_sample("napari-stnltv", key)] == shapes
    assert "guess" not in dock("Restore").image.summary.text()


def test_a_sample_without_its_extra_gives_the_line_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    with pytest.raises(ValueError, match=r'pip install "napari-stnltv\[tensorly\]"'):
        SAMPLES["indian-pines"]()


def test_the_demo_is_ready_to_restore(viewer):
    widget = demo.set_up(viewer, samples.phantom())
    assert widget.image.source().name == "phantom degraded"
    assert widget.settings().noise.sigma > 0


@pytest.mark.parametrize(("channels", "name"), [(2, "a.ome.tif"), (8, "a.hdr"), (2, "a.zarr")])
def test_metadata_survives_opening_restoring_and_saving(
    viewer, dock, press, rng, tmp_path, channels, name
):
    scene = st.Scene(
        rng.normal(50, 5, (16, 20, channels)).astype(np.float32), "YXC", (30.0, 30.0), "m",
        tuple(f"band {n}" for n in range(channels)), tuple(400.0 + np.arange(channels)), "nm",
    )  # fmt: skip
    st.write(tmp_path / "scene.hdr", scene)
    opened = viewer.open(tmp_path / "scene.hdr", plugin="napari-stnltv")
    assert len(opened) == (2 if channels == 2 else 1)
    press(dock("Restore"), "Run")
    results = viewer.layers[len(opened) :]
    files.write_layers(str(tmp_path / name), [x.as_layer_data_tuple() for x in results[::-1]])

    saved = st.read(tmp_path / name)
    assert_array_equal(np.moveaxis(saved.data, saved.axes.index("C"), -1), st.restore(scene).image)
    for field in ("spacing", "unit", "channel_names", "wavelengths"):
        assert getattr(saved, field) == getattr(scene, field)
    assert saved.settings["chosen"] is not None


def test_napari_finds_the_writer_and_keeps_other_headers(viewer, noisy, tmp_path):
    layer = viewer.add_image(noisy)
    with pytest.raises(ValueError, match="axes of noisy are not known"):
        files.write_layers(str(tmp_path / "a.hdr"), [layer.as_layer_data_tuple()])
    layer.axis_labels = ("c", "y", "x")
    viewer.layers.save(str(tmp_path / "a.hdr"), plugin="napari-stnltv")
    assert_array_equal(st.read(tmp_path / "a.hdr").data, noisy)

    (tmp_path / "sky.hdr").write_bytes(b"#?RADIANCE\n")
    assert files.get_reader(str(tmp_path / "sky.hdr")) is None
