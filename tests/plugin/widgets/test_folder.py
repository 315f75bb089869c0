import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_stnltv as st
from napari_stnltv.plugin.controls import dialogs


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
    assert widget.status.text().startswith("2 restored, 0 done already, 1 failed: c.tif")
    assert widget.warning.text().startswith("c.tif ")
    saved = st.read(out / "b.tif").data
    assert saved.dtype == np.uint16
    assert_array_equal(saved, np.rint(st.restore(st.read(raw / "b.tif"), strength=1.5).image))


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
