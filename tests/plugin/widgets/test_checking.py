"""Before and after, what was removed, cubes, and the report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_stnltv as st
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.layers.view import canvas_grid
from napari_stnltv.plugin.layers.wipe import Wipe
from napari_stnltv.plugin.work.runs import Run


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


@pytest.fixture
def restored(viewer, dock, press, noisy):
    viewer.add_image(noisy[:2], channel_axis=0, name=["a", "b"])
    widget = dock("Restore")
    press(widget, "Run")
    return widget


@pytest.fixture
def cube(viewer, rng, tmp_path, qtbot):
    """Its bands grow brighter, from 500 to 900 nm."""
    levels = 100 * np.arange(1, 10)
    data = (levels + rng.normal(0, 5, (16, 18, 9))).astype(np.float32)
    data[:8] += levels / 2
    wavelengths = tuple(map(float, range(500, 901, 50)))
    scene = st.Scene(data, "YXC", wavelengths=wavelengths, wavelength_unit="nm")
    st.write(tmp_path / "cube.hdr", scene)
    (layer,) = viewer.open(tmp_path / "cube.hdr", plugin="napari-stnltv")
    qtbot.wait(1)
    return layer


def test_one_control_flips_and_wipes_all_channels(viewer, restored, press, until):
    assert visible(viewer) == ["a automatic", "b automatic"]
    press(restored, "Flip")
    assert visible(viewer) == ["a", "b"]
    viewer.layers["a"].contrast_limits = (0, 77)
    restored.checker.slider.setValue(25)
    until(
        lambda: visible(viewer) == ["a", "b", "a automatic (wipe)", "b automatic (wipe)", "divide"]
    )
    strip = viewer.layers["a automatic (wipe)"]
    assert_array_equal(strip.data, viewer.layers["a automatic"].data[:, 21:])
    assert_allclose(strip.data_to_world((0, 0)), (0, 21))
    assert strip.contrast_limits == [0, 77]
    line, camera = viewer.layers["divide"], getattr(viewer, "scene", viewer).camera
    assert_allclose(line.extent.world, [(0, 20.5), (23, 20.5)])
    camera.zoom *= 3
    assert_allclose(line.scale[1] * camera.zoom, 2)
    viewer.layers["b"].visible = False
    press(restored, "Flip")
    assert visible(viewer) == ["a automatic"]
    assert len(viewer.layers) == 4

    press(restored, "Run")
    press(restored, "Flip")
    assert visible(viewer) == ["a", "b"]


def test_the_handle_moves_towards_what_is_shown(viewer, restored):
    from qtpy.QtWidgets import QLabel, QStyle

    slider = restored.checker.slider
    ends = [label.text() for label in slider.parent().findChildren(QLabel)]
    shown = {"All before": ["a", "b"], "All after": ["a automatic", "b automatic"]}
    for end, text in enumerate(ends):
        slider.setValue(QStyle.sliderValueFromPosition(0, 100, end, 1, slider.invertedAppearance()))
        assert visible(viewer) == shown.pop(text)
    assert not shown


def test_in_a_grid_each_channel_is_wiped_in_its_cell(viewer, restored, until, noisy):
    grid, slider = canvas_grid(viewer), restored.checker.slider
    slider.setValue(25)
    grid.enabled = True
    try:
        wiped = [
            "a (wipe)",
            "a automatic (wipe)",
            "divide",
            "b (wipe)",
            "b automatic (wipe)",
            "divide [1]",
        ]
        until(lambda: visible(viewer) == wiped)
        cells = [grid.position(viewer.layers.index(name), viewer.layers) for name in wiped]
        assert cells[0] == cells[1] == cells[2] != cells[3] == cells[4] == cells[5]
        assert_array_equal(viewer.layers["b (wipe)"].data, noisy[1])
        strip = viewer.layers["b automatic (wipe)"]
        start = round(strip.translate[1])
        assert_array_equal(strip.data, viewer.layers["b automatic"].data[:, start:])
        assert viewer.layers["divide [1]"].translate[1] == start - 0.5 > 0
        slider.setValue(100)
        assert (visible(viewer), grid.stride) == (["a automatic", "b automatic"], 1)
    finally:
        grid.enabled = False


def test_a_result_of_a_region_is_divided_within_that_region(viewer, noisy):
    before = viewer.add_image(noisy[0], name="a")
    after = viewer.add_image(noisy[1, 4:12, 16:24], name="b", translate=(4, 16))
    wipe = Wipe(viewer)
    assert any(wipe.show((before,), (after,), (), 0.25) for _ in range(2))
    assert_allclose(viewer.layers["b (wipe)"].data_to_world((0, 0)), (4, 22))


def test_the_contrast_of_a_deblurring_follows_its_estimates(viewer, noisy):
    image = viewer.add_image(noisy[0])
    run, estimates = Run(take((image,), "YX"), st.Settings(psf=np.ones((3, 3)))), Passing(viewer)
    run.prepare()
    for gain in (1, 20, 8):
        estimates.update(run.output(gain * noisy[0]))
        assert_allclose(estimates.layers[0].contrast_limits[1], gain * noisy[0].max(), 0.05)
    estimates.layers[0].contrast_limits = (0, 77)
    estimates.update(run.output(30 * noisy[0]))
    assert estimates.layers[0].contrast_limits == [0, 77]


def test_a_restored_photograph_has_the_thumbnail_of_its_input(viewer, dock, press, noisy):
    photo = viewer.add_image(np.moveaxis(noisy, 0, -1).clip(0, 255).astype(np.uint8), rgb=True)
    widget = dock("Restore")
    press(widget, "Run")
    (result,) = widget.checker.after
    result.refresh()
    assert np.abs(result.thumbnail.astype(int) - photo.thumbnail).mean() < 20


def test_a_result_fills_a_view_that_had_gone_to_a_wider_image(viewer, dock, press, noisy):
    image = viewer.add_image(noisy[0])
    camera = getattr(viewer, "scene", viewer).camera
    widget, zoom = dock("Restore"), camera.zoom
    camera.center, camera.zoom = (40, 40), zoom / 5
    press(widget, "Run")
    assert_allclose(camera.center[-2:], (np.array(image.data.shape) - 1) / 2)
    assert camera.zoom > zoom / 2


def test_what_was_removed_is_shown_alone_around_grey(viewer, restored, until, noisy):
    restored.show_removed.value = True
    until(lambda: restored.task is None)
    assert visible(viewer) == ["a removed", "b removed"]
    layers = viewer.layers[-2:]
    assert_allclose(layers[1].data, noisy[1] - viewer.layers["b automatic"].data)
    low, high = layers[1].contrast_limits
    assert 20 < high == -low < 60
    assert_allclose(sum(x.colormap.map(np.array([0.5]))[0, :3] for x in layers), 0.5, atol=0.01)
    restored.show_removed.value = False
    assert visible(viewer) == ["a automatic", "b automatic"]


def test_an_image_that_is_opened_during_a_wipe_is_shown_whole(viewer, restored, noisy, until):
    restored.checker.slider.setValue(50)
    viewer.add_image(noisy[:2], channel_axis=0, name=["c", "d"])
    assert visible(viewer) == ["a automatic", "b automatic", "c", "d"]
    until(lambda: len(viewer.layers) == 6)


def test_a_preview_lies_on_the_input_and_ends_with_a_flip(viewer, restored, press, until):
    restored.preview.click()
    until(lambda: visible(viewer) == ["a", "b", "a preview", "b preview"])
    press(restored, "Flip")
    assert visible(viewer) == ["a automatic", "b automatic"]
    assert not restored.preview.isChecked()


@pytest.mark.usefixtures("on_screen")
def test_the_fold_opens_on_a_result_with_room_for_all_its_rows(restored, qtbot):
    checker = restored.checker
    qtbot.waitUntil(
        lambda: checker.visibleRegion().boundingRect().height() >= checker.sizeHint().height()
    )
    checker.folder.toggleButton().click()
    qtbot.waitUntil(lambda: checker.visibleRegion().isEmpty())


def test_deleting_the_result_uncovers_the_input(viewer, restored, qtbot):
    for name in ("a automatic", "b automatic"):
        viewer.layers.remove(name)
    qtbot.wait(1)
    assert visible(viewer) == ["a", "b"]


def test_the_band_slider_shows_the_wavelength_and_sets_the_contrast(viewer, cube):
    for band, label in ((1, "550 nm"), (8, "900 nm")):
        viewer.dims.set_current_step(0, band)
        assert viewer.dims.axis_labels[0] == label
        assert_allclose(cube.contrast_limits, np.array([100, 150]) * (band + 1), atol=20)
    cube.contrast_limits = (0, 2000)
    viewer.dims.set_current_step(0, 2)
    assert cube.contrast_limits == [0, 2000]


def test_a_cube_has_false_colour_and_spectra_before_and_after(viewer, cube, dock, press, until):
    widget = dock("Restore")
    checker = widget.checker.cube
    assert checker.bands.numbers == (7, 3, 1)
    press(widget, "Run")
    result = viewer.layers["cube automatic"]
    viewer.dims.set_current_step(0, 7)
    assert result.contrast_limits == cube.contrast_limits
    assert cube.contrast_limits[0] > 750

    viewer.cursor.position = (7, 3, 5)
    until(lambda: checker.spectrum._labels[0].endswith("y 3, x 5"))
    for (_, x, values), layer in zip(checker.spectrum.lines, (cube, result), strict=True):
        assert x[1] == 550
        assert_array_equal(values, layer.data[:, 3, 5])
    assert_allclose(checker.spectrum.difference[2], (cube.data - result.data)[:, 3, 5], atol=1e-4)
    assert len(checker.spectrum.figure.axes) == 2

    checker.false_color.value = True
    until(lambda: visible(viewer) == ["false colour, after"])
    shown = viewer.layers[-1]
    assert shown.rgb
    assert viewer.dims.axis_labels[0] == "850 nm"
    assert np.corrcoef(shown.data[0, ..., 0].ravel(), result.data[7].ravel())[0, 1] > 0.999
    assert shown.get_value((0, 2, 2), world=True) is not None
    press(widget, "Flip")
    assert visible(viewer) == ["false colour"]
    checker.false_color.value = False
    assert [layer.name for layer in viewer.layers] == ["cube", "cube automatic"]


def test_unmixing_has_a_residual_and_the_colours_of_its_dyes(
    viewer, dock, press, until, rng, tmp_path
):
    wavelengths = np.linspace(440, 660, 8)
    peaks = np.array([[620], [455], [540]])
    spectra = np.exp(-(((wavelengths - peaks) / 30) ** 2))
    amounts = np.zeros((20, 24, 3))
    amounts[:10, :, 0], amounts[:, :12, 1], amounts[14:, 16:, 2] = 100, 100, 100
    stack = (amounts @ spectra + rng.normal(0, 1, (20, 24, 8))).astype(np.float32)
    scene = st.Scene(stack, "YXC", wavelengths=tuple(wavelengths), wavelength_unit="nm")
    st.write(tmp_path / "stack.hdr", scene)
    np.savetxt(tmp_path / "dyes.csv", spectra[:2].T, delimiter=",", header="a,b", comments="")
    viewer.open(tmp_path / "stack.hdr", plugin="napari-stnltv")
    widget = dock("Unmix")
    widget.origin.value, widget.file.value = "file", tmp_path / "dyes.csv"
    press(widget, "Unmix")
    assert [layer.colormap.name for layer in widget.checker.after] == ["red", "blue"]

    widget.checker.show_removed.value = True
    until(lambda: widget.task is None)
    assert visible(viewer) == ["stack residual"]
    residual = viewer.layers[-1].data
    assert 0.6 < np.median(residual[:10]) < 1.3
    assert residual[14:, 16:].min() > 5 * residual[:10].max()


def test_the_report_is_that_of_the_library(restored, press, choose_file, noisy, tmp_path):
    page = choose_file(tmp_path / "page.html")
    press(restored, "Save report")
    text = page.read_text("utf-8")
    assert text.count("<img") == 3
    assert "The 2 channels were restored jointly" in text


def test_whole_numbers_are_refused_where_they_would_lose_the_image(
    viewer, dock, press, choose_file, noisy, tmp_path
):
    viewer.add_image(noisy[0] / 255)
    widget = dock("Restore")
    press(widget, "Run")
    widget.checker.keeper.kind.value = "16"
    choose_file(tmp_path / "a.tif")
    press(widget, "Save result", fails="Save as floating point")
    assert not list(tmp_path.iterdir())
