"""Restoring a drawn region, or some frames or bands."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication

import napari_stnltv as st
from napari_stnltv.cli import main
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.work.runs import Run

BOX = [[(3.6, 7.6), (27.4, 35.4)]]
ROWS, COLUMNS = np.s_[4:28], np.s_[8:36]


def draw(viewer, widget, press):
    press(widget, "Draw a region")
    viewer.layers["region to restore"].add_rectangles(BOX)


def scripted(widget, press):
    press(widget, "Copy as a script")
    exec(QApplication.clipboard().text(), names := {})
    return names["result"].image


def test_a_region_of_some_frames_lies_on_its_input_also_when_reopened(
    viewer, dock, press, until, choose_file, tmp_path, rng
):
    film = rng.normal(100, 5, (5, 2, 32, 40)).astype(np.float32)
    scene = st.Scene(film, "TCYX", (0.5, 0.25), "µm", ("a", "b"), position=(100, -20))
    st.write(tmp_path / "film.ome.tif", scene)
    inputs = viewer.open(tmp_path / "film.ome.tif", plugin="napari-stnltv")
    widget = dock("Restore")
    draw(viewer, widget, press)
    widget.part.ranges["T"].value = "2-3"
    assert widget.part.folder.text().endswith("Only region, frames 2-3")
    press(widget, "Run")
    part = film[2:4, :, ROWS, COLUMNS]
    expected = st.restore(part, "TCYX", spacing=(0.5, 0.25)).image
    assert_array_equal(viewer.layers["b automatic (part)"].data, expected[:, 1])
    assert_array_equal(scripted(widget, press).swapaxes(0, 1), expected)
    path = choose_file(tmp_path / "out.ome.tif")
    press(widget, "Save result")
    saved = st.read(path)
    assert (saved.position, saved.channel_names) == ((102, -18), ("a", "b"))

    for reopened in (False, True):
        if reopened:
            for layer in widget.checker.after:
                viewer.layers.remove(layer)
            viewer.open(path, plugin="napari-stnltv")
            until(lambda: widget.checker.after and widget.checker.before == tuple(inputs))
        corner = widget.checker.after[0].data_to_world((0, 0, 0))
        assert_allclose(inputs[0].world_to_data(corner), (2, 4, 8))
        widget.show_removed.value = True
        until(lambda: widget.task is None)
        removed = widget.checker.result.removed(viewer)[1]
        assert_allclose(removed.data, (part - expected)[:, 1])
        assert_allclose(removed.data_to_world((0, 0, 0)), corner)
    choose_file(tmp_path / "report.html")
    press(widget, "Save report")
    page = [str(path), str(tmp_path / "shell.html"), "--overwrite"]
    assert main(["report", str(tmp_path / "film.ome.tif"), *page]) == 0
    shell, own = ((tmp_path / name).read_text("utf-8") for name in ("shell.html", "report.html"))
    assert "a part of the image: T 2–3, Y 4–27, X 8–35" in shell
    assert re.findall("<img.*?>", shell) == re.findall("<img.*?>", own) != []
    st.write(tmp_path / "other.ome.tif", st.Scene(film + 1, "TCYX"))
    assert main(["report", str(tmp_path / "other.ome.tif"), *page]) != 0
    with pytest.raises(ValueError, match="made from a part of the image: T 2–3"):
        st.report(tmp_path / "whole.html", scene, saved)


@pytest.mark.parametrize("suffix", [".hdr", ".tif"])
def test_bands_of_a_map_keep_their_wavelengths_references_and_ground(
    viewer, dock, press, until, choose_file, tmp_path, rng, suffix
):
    cube = rng.normal(100, 5, (12, 32, 40)).astype(np.float32)
    dark = rng.normal(10, 2, cube.shape).astype(np.float32)
    scene = st.Scene(
        cube, "CYX", wavelengths=tuple(range(400, 520, 10)), wavelength_unit="nm",
        bad_channels=(0, 5), transform=(30, 0, 1000, 0, -30, 9000), extra={"fwhm": [*range(1, 13)]},
    )  # fmt: skip
    st.write(tmp_path / "cube.hdr", scene)
    st.write(tmp_path / "unlit.hdr", st.Scene(dark, "CYX"))
    (layer,) = viewer.open(tmp_path / "cube.hdr", plugin="napari-stnltv")
    widget = dock("Restore")
    widget.instrument.references["dark"].use_file(tmp_path / "unlit.hdr")
    draw(viewer, widget, press)
    widget.part.ranges["C"].value = "3 to 10"
    press(widget, "Run")
    index, result = np.s_[3:11, ROWS, COLUMNS], widget.checker.after[0]
    part = st.Scene(cube[index], "CYX", bad_channels=(2,))
    expected = st.restore(part, settings=st.Settings(dark=st.Scene(dark[index], "CYX"))).image
    assert_allclose(result.data, expected, 1e-5)
    assert_array_equal(scripted(widget, press), result.data)
    path = choose_file(tmp_path / f"out{suffix}")
    press(widget, "Save result")
    saved = st.read(path)
    assert saved.wavelengths == tuple(range(430, 510, 10))
    assert list(saved.extra["fwhm"]) == [*range(4, 12)]
    assert saved.bad_channels == (2,)
    assert saved.transform == pytest.approx((30, 0, 1240, 0, -30, 8880))

    viewer.layers.remove(result)
    (result,) = viewer.open(path, plugin="napari-stnltv")
    until(lambda: widget.checker.after == (result,) and widget.checker.before == (layer,))
    assert_allclose(layer.world_to_data(result.data_to_world((0, 0, 0))), (3, 4, 8))
    viewer.cursor.position = layer.data_to_world((4, 10, 20))
    until(lambda: widget.checker.cube.spectrum.lines)
    after = next(line for line in widget.checker.cube.spectrum.lines if line[0] == "After")
    assert_allclose(after[2][3:], expected[3:, 6, 12], 1e-5)


def test_a_part_of_a_turned_image_stays_on_it_and_takes_its_defects(viewer, dock, press, rng):
    image = rng.normal(100, 5, (32, 40)).astype(np.float32)
    place = {"rotate": 30, "scale": (2, 2), "translate": (5, 7)}
    layer = viewer.add_image(image, **place)
    painted = np.zeros(image.shape, np.uint8)
    painted[10:12, 20:23] = 1
    widget = dock("Restore")
    widget.missing.defects.value = viewer.add_labels(painted, **place)
    draw(viewer, widget, press)
    press(widget, "Run")
    (result,) = widget.checker.after
    assert_allclose(layer.world_to_data(result.data_to_world((0, 0))), (4, 8), atol=1e-5)
    assert take((result,), "YX").about.position == pytest.approx(result.translate)
    expected = st.restore(image[ROWS, COLUMNS], mask=painted[ROWS, COLUMNS] == 0, spacing=(2, 2))
    assert_array_equal(result.data, expected.image)
    assert_array_equal(scripted(widget, press), expected.image)


def test_a_reopened_part_follows_a_voxel_size_that_was_typed_since(
    viewer, dock, press, until, choose_file, tmp_path, rng
):
    layer = viewer.add_image(rng.normal(100, 5, (32, 40)))
    widget = dock("Restore")
    draw(viewer, widget, press)
    press(widget, "Run")
    path = choose_file(tmp_path / "out.ome.tif")
    press(widget, "Save result")
    viewer.layers.remove(widget.checker.after[0])
    widget.blur.voxel.value = "0.5"
    widget.blur.sampling.commit()
    (result,) = viewer.open(path, plugin="napari-stnltv")
    until(lambda: tuple(result.scale) == (0.5, 0.5))
    assert_allclose(layer.world_to_data(result.data_to_world((0, 0))), (4, 8))


def test_a_part_that_is_none_is_refused_and_none_reaches_the_next_image(viewer, dock, press, noisy):
    viewer.add_image(noisy, axis_labels=tuple("TYX"))
    widget = dock("Restore")
    for text in ("2-1", "0-3", "all"):
        widget.part.ranges["T"].value = text
        press(widget, "Run", fails="Frames: give the first and the last, within 0-2")
    widget.part.ranges["T"].value = "1"
    press(widget, "Draw a region")
    press(widget, "Run", fails="Draw a rectangle")
    viewer.layers["region to restore"].add_rectangles([[(50, 50), (60, 60)]])
    press(widget, "Run", fails="outside the image")
    viewer.add_image(noisy + 1, axis_labels=tuple("TYX"))
    assert not widget.part.chosen


def test_what_was_given_for_each_band_or_frame_is_cut_with_them(viewer, rng):
    source = take((viewer.add_image(np.zeros((4, 3, 16, 16))),), "CTYX")
    psf, shifts = rng.random((4, 3, 3)), [(0, 0), (0.5, 0), (0, 0.5)]
    noise = st.Noise(sigma=(1, 2, 3, 4), gain=2, correlation=(0.1, 0.2), mixing=[(5, 6, 7, 8)])
    whole = Run(source, st.Settings("CTYX", psf=psf, noise=noise, shifts=shifts))
    cut = whole.on_part({"C": (1, 3), "T": (1, 3)}).resolved()
    assert cut.noise == st.Noise(sigma=(2, 3), gain=2, correlation=(0.1, 0.2), mixing=[(6, 7)])
    assert cut.shifts == ((0.5, 0), (0, 0.5))
    assert_allclose(cut.psf, whole.settings.psf[1:3])
    measured = Run(source, st.Settings("CTYX"), psf=lambda: st.Scene(psf.T, "YXC"))
    assert_allclose(measured.on_part({"C": (1, 3)}).resolved().psf.data, psf.T[..., 1:3])
    with pytest.raises(ValueError, match="2 values were given, and the image has 4 bands"):
        Run(source, st.Settings(noise=(1, 2))).on_part({"C": (1, 3)})


def test_a_wiped_cube_keeps_the_contrast_of_the_band_in_view(
    viewer, dock, press, until, tmp_path, rng
):
    levels = 100.0 * np.arange(1, 13)
    cube = rng.normal(levels[:, None, None], 5, (12, 24, 24)).astype(np.float32)
    st.write(tmp_path / "cube.hdr", st.Scene(cube, "CYX"))
    (layer,) = viewer.open(tmp_path / "cube.hdr", plugin="napari-stnltv")
    widget = dock("Restore")
    widget.part.ranges["C"].value = "2-8"
    press(widget, "Run")
    widget.checker.slider.setValue(50)
    until(lambda: "divide" in viewer.layers)
    for band in (11, 3):
        viewer.dims.set_point(0, band)
        assert_allclose(layer.contrast_limits, levels[band], atol=30)


def test_the_open_part_is_no_wider_than_the_first_panel(viewer, on_screen, dock, press, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    width = widget.form.minimumSizeHint().width()
    press(widget, "Part")
    assert widget.part.minimumSizeHint().width() <= width


def test_a_region_is_shown_only_with_its_image(viewer, dock, press, noisy):
    viewer.add_image(noisy)
    widget = dock("Restore")
    viewer.add_image(noisy + 1)
    draw(viewer, widget, press)
    for index in (0, 1):
        widget.image.box.activated.emit(index)
        assert viewer.layers["region to restore"].visible == bool(index)
