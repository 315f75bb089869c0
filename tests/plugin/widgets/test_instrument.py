"""References and channel alignment in the widgets."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication

import napari_stnltv as st
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.work import folder, references
from napari_stnltv.presentation.batch.news import Standing


@pytest.fixture
def capture(viewer, tmp_path, rng):
    """An open cube of counts beside its references. Returns its reflectance, by hand."""
    light = np.linspace(500, 1500, 20) * np.linspace(1, 2, 7)[:, None, None]
    clean = np.where(np.arange(16)[:, None] < 8, 0.2, 0.7)
    counts = np.rint(100 + light * clean + rng.normal(0, 10, (7, 16, 20)))
    white = np.rint(100 + light * np.ones((2, 1)))
    files = {"a": counts, "DARKREF_a": 0 * white + 100, "WHITEREF_a": white}
    for name, data in files.items():
        st.write(tmp_path / f"{name}.hdr", st.Scene(data.astype(np.uint16), "CYX"))
    viewer.open(tmp_path / "a.hdr", plugin="napari-stnltv")
    return (counts - 100) / (white[:, :1] - 100)


def test_references_beside_a_cube_are_offered_and_the_result_is_checked_in_reflectance(
    viewer, dock, press, until, capture, choose_file, tmp_path, monkeypatch
):
    threads, read = set(), references.read_reference
    monkeypatch.setattr(
        references, "read_reference", lambda p: threads.add(threading.get_ident()) or read(p)
    )
    widget = dock("Restore")
    assert "dark and white references" in widget.instrument.offer.text()
    assert widget.settings().white is None
    press(widget, "Use")
    assert not widget.instrument.offer.text()
    assert widget.instrument.folder.text() == "▸ Instrument: dark, white"
    press(widget, "Run")
    assert threads
    assert threading.get_ident() not in threads
    result = viewer.layers["a automatic"]
    assert_allclose(result.contrast_limits, (0.2, 0.7), atol=0.08)
    widget.show_removed.value = True
    until(lambda: widget.task is None)
    assert_allclose(viewer.layers["a removed"].data, capture - result.data, atol=1e-4)
    viewer.cursor.position = (0, 3, 5)
    until(lambda: widget.checker.cube.spectrum.lines)
    before = widget.checker.cube.spectrum.lines[0][2]
    assert_allclose(before, capture[:, 3, 5], atol=1e-4)

    choose_file(tmp_path / "WHITEREF_a.hdr")
    for action in ("Save result", "Save report", "Save settings"):
        press(widget, action, fails="would replace the input or a reference")
    choose_file(tmp_path / "b.png")
    press(widget, "Save result", fails="PNG would round")
    choose_file(tmp_path / "b.tif")
    widget.checker.keeper.kind.value = "same"
    press(widget, "Save result", fails="whole numbers would lose")
    widget.apply(widget.settings())
    choose_file(tmp_path / "DARKREF_a.hdr")
    press(widget, "Save settings", fails="would replace the input or a reference")


def test_a_script_and_a_folder_get_the_references(
    viewer, dock, press, capture, tmp_path, monkeypatch
):
    widget = dock("Restore")
    widget.instrument.references["white"].use_file(tmp_path / "WHITEREF_a.hdr")
    widget.instrument.references["dark"].value = (viewer.add_image(np.full((16, 20), 90.0)),)
    assert widget.image.layers == (viewer.layers["a"],)
    press(widget, "Copy as a script")
    script, names = QApplication.clipboard().text(), {}
    assert "base64" not in script
    monkeypatch.setattr(st, "restore", lambda image, settings: prepare(image, settings))
    exec(script, names)
    for kind in ("dark", "white"):
        given = (getattr(each, kind).data for each in (names["result"].settings, widget.settings()))
        assert_allclose(*given)

    def command(arguments, *_):
        assert st.Settings.load(arguments[-1]).white is not None
        assert [name[2:] for name in arguments[1:-3]] == ["a.hdr"]
        yield Standing(summary="1 restored, 0 failed")

    monkeypatch.setattr(folder, "_follow", command)
    monkeypatch.setattr(dialogs, "folder_to_use", lambda *_: tmp_path)
    press(widget, "Restore a folder")


def test_a_reference_is_neither_the_image_nor_a_control(viewer, dock, press, capture, tmp_path):
    viewer.open(tmp_path / "WHITEREF_a.hdr", plugin="napari-stnltv")
    widget = dock("Unmix")
    assert (widget.image.box.count(), widget.image.box.currentText()) == (1, "a")
    assert not widget.controls.value
    flat, white = (widget.instrument.references[kind] for kind in ("flat", "white"))
    white.value = (viewer.layers["WHITEREF_a"],)
    flat.value = white.value
    assert white.value is None
    widget.image.use_selected()
    flat.value = (viewer.layers["WHITEREF_a"],)
    press(widget, "Unmix", fails="is its own flat reference")


def test_a_page_for_each_channel_is_no_stack_of_frames(viewer, dock, noisy, tmp_path):
    viewer.add_image(noisy.transpose(1, 2, 0), rgb=True)
    tifffile.imwrite(tmp_path / "dark.tif", noisy, photometric="minisblack")
    widget = dock("Restore")
    widget.instrument.references["dark"].use_file(tmp_path / "dark.tif")
    assert_allclose(widget.settings().dark.data, noisy.transpose(1, 2, 0))


def test_shifts_are_taken_from_a_result_and_outlast_it(viewer, dock, noisy):
    shifts = ((0, 0), (1.5, -2), (0, 0.25))
    found = st.Settings(channel_shifts="auto", chosen=st.Chosen(st.Noise(), channel_shifts=shifts))
    about = st.Scene(None, "CYX", settings=found.to_dict())
    beads = viewer.add_image(noisy, name="beads", metadata={"stnltv": {"scene": about}})
    viewer.add_image(noisy)
    widget = dock("Restore")
    box = widget.instrument.controls["channel_shifts"]
    box.setCurrentText("As in beads")
    viewer.layers.remove(beads)
    assert widget.settings().channel_shifts == shifts
    widget.apply(replace(found, dark={"axes": "YXC", "shape": [9, 9, 1], "sha256": "0"}))
    assert (box.value, box.itemText(2)) == ("auto", "From the settings")
    with pytest.raises(ValueError, match="Choose it again under Instrument"):
        widget.settings()
