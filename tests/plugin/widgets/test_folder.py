from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_stnltv as st
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.widgets.batch import dock_batch
from napari_stnltv.plugin.work.folder import _only_typed, restore_folder


@pytest.fixture
def folders(viewer, monkeypatch, noisy, tmp_path):
    """Two images and a damaged one, of which the first is open."""
    (raw := tmp_path / "raw").mkdir()
    for name, image in (("a", noisy), ("b", noisy[:, ::-1])):
        st.write(raw / f"{name}.tif", st.Scene(image + 100, "CYX"))
    (raw / "c.tif").write_bytes(b"no image")
    viewer.open(raw / "a.tif", plugin="napari-stnltv")
    answers = [raw, tmp_path / "-restored"]
    monkeypatch.setattr(dialogs, "folder_to_use", lambda *_: answers.pop(0))
    return tuple(answers)


def test_a_folder_is_restored_with_the_settings_as_16_bit(dock, press, folders):
    raw, out = folders
    widget = dock("Restore")
    widget.strength.value, widget.checker.keeper.kind.value = 1.5, "16"
    press(widget, "Restore a folder")
    assert widget.status.text().startswith("2 restored, 0 done already, 1 failed")
    assert "\nc.tif,c.tif,failed," in (out / "stnltv-batch.csv").read_text("utf-8")
    saved = st.read(out / "b.tif").data
    assert saved.dtype == np.uint16
    assert_array_equal(saved, np.rint(st.restore(st.read(raw / "b.tif"), strength=1.5).image))


@pytest.mark.parametrize("answer", [None, "float", "16"])
def test_it_asks_before_a_folder_is_deblurred_into_16_bit(
    dock, press, folders, monkeypatch, answer
):
    asked, types = [], []

    def batch(source, target, settings, dtype, *_, **__):
        types.append(dtype)
        yield from ()
        return ""

    monkeypatch.setattr(dialogs, "decision", lambda *given: asked.append(given[2]) or answer)
    monkeypatch.setattr("napari_stnltv.plugin.widgets.restore.restore_folder", batch)
    widget = dock("Restore")
    widget.blur.kind.value, widget.checker.keeper.kind.value = "gaussian", "16"
    press(widget, "Restore a folder")
    assert "clipped" in asked[0]
    assert types == {None: [], "float": [None], "16": ["uint16"]}[answer]


def test_cancel_ends_the_process_of_a_folder(dock, until, folders):
    import psutil

    def batches():
        return [each for each in psutil.Process().children() if "restore" in each.cmdline()]

    widget = dock("Restore")
    endless = st.Settings(method="st-tv", tol=0, max_iter=10**9)
    widget.expert.put(endless, only=("method", "tol", "max_iter"))
    widget.restore_folder()
    task = widget.task
    until(lambda: "image 1 of 3" in widget.status.text() and batches())
    assert not widget.preview.isEnabled()
    assert not widget.checker.isEnabled()
    widget.cancel_button.click()
    until(lambda: task.done)
    assert not batches()
    assert not list(folders[1].glob("*.tif"))


HIGH = st.Optics("widefield", 0.5, "air", 520)
LOW = replace(HIGH, na=0.22)
# As the controls give them while a file of the first objective is open.
OPEN = st.Settings(method="st-tv", weight=1, tol=1, psf=HIGH, spacing=(0.2, 0.2), unit="µm")


@pytest.fixture
def mixed(noisy, tmp_path):
    (raw := tmp_path / "raw").mkdir()
    for name, optics, step in (("high", HIGH, 0.2), ("low", LOW, 0.4), ("none", None, 0.2)):
        st.write(raw / f"{name}.tif", st.Scene(noisy[0], "YX", (step, step), "µm", optics=optics))
    return raw, tmp_path / "out"


def test_each_file_brings_what_was_not_typed_and_the_table_fills(viewer, until, mixed):
    watch = (view := dock_batch(viewer)).begin()
    finish(restore_folder(*mixed, OPEN, None, (), {"emission": 600}, False, watch=watch))
    used = st.Settings.from_dict(st.read(mixed[1] / "low.tif").settings)
    assert (used.psf, used.spacing) == (replace(LOW, emission=600), (0.4, 0.4))
    until(lambda: "2 doubtful, 1 failed. Saved as stnltv-batch.csv." in view.heading.text())
    assert [row.input for row in view.rows] == ["high.tif", "low.tif", "none.tif"]
    assert "emission 520 and not 600" in view.rows[1].warnings
    assert dock_batch(viewer) is view


