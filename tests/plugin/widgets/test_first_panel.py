"""What Restore shows without unfolding or scrolling: the method, the verdict, a run's size."""

import threading

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_stnltv as st
from napari_stnltv.cli import main


def test_the_method_is_in_sight_names_the_result_and_stays_with_its_image(
    viewer, dock, press, noisy
):
    first = viewer.add_image(noisy, name="cells")
    widget = dock("Restore")
    assert widget.method.native.isVisibleTo(widget)
    for method in ("st-tv", "auto", "st-nltv"):
        widget.method.value = method
        press(widget, "Run")
    names = [layer.name for layer in viewer.layers]
    assert names == ["cells", "cells ST-TV", "cells automatic", "cells ST-NLTV"]
    assert_array_equal(viewer.layers[1].data, st.restore(noisy, "CYX", method="st-tv").image)
    viewer.add_image(noisy[0])
    assert widget.method.value == "auto"
    widget.image.pick((first,))
    assert widget.method.value == "st-nltv"


def test_the_verdict_stays_with_its_result(viewer, dock, press, until, choose_file, tmp_path, rng):
    good = viewer.add_image(rng.normal(100, 4, (48, 64)), name="good")
    dark = viewer.add_image(np.full((48, 64), 10.0), name="dark")
    widget = dock("Restore")
    widget.image.pick((good,))
    widget.instrument.references["dark"].value = (dark,)
    press(widget, "Run")
    said = widget.verdict.text()
    assert said.startswith("No fault found.")
    assert said.endswith("Corrected by the dark reference.")

    viewer.add_image(7.0 * (np.hypot(*np.mgrid[-32:32, -32:32]) < 20))
    assert widget.verdict.isHidden()
    press(widget, "Run")
    doubt = widget.verdict.text()
    assert doubt.startswith("In doubt. This looks like an image of labels")
    assert widget.findings.warning.text() == widget.warning.text() == ""
    path = choose_file(tmp_path / "mask.ome.tif")
    press(widget, "Save result")
    assert widget.verdict.text() == doubt
    assert not widget.verdict.isHidden()
    widget.image.pick((good,))
    assert widget.verdict.text() == said

    viewer.layers.pop()
    viewer.open(path, plugin="napari-stnltv")
    until(lambda: widget.verdict.text() == doubt)
    assert widget.warning.text() == ""


@pytest.mark.usefixtures("on_screen")
def test_the_first_panel_needs_no_scrolling(viewer, dock, press, until, qtbot, tmp_path, rng):
    light = {"excitation": (405, 488), "emission": (450, 520), "pinhole": 1}
    optics = st.Optics("confocal", 1.4, 1.515, **light)
    stack = rng.poisson(50, (2, 3, 16, 16)).astype(np.uint16)
    scene = st.Scene(stack, "CZYX", (0.4, 0.1, 0.1), "µm", optics=optics)
    st.write(tmp_path / "stack.ome.tif", scene)
    viewer.open(tmp_path / "stack.ome.tif", plugin="napari-stnltv")
    viewer.window.resize(1366, 768)
    widget = dock("Restore")
    widget.blur.kind.value = "optics"
    microscope, bar = widget.blur.microscope, widget.scroll_area.verticalScrollBar()
    until(lambda: widget.findings.settled)
    assert microscope.fields["na"].native.isVisible()
    assert not microscope.fields["depth"].native.isVisible()
    if viewer.window._qt_window.height() < 768:
        pytest.skip("The screen is too small for a window of 768 pixels.")
    qtbot.wait(100)
    qtbot.waitUntil(lambda: bar.maximum() == 0)
    press(widget, "Run")
    qtbot.wait(100)
    assert widget.verdict.isVisible()
    assert widget.checker.slider.isVisible()
    # The form is laid out some events after its sections have opened and closed.
    qtbot.waitUntil(lambda: bar.maximum() == 0)


def test_a_section_takes_room_only_while_it_is_open_or_in_use(viewer, dock, press, noisy):
    viewer.add_image(noisy, axis_labels=tuple("TYX"))
    widget = dock("Restore")
    fold, field = widget.part.folder, widget.part.ranges["T"]
    assert fold.isHidden()
    press(widget, "Part")
    assert field.native.isVisibleTo(widget)
    field.value = "1"
    press(widget, "Part")
    assert fold.isVisibleTo(widget)
    assert not field.native.isVisibleTo(widget)
    field.value = ""
    assert fold.isHidden()


def test_a_large_run_says_so_before_it_reads_and_can_be_cancelled(viewer, dock, noisy):
    go_on = threading.Event()

    def held(block):
        if threading.current_thread().name == "stnltv-task":
            go_on.wait()
        return block

    film = da.zeros((4000, 512, 512), dtype="u2", chunks=(1, 512, 512))
    film = film.map_blocks(held, meta=film._meta)
    viewer.add_image(film, contrast_limits=(0, 1), axis_labels=tuple("TYX"))
    widget = dock("Restore")
    try:
        widget.run_button.click()
        said = widget.forecast.text()
        assert "1,049 million values, 4.2 GB" in said
        assert " min to " in said
        widget.cancel_button.click()
        assert widget.task is None
        assert widget.forecast.isHidden()
        widget.part.ranges["T"].value = "3"
        widget.run_button.click()
        assert widget.task is not None
        assert widget.forecast.isHidden()
        widget.cancel_button.click()
    finally:
        go_on.set()


def test_what_the_command_doubted_is_in_doubt_when_reopened(viewer, dock, until, tmp_path, rng):
    raw, result = tmp_path / "a.ome.tif", tmp_path / "b.ome.tif"
    st.write(raw, st.Scene(rng.normal(100, 4, (48, 64)), "YX", (0.5, 0.5), "µm"))
    assert main(["restore", str(raw), str(result), "--spacing", "2,2"]) == 0
    viewer.open(raw, plugin="napari-stnltv")
    widget = dock("Restore")
    viewer.open(result, plugin="napari-stnltv")
    until(lambda: widget.verdict.text().startswith("In doubt. The image states voxels of 0.5"))
