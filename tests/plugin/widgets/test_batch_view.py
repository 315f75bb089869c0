from dataclasses import replace

import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_stnltv as st
from napari_stnltv.plugin.widgets.batch import dock_batch
from napari_stnltv.presentation.batch.news import Standing
from napari_stnltv.presentation.batch.rows import Row


@pytest.fixture
def view(viewer):
    return dock_batch(viewer)


def tell(view, watch, *rows, folder=""):
    watch(Standing(str(folder), rows={row.result: row for row in rows}))
    view.refresh()
    return [view.table.item(line, 0).text() for line in range(view.table.rowCount())]


def test_the_urgent_come_first_and_the_selection_follows(view):
    a, b, c = (Row(name, name, name) for name in "abc")
    watch, a = view.begin(), replace(a, status="passed", verdict="Sound.")
    assert tell(view, watch, a, b, c) == ["b", "c", "a"]
    view.table.selectRow(0)
    b = replace(b, status="doubtful", warnings="It is <b>odd.")
    assert tell(view, watch, a, b, replace(c, status="failed")) == ["b", "c", "a"]
    assert view.table.item(0, 4).text() == "It is <b>odd."
    assert tell(view, watch, a, b, replace(c, result="A", status="doubtful")) == ["c", "b", "a"]
    assert view.table.currentRow() == 1
    assert "It is <b>odd." in view.details.toPlainText()
    view.begin()
    assert tell(view, watch, a) == []


def test_a_double_click_opens_the_input_and_its_result(
    viewer, view, qtbot, until, noisy, clean, tmp_path
):
    def double_click(line):
        place = view.table.visualItemRect(view.table.item(line, 0)).center()
        for click in (qtbot.mouseClick, qtbot.mouseDClick):
            click(view.table.viewport(), Qt.MouseButton.LeftButton, pos=place)
        until(lambda: view.errand.task is None)
        return [(layer.name, layer.visible) for layer in viewer.layers]

    (out := tmp_path / "out").mkdir()
    st.write(tmp_path / "a.tif", st.Scene(noisy[0], "YX"))
    st.write(out / "a.tif", st.Scene(clean[0], "YX"))
    good = Row("a.tif", "a.tif", str(tmp_path / "a.tif"), "passed")
    gone = Row("b.tif", "b.tif", str(tmp_path / "b.tif"), "failed")
    tell(view, view.begin(), good, gone, folder=out)
    assert double_click(0) == []
    assert "cannot be opened" in view.heading.text()
    for _ in range(2):
        assert double_click(1) == [("a", False), ("a restored", True)]
    assert_array_equal(viewer.layers[0].data, noisy[0])
    assert_array_equal(viewer.layers[1].data, clean[0])
