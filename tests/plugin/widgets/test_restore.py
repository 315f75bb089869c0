import math
from dataclasses import fields

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf


def settings_of(layer):
    return st.Settings.from_dict(layer.metadata["stnltv"]["settings"])


def test_the_result_is_that_of_a_script_and_overlays_its_source(viewer, dock, press, noisy):
    source = viewer.add_image(
        noisy, name="cells", scale=(1, 0.5, 0.5), translate=(0, 3, -2), rotate=20,
        shear=(0, 0, 0.2), affine=np.diag([1, 2, 2, 1]), units=("pixel", "µm", "µm"),
        axis_labels=("channel", "y", "x"), colormap="green", contrast_limits=(5, 210), gamma=0.8,
    )  # fmt: skip
    widget = dock("Restore")
    assert widget.image.axes.value == "CYX"
    assert "guess" not in widget.image.summary.text()
    widget.strength.value = 1.5
    press(widget, "Run")

    result = viewer.layers["cells automatic"]
    expected = st.restore(noisy, "CYX", strength=1.5, spacing=(0.5, 0.5))
    assert_array_equal(result.data, expected.image)
    assert settings_of(result) == expected.settings
    assert_allclose(result.data_to_world((1, 5, 9)), source.data_to_world((1, 5, 9)))
    for name in ("units", "axis_labels", "contrast_limits", "gamma"):
        assert getattr(result, name) == getattr(source, name)
    assert result.colormap.name == "green"


def test_the_passes_of_denoising_are_plotted_as_one_falling_line(viewer, dock, press, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    press(widget, "Run")
    ((_, passes, changes),) = widget.convergence.lines
    assert passes[:2] == [1, 2]
    assert changes[-1] < changes[0]


def test_channel_layers_come_back_as_channel_layers(viewer, dock, press, noisy):
    sources = viewer.add_image(noisy, channel_axis=0, name=["a", "b", "c"])
    viewer.layers.selection = sources[1:2]
    widget = dock("Restore")
    assert widget.image.layers == tuple(sources)
    press(widget, "Run")
    for source, expected in zip(sources, st.restore(noisy, "CYX").image, strict=True):
        result = viewer.layers[f"{source.name} automatic"]
        assert_array_equal(result.data, expected)
        assert result.colormap.name == source.colormap.name


def test_any_selected_layers_are_channels_if_they_have_one_shape(viewer, dock, press, noisy):
    layers = [viewer.add_image(data) for data in (noisy[0], noisy[1], noisy[2, :9])]
    widget = dock("Restore")
    viewer.layers.selection = layers
    press(widget, "Selected")
    press(widget, "Run", fails="need one shape")
    viewer.layers.remove(layers[2])
    assert widget.image.source().shape == (2, 24, 28)


def test_colour_comes_back_as_colour_without_alpha(viewer, dock, press, noisy):
    rgba = np.dstack([*noisy.clip(0, 255), np.full(noisy.shape[1:], 255)]).astype(np.uint8)
    viewer.add_image(rgba, name="photo", rgb=True, scale=(2, 2))
    press(dock("Restore"), "Run")
    result = viewer.layers["photo automatic"]
    assert result.rgb
    assert tuple(result.contrast_limits) == (0, 255)
    assert_array_equal(result.data, st.restore(rgba[..., :3], "YXC").image)


def test_lazy_multiscale_layers_are_restored_at_full_size(viewer, dock, press, noisy):
    for plane, name in zip(noisy.astype(">f4"), "ab", strict=False):
        levels = [da.from_array(plane), da.from_array(plane[::2, ::2])]
        viewer.add_image(levels, multiscale=True, name=name)
    viewer.layers.select_all()
    press(dock("Restore"), "Run")
    assert_array_equal(viewer.layers["b automatic"].data, st.restore(noisy[:2], "CYX").image[1])


def test_an_upscaled_result_covers_the_same_ground(viewer, dock, press, noisy):
    source = viewer.add_image(noisy[0], scale=(2, 2), translate=(5, 1), rotate=30)
    widget = dock("Restore")
    widget.expert.controls["upscale"].value = "2"
    press(widget, "Run")
    result = viewer.layers[-1]
    assert result.data.shape == (48, 56)
    for fine, coarse in (((-0.5, -0.5), (-0.5, -0.5)), ((47.5, 55.5), (23.5, 27.5))):
        assert_allclose(result.data_to_world(fine), source.data_to_world(coarse))


def test_axes_and_spacing_come_from_the_file(viewer, dock, press, rng, tmp_path):
    stack = rng.normal(100, 5, (3, 4, 16, 16)).astype(np.float32)
    st.write(tmp_path / "stack.ome.tif", st.Scene(stack, "ZCYX", (0.6, 0.2, 0.2), "µm"))
    viewer.open(tmp_path / "stack.ome.tif")
    widget = dock("Restore")
    assert widget.image.axes.value == "ZCYX"
    widget.blur.kind.value = "gaussian"
    press(widget, "Run")
    used = settings_of(viewer.layers[-1])
    assert used.spacing == pytest.approx((0.6, 0.2, 0.2))
    assert_allclose(used.psf, gaussian_psf((1, 1, 1)))


def test_a_measured_psf_is_centred_and_normalised(viewer, dock, press, noisy):
    bead = np.full((15, 15), 10.0)
    bead[1:10, 4:13] += 1e4 * gaussian_psf(1)
    viewer.add_image(noisy)
    widget = dock("Restore")
    widget.blur.kind.value = "layer"
    press(widget, "Run", fails="Choose the layer that holds the PSF")
    viewer.add_image(bead)
    assert widget.image.layers[0].name == "noisy"
    press(widget, "Run")
    psf = settings_of(viewer.layers["noisy automatic"]).psf
    assert psf.sum() == pytest.approx(1)
    assert np.unravel_index(psf.argmax(), psf.shape) == tuple(n // 2 for n in psf.shape)


@pytest.mark.parametrize("marking", ["nodata", "labels", "rectangle", "ellipse", "line"])
def test_marked_defects_are_filled_in(viewer, dock, press, clean, noisy, marking):
    noisy[:, 7:9, 20:24] = 9999
    viewer.add_image(noisy, name="cells", scale=(1, 2, 2), translate=(0, 10, 0))
    widget = dock("Restore")
    if marking == "nodata":
        widget.missing.nodata.value = "9999"
    elif marking == "labels":
        painted = np.zeros((3, 60, 60), np.uint8)
        painted[1, 23:28, 39:48] = 5
        widget.missing.defects.value = viewer.add_labels(painted)
    else:
        corners = {"line": [(25, 38), (25, 48)]}.get(
            marking, [(20, 36), (20, 50), (30, 50), (30, 36)]
        )
        widget.missing.defects.value = viewer.add_shapes(
            [corners], shape_type=marking, edge_width=5
        )
    press(widget, "Run")
    assert np.abs(viewer.layers["cells automatic"].data - clean)[:, 7:9, 20:24].max() < 100


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("axes", "YX", "one letter for each axis"),
        ("sigma", "ten", "cannot read 'ten'"),
        ("sigma", "1, 2", "the image has 3 channels"),
        ("value_range", "5, 1", "low ≤ high"),
    ],
)
def test_bad_input_is_explained(viewer, dock, press, noisy, name, text, message):
    widget = dock("Restore")
    press(widget, "Run", fails="There is no image")
    viewer.add_image(noisy)
    widget.expert.controls.get(name, widget.image.axes).value = text
    press(widget, "Run", fails=message)


