"""What may happen while a widget is at work."""

import threading

import numba
import pytest
from plugin.windows import real_viewer

from napari_stnltv.pipeline.request.progress import Progress
from napari_stnltv.plugin.layers.results import results_of
from napari_stnltv.plugin.widgets import panel, simulate
from napari_stnltv.plugin.widgets.live import LivePanel


@pytest.fixture(params=["Restore", "Unmix", "Compare", "Simulate degradation"])
def held(request, clean, noisy, gate, until, monkeypatch):
    """Opens a widget and starts a run that waits at the gate; gives the widget and its button."""

    def gated_simulation(source, *arguments):
        gate.started.append(source)
        try:
            yield Progress("Waiting", 0.25)
            gate.open.wait()
            if gate.error is not None:
                raise gate.error
            return (yield from real_simulation(source, *arguments))
        finally:
            gate.ended.append(source)

    real_simulation = simulate.simulate
    monkeypatch.setattr(simulate, "simulate", gated_simulation)
    monkeypatch.setattr("napari_stnltv.plugin.widgets.compare.SWEEP", (1,))

    def start(viewer):
        other = viewer.add_image(clean, name="other")
        source = viewer.add_image(noisy, name="cells")
        widget = viewer.window.add_plugin_dock_widget("napari-stnltv", request.param)[1]
        button = widget.run_button
        if request.param == "Compare":
            widget.reference.pick((other,))
            widget.degraded.pick((source,))
            (button,) = (each for each in widget._actions if each.text() == "Sweep strength")
        button.click()
        until(lambda: "Waiting" in widget.status.text())
        assert not button.isEnabled()
        return widget, button

    return start


def delivered(widget):
    if hasattr(widget, "table"):
        return widget.table.rowCount() == 1
    roles = [layer.metadata.get("stnltv", {}).get("role") for layer in widget.viewer.layers]
    return "passing" not in roles and bool({"result", "degraded"} & set(roles))


def test_an_error_in_the_worker_is_shown_and_the_next_run_works(
    viewer, held, gate, until, notices, press
):
    widget, button = held(viewer)
    gate.error = RuntimeError("it broke")
    gate.open.set()
    until(lambda: widget.task is None)
    assert "it broke" in notices.pop()
    assert [layer.name for layer in viewer.layers] == ["other", "cells"]
    gate.error = None
    press(widget, button.text())
    assert delivered(widget)


def test_cancel_does_not_wait_for_the_worker(viewer, held, gate, until, notices):
    widget, button = held(viewer)
    widget.cancel_button.click()
    assert button.isEnabled()
    assert not gate.ended
    assert len(viewer.layers) == 2

    button.click()
    until(lambda: len(gate.started) == 2)
    gate.open.set()
    until(lambda: widget.task is None and len(gate.ended) == 2)
    assert delivered(widget)
    assert len(viewer.layers) <= 3
    assert not notices


def test_the_source_may_be_renamed_and_deleted(viewer, held, gate, until, notices):
    widget, button = held(viewer)
    viewer.layers["cells"].name = "renamed"
    viewer.layers.clear()
    gate.open.set()
    until(lambda: widget.task is None)
    assert delivered(widget)
    assert button.isEnabled()
    assert not notices


def test_closing_the_widget_ends_the_run(viewer, held, gate, until, notices, qtbot):
    widget, _ = held(viewer)
    task = widget.task
    viewer.window.remove_dock_widget(widget)
    gate.open.set()
    until(lambda: task.done)
    qtbot.wait(150)
    assert task.value is None
    assert [layer.name for layer in viewer.layers] == ["other", "cells"]
    assert not notices


def test_closing_the_viewer_ends_the_run(request, held, gate, until, notices):
    with real_viewer(request, show=False) as viewer:
        task = held(viewer)[0].task
    until(lambda: task._cancelled)
    gate.open.set()
    until(lambda: task.done)
    assert not viewer.layers
    assert not notices


@pytest.mark.parametrize("order", [(0, 1), (1, 0)], ids=["in turn", "overtaken"])
def test_two_runs_at_once(viewer, held, gate, until, notices, order):
    first, _ = held(viewer)
    second = type(viewer.window.add_plugin_dock_widget("napari-stnltv", "Restore")[1])(viewer)
    viewer.window.add_dock_widget(second, name="second")
    second.run_button.click()
    until(lambda: len(gate.started) == 2)
    # The threads end in any order, so the test sets that in which their values are collected.
    widgets = [(first, second)[index] for index in order]
    for widget in widgets:
        widget._timer.stop()
    gate.open.set()
    for widget in widgets:
        widget._timer.start()
        until(lambda widget=widget: widget.task is None)
        assert widget.status.text().startswith(("Done", "The best SNR"))
    assert delivered(first)
    assert len(results_of(viewer)) == 1 + isinstance(first, LivePanel)
    assert not notices


def test_a_run_shows_its_estimate_and_cancel_offers_it(viewer, dock, noisy, gate, until, press):
    viewer.add_image(noisy, name="cells")
    widget = dock("Restore")
    widget.run_button.click()
    until(lambda: "cells in progress" in viewer.layers and widget.convergence.lines)
    assert widget.bar.value() == 25
    widget.cancel_button.click()
    assert not widget.keep_button.isHidden()
    press(widget, "Keep the estimate so far")
    assert [layer.name for layer in viewer.layers] == ["cells", "cells unfinished"]
    assert (viewer.layers[-1].data == 7).all()


def test_compiling_is_announced(viewer, dock, until):
    release = threading.Event()

    def slow():
        """Its implementation is asked for in the middle of a compilation."""

    @numba.extending.overload(slow)
    def _():
        release.wait()
        return lambda: 1

    def kernel():
        return slow()

    def work():
        yield Progress("Restoring", 0.0)
        return numba.njit(kernel)()

    kernel.__module__ = "napari_stnltv.core.kernels"
    widget, values = dock("Restore"), []
    widget.start(work, values.append)
    try:
        until(lambda: widget.status.text() == panel.COMPILING)
    finally:
        release.set()
    until(lambda: values == [1])
    assert not panel.compiling()
