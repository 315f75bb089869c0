"""The widgets among napari's own parts."""

import time

import pytest
from qtpy.QtCore import QCoreApplication, QEvent, Qt
from qtpy.QtGui import QOpenGLContext, QTextDocument

from napari_stnltv.pipeline.request.progress import Progress
from napari_stnltv.plugin.messages import without_folders
from napari_stnltv.plugin.work import warming
from napari_stnltv.plugin.work.clock import Clock, in_words

WIDGETS = ["Restore", "Simulate degradation", "Compare", "Unmix"]


@pytest.mark.usefixtures("on_screen")
def test_widgets_share_their_place_as_tabs(viewer, dock, qtbot):
    viewer.window.resize(1366, 730)
    widgets = [dock(name) for name in WIDGETS[:3]]
    window = viewer.window._qt_window
    qtbot.waitUntil(lambda: len(window.tabifiedDockWidgets(widgets[0].parentWidget())) == 2)
    qtbot.waitUntil(lambda: widgets[2].height() > 550 and not widgets[2].visibleRegion().isEmpty())


@pytest.mark.parametrize("name", WIDGETS)
def test_a_closed_widget_no_longer_listens(viewer, dock, noisy, name):
    layer = viewer.add_image(noisy[0])
    emitters = [
        *(viewer.layers.events[event] for event in ("inserted", "removed", "reordered")),
        *(layer.events.name, layer.events.data, viewer.cursor.events.position, viewer.events.theme),
    ]  # fmt: skip

    def ours():
        owners = (each[0]() for x in emitters for each in x.callbacks if isinstance(each, tuple))
        return [owner for owner in owners if "stnltv" in type(owner).__module__]

    widget = dock(name)
    assert ours()
    viewer.window.remove_dock_widget(widget)
    assert not ours()

    other = viewer.add_image(noisy[1])
    viewer.window.add_dock_widget(widget, name="again")
    picker = widget.reference if name == "Compare" else widget.image
    assert picker.box.itemText(1) == other.name
    viewer.window.remove_dock_widget(widget)
    widget.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert not ours()


def test_an_estimate_becomes_the_result_without_a_swap(viewer, dock, gate, until, noisy):
    viewer.add_image(noisy, name="cells")
    widget = dock("Restore")
    widget.run_button.click()
    until(lambda: "cells in progress" in viewer.layers)
    estimate = viewer.layers[-1]
    gate.open.set()
    until(lambda: widget.task is None)
    assert viewer.layers["cells automatic"] is estimate
    assert widget.checker.after == (estimate,)


def test_compiling_starts_when_a_widget_opens(dock, until):
    warming.warm_up().cancel()
    warming.warm_up.cache_clear()
    dock("Restore")
    assert warming.warm_up.cache_info().currsize == 1
    task = warming.warm_up()
    until(lambda: task.report.stage != "Starting" or task.done)
    task.cancel()
    assert task.error is None


def test_a_run_says_how_long_it_has_to_go(dock, until, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("napari_stnltv.plugin.widgets.panel.monotonic", lambda: now[0])

    def work():
        while True:
            time.sleep(0.01)
            yield Progress("Denoising", now[0] / 100)

    widget = dock("Simulate degradation")
    widget.start(work, print)
    now[0] = 20.0
    until(lambda: widget.status.text() == "Denoising… about 1 min left")


def test_the_clock_follows_a_change_of_pace():
    clock = Clock()
    assert clock.seconds_left(0, 0.0) is clock.seconds_left(1, 0.3) is None
    left = [clock.seconds_left(t, 0.3 + 0.01 * (t - 1)) for t in range(2, 12)]
    assert left[-1] == pytest.approx(60)
    clock.seconds_left(20, 0.0, end=0.1)
    assert clock.seconds_left(30, 0.05, end=0.1) == pytest.approx(10)
    assert [in_words(s) for s in (0.2, 43, 7200)] == [
        f"about {words} left" for words in ("1 s", "45 s", "2.0 h")
    ]


def test_messages_lose_their_folders_and_nothing_else(tmp_path):
    (folder := tmp_path / "my data").mkdir()
    text = f"{folder / 'a b.tif'} would replace {folder / 'c'}: use 1/2, or / alone."
    assert without_folders(text) == "a b.tif would replace c: use 1/2, or / alone."


def test_a_name_stays_text_in_a_tooltip_and_a_notification(viewer, dock, press, notices, clean):
    name = "<b>bold</b> & <img src=x>"
    viewer.add_image(clean)
    widget = dock("Compare")
    viewer.add_image(clean + 1, name=name)
    press(widget, "Compare")
    tip = QTextDocument()
    tip.setHtml(widget.table.item(0, 0).toolTip())
    assert tip.toPlainText() == name
    viewer.layers.remove(name)
    widget.show_result()
    assert "bold" in notices[0]
    assert not Qt.mightBeRichText(notices[0])


@pytest.mark.usefixtures("on_screen")
def test_a_layer_is_freed_in_the_context_of_the_canvas(viewer, dock, until, noisy):
    canvas, layer = viewer.window._qt_viewer.canvas.native, viewer.add_image(noisy)
    dock("Unmix")
    until(canvas.isValid)
    canvas.doneCurrent()
    viewer.layers.remove(layer)
    assert QOpenGLContext.currentContext() is canvas.context()