def test_every_setting_survives_loading_and_saving(
    viewer, dock, press, noisy, choose_file, tmp_path
):
    settings = st.Settings(
        axes="TYX", method="st-nltv", strength=1.234, psf=gaussian_psf(0.7), spacing=(1, 2),
        noise=st.Noise((1e-7, 2, 3), 0.5, -4, (0.1, 0.2), 0.01), nodata=-1, value_range=(0, None),
        upscale=2, shifts=((0, 0), (0.5, 0.25), (1, 1)), time="fuse", hot_pixels=False,
        sensing=((8, 8), 0.5, 3), p=math.inf, coupled=False, window=7, patch=3, delta=20,
        neighbors=None, patches="uniform", neighborhood="nearest", eta=12.5, fidelity="l1",
        solver="mlfbf", projection="epigraphical", tol=0, max_iter=9, stripes="rows",
        border="mirror", ripple=False, comb=False, fill_nodata="none", channel_shifts=((0, 0.5),),
        dark=st.Scene(noisy[0, :, :, None], "YXC"), flat=st.Scene(noisy[1, :1, :, None], "YXC"),
    )  # fmt: skip
    viewer.add_image(noisy)
    widget = dock("Restore")
    elsewhere = {"axes", "strength", "psf", "nodata", "noise", "spectra", "sum_to_one", "chosen"}
    elsewhere |= {"unit", "fit_psf", *widget.instrument.references}
    controls = widget.expert.controls | widget.instrument.controls
    assert {field.name for field in fields(st.Settings)} <= {*controls, *elsewhere}
    widget.expert.controls["method"].value = "st-nltv"
    assert widget.settings() == st.Settings(axes="CYX", method="st-nltv")
    # A setting at its default would survive without its control. The weight excludes η.
    given, defaults = settings.to_dict(), st.Settings().to_dict()
    untried = {name for name in controls if given.get(name, 0) == defaults.get(name, 1)}
    assert untried <= {"weight"}

    settings.save(choose_file(tmp_path / "given.json"))
    press(widget, "Load settings")
    choose_file(tmp_path / "saved.json")
    press(widget, "Save settings")
    assert st.Settings.load(tmp_path / "saved.json") == settings

    (tmp_path / "saved.json").write_text("{")
    press(widget, "Load settings", fails="not a JSON settings file")


@pytest.mark.parametrize("origin", ["file", "edited file", "layers"])
def test_the_copied_script_gives_the_same_result(viewer, dock, press, noisy, tmp_path, origin):
    if origin == "layers":
        viewer.add_image(noisy, channel_axis=0, name=["it's", 'a "b"', "c\\"])
    else:
        tifffile.imwrite(tmp_path / "my céll.tif", noisy, imagej=True, metadata={"axes": "CYX"})
        (layer,) = viewer.open(tmp_path / "my céll.tif")
        layer.data = layer.data + (origin == "edited file")
    widget = dock("Restore")
    widget.missing.defects.value = viewer.add_shapes([[(2, 2), (5, 9)]], shape_type="rectangle")
    widget.blur.kind.value = "uniform"
    widget.expert.controls["method"].value = "st-tv"
    widget.expert.controls["p"].value = math.inf
    widget.expert.controls["weight"].value = "20"
    press(widget, "Run")
    press(widget, "Copy as a script")

    script, names = QApplication.clipboard().text(), {}
    assert ("st.read(" in script) == (origin == "file")
    exec(script, names)
    shown = [layer.data for layer in viewer.layers if layer.name.endswith("ST-TV")]
    assert_array_equal(names["result"].image, np.squeeze(shown))
