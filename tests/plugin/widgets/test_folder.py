from dataclasses import replace

import numpy as np
import pytest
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
    widget.restore_folder()
    task = widget.task
    until(lambda: "image 1 of 3" in widget.status.text() and batches())
    assert not widget.preview.isEnabled()
    assert not widget.checker.isEnabled()
    widget.cancel_button.click()
    until(lambda: task.done)
    assert not batches()
    assert not (folders[1] / "b.tif").exists()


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
    until(lambda: "1 failed, 2 doubtful. Saved as stnltv-batch.csv." in view.heading.text())
    assert [row.input for row in view.rows] == ["none.tif", "high.tif", "low.tif"]
    assert "emission 520 and not 600" in view.rows[2].warnings
    assert dock_batch(viewer) is view


def test_a_measured_psf_brings_its_optics(mixed):
    settings = replace(OPEN, psf=st.Scene(HIGH.psf((0.2, 0.2)), "YX", (0.2, 0.2), "µm"))
    with pytest.warns(UserWarning, match="(?s)low.tif: .*0.4 and not 0.2.*na 0.22 and not 0.5"):
        summary = finish(restore_folder(*mixed, settings, None, (), psf_optics=HIGH))
    assert "1 of 3 results is doubtful" in summary


def test_a_batch_that_is_refused_says_why(mixed):
    with pytest.raises(ValueError, match="would replace the input"):
        finish(restore_folder(mixed[0], mixed[0], OPEN, None, ()))


def test_a_kept_aberration_names_its_objective():
    coma = st.Aberration(coma=(52, 0))
    settings = _only_typed(OPEN, {"aberration": coma}, True)
    assert settings.psf == st.Optics(na=0.5, immersion="air", aberration=coma)
    assert settings.spacing == OPEN.spacing