@pytest.fixture
def restore_mixed(viewer, dock, press, until, monkeypatch, mixed):
    """Open a file of the folder. The function that this gives presses the button."""

    def opened(name):
        viewer.open(mixed[0] / name, plugin="napari-stnltv")
        widget = dock("Restore")
        widget.expert.put(OPEN, only=("method", "weight", "tol"))

        def restore(out):
            answers = [mixed[0], out]
            monkeypatch.setattr(dialogs, "folder_to_use", lambda *_: answers.pop(0))
            press(widget, "Restore a folder")
            (view := dock_batch(viewer)).refresh()
            return view

        return widget, restore

    return opened


def used(path):
    return st.Settings.from_dict(st.read(path).settings)


def test_the_open_files_optics_reach_no_other_unless_typed(restore_mixed, mixed, tmp_path):
    widget, restore = restore_mixed("high.tif")
    widget.blur.kind.value = "optics"
    view, low = restore(mixed[1]), used(mixed[1] / "low.tif")
    assert (low.psf, low.spacing) == (LOW, (0.4, 0.4))
    assert [row.status for row in view.rows] == ["failed", "unchecked", "unchecked"]
    assert "with its optics typed in" in view.details.toPlainText()
    assert "--" not in view.details.toPlainText()

    widget.blur.microscope.fields["na"].value = "0.505"
    widget.blur.voxel.value = "0.202"
    view, low = restore(typed := tmp_path / "typed"), used(typed / "low.tif")
    assert (low.psf, low.spacing) == (replace(LOW, na=0.505), (0.202, 0.202))
    assert st.read(typed / "low.tif").optics == LOW
    statuses = [(row.input, row.status) for row in view.rows]
    assert statuses == [("low.tif", "doubtful"), ("none.tif", "failed"), ("high.tif", "unchecked")]
    assert "na 0.22 and not 0.505" in view.details.toPlainText()
    assert "0.4 × 0.4 and not 0.202 × 0.202" in view.details.toPlainText()
    assert "It lacks: kind of microscope, immersion" in view.table.item(1, 4).text()


def test_guessed_axes_are_only_for_files_that_state_none(restore_mixed, mixed, noisy):
    st.write(mixed[0] / "dyes.tif", st.Scene(noisy[:2], "CYX"))
    with tifffile.TiffWriter(mixed[0] / "pages.tif") as file:
        for plane in (*noisy, *noisy, *noisy):
            file.write(plane, metadata=None)
    _, restore = restore_mixed("pages.tif")
    assert {row.status for row in restore(mixed[1]).rows} == {"unchecked"}
    axes = [used(mixed[1] / f"{name}.tif").axes for name in ("pages", "dyes", "low")]
    assert axes == ["ZYX", "CYX", "YX"]


def test_a_measured_psf_brings_its_optics(mixed):
    settings = replace(OPEN, psf=st.Scene(HIGH.psf((0.2, 0.2)), "YX", (0.2, 0.2), "µm"))
    with pytest.warns(UserWarning, match="(?s)low.tif: .*0.4 and not 0.2.*na 0.22 and not 0.5"):
        summary = finish(restore_folder(*mixed, settings, None, (), psf_optics=HIGH))
    assert "1 of 3 results is doubtful" in summary


def test_a_batch_that_is_refused_says_why(mixed):
    with pytest.raises(ValueError, match="would replace the input"):
        finish(restore_folder(mixed[0], mixed[0], OPEN, None, ()))


def test_a_refusal_offers_no_flag(mixed):
    finish(restore_folder(*mixed, replace(OPEN, psf=None), None, (), watch=bool))
    with pytest.raises(ValueError, match=r"other settings, .* shows\. Choose another folder\.$"):
        finish(restore_folder(*mixed, OPEN, None, ()))


def test_a_kept_aberration_names_its_objective():
    coma = st.Aberration(coma=(52, 0))
    settings = _only_typed(OPEN, {"aberration": coma}, True)
    assert settings.psf == st.Optics(na=0.5, immersion="air", aberration=coma)
    assert settings.spacing == OPEN.spacing
