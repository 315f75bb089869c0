"""How a scan, a spectral axis and a contrast are shown once a file is open."""

import re

import numpy as np
import pytest
from qtpy.QtWidgets import QLabel, QLineEdit

import napari_stnltv as st
from napari_stnltv.plugin.controls.plot import band_axis

LONG_NUMBER = re.compile(r"\.\d{7}")


@pytest.fixture
def opened(viewer, qtbot, tmp_path):
    def opened(scene, plugin="napari-stnltv", name="a.ome.tif"):
        st.write(tmp_path / name, scene)
        layers = viewer.open(tmp_path / name, plugin=plugin)
        qtbot.wait(1)
        return layers

    return opened


def on_screen_shape(viewer, layer):
    return tuple(layer.data.shape[d - viewer.dims.ndim + layer.ndim] for d in viewer.dims.displayed)


@pytest.mark.parametrize(
    ("axes", "shape", "plugin"),
    [
        ("YZX", (1, 24, 28), "napari-stnltv"),
        ("ZYX", (24, 1, 28), "napari"),
        ("ZYX", (24, 28, 1), "napari-stnltv"),
        ("TYX", (24, 1, 28), "napari-stnltv"),
    ],
)
def test_a_scan_along_a_line_opens_as_a_picture(viewer, opened, dock, noisy, axes, shape, plugin):
    (layer,) = opened(st.Scene(noisy[0].reshape(shape), axes), plugin)
    if plugin == "napari":
        dock("Restore")
    assert on_screen_shape(viewer, layer) == (24, 28)
    (other,) = opened(st.Scene(noisy[:, :9], "ZYX"), name="b.ome.tif")
    assert on_screen_shape(viewer, other) == (9, 28)


@pytest.mark.usefixtures("on_screen")
def test_an_xz_scan_is_previewed_and_restored_face_on(viewer, opened, dock, press, until, noisy):
    opened(st.Scene(noisy[:1], "YZX"))
    widget = dock("Restore")
    press(widget, "Preview")
    until(lambda: len(viewer.layers) > 1)
    assert min(on_screen_shape(viewer, viewer.layers[-1])) > 8  # As much as is in view.
    press(widget, "Run")
    assert on_screen_shape(viewer, widget.checker.after[0]) == (24, 28)


def test_the_contrast_slider_reaches_the_extremes(opened, rng):
    data = rng.integers(100, 200, (2, 64, 64), np.int16)
    data[1, 0, :3] = 9000, 5, -32768
    layer = opened(st.Scene(data, "CYX", nodata=-32768))[1]
    assert layer.contrast_limits[1] < 200
    assert list(layer.contrast_limits_range) == [5, 9000]


def test_wavelengths_are_shown_short_and_used_exactly(viewer, opened, dock, noisy):
    emission = (450.00000000000006, 515.5218240000002, 653.596769)
    optics = st.Optics("widefield", na=1.4000000000000001, immersion=1.518, emission=emission)
    names = tuple(f"{each} nm" for each in emission)
    layers = opened(st.Scene(noisy, "CYX", (0.1, 0.1), "µm", names, optics=optics))
    assert [layer.name for layer in layers] == ["450 nm", "515.522 nm", "653.597 nm"]
    widget = dock("Restore")
    widget.blur.kind.value = "optics"
    texts = {each.text(): each for each in widget.findChildren((QLabel, QLineEdit))}
    assert not LONG_NUMBER.search(" ".join(texts))
    assert widget.settings().psf == optics
    texts["450, 515.522, 653.597"].setText("450, 520, 650")
    assert widget.settings().psf.emission == (450, 520, 650)


@pytest.mark.parametrize(
    ("unit", "label"),
    [("nm", "Wavelength"), ("eV", "Energy"), ("1/cm", "Wavenumber"), ("ns", "Time")],
)
def test_a_spectral_axis_keeps_its_own_unit(viewer, opened, rng, unit, label):
    places = tuple(np.linspace(1.1, 3.3, 8).tolist())
    cube = st.Scene(rng.random((8, 9, 10)), "CYX", wavelengths=places, wavelength_unit=unit)
    (layer,) = opened(cube)
    assert viewer.dims.axis_labels[0] == f"2.0429 {unit}"
    assert band_axis(layer.metadata["stnltv"]["scene"], 8) == (places, f"{label} ({unit})")


def test_real_spectra_and_counts(viewer, qtbot, data_dir):
    pytest.importorskip("rsciio")
    folder = data_dir / "formats" / "other"
    (counts,) = viewer.open(folder / "test_STEM_image.dm3", plugin="napari-stnltv")
    assert (type(counts).__name__, counts.data.dtype) == ("Image", np.uint32)
    (raman,) = viewer.open(folder / "renishaw_test_streamline.wdf", plugin="napari-stnltv")
    qtbot.wait(1)
    assert re.fullmatch(r"\d{4}(\.\d)? 1/cm", viewer.dims.axis_labels[0])
    assert band_axis(raman.metadata["stnltv"]["scene"], 394)[1] == "Wavenumber (1/cm)"
