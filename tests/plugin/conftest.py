import gc
import threading
from importlib import import_module

import numpy as np
import pytest
from plugin.windows import real_viewer

from napari_stnltv.pipeline.request.progress import Progress

# Long enough for Numba to compile on a busy machine.
PATIENCE = 240_000


@pytest.fixture(scope="module")
def shared_viewer(request):
    with real_viewer(request, show=False) as viewer:
        yield viewer


@pytest.fixture
def viewer(shared_viewer, qtbot):
    """Without napari's style sheet, which Qt is slow to apply. `on_screen` puts it back."""
    for widget in (shared_viewer.window._qt_window, shared_viewer.window._qt_viewer):
        if widget.styleSheet():
            widget.setStyleSheet("")
    # napari collects garbage for each layer removed, and need only look at this test's objects.
    gc.collect()
    gc.freeze()
    yield shared_viewer
    shared_viewer.window.remove_dock_widget("all")
    shared_viewer.layers.clear()


@pytest.fixture
def on_screen(viewer, qtbot):
    """Drawing without a graphics card is slow, so only tests that need it have the window shown."""
    viewer.window._update_theme()
    window = viewer.window._qt_window
    assert window.styleSheet()
    with qtbot.waitExposed(window):
        window.show()
    yield
    window.hide()


@pytest.fixture
def dock(viewer):
    return lambda name: viewer.window.add_plugin_dock_widget("napari-stnltv", name)[1]


@pytest.fixture
def notices(monkeypatch):
    """The text of each error that napari would show."""
    from napari.utils.notifications import notification_manager

    seen = []

    def dispatch(notification):
        if notification.severity == "error":
            seen.append(notification.message)

    monkeypatch.setattr(notification_manager, "dispatch", dispatch)
    return seen


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)


@pytest.fixture
def press(until, notices):
    """Press a widget's button, wait for its work, and check for the error `fails` or for none."""
    from qtpy.QtWidgets import QPushButton

    def press(widget, text, fails=None):
        (button,) = (each for each in widget.findChildren(QPushButton) if each.text() == text)
        assert button.isEnabled()
        button.click()
        until(lambda: widget.task is None)
        if fails is not None:
            assert fails in notices.pop()
            assert fails in widget.status.text()
        assert not notices

    return press


@pytest.fixture
def choose_file(monkeypatch):
    """Answer the next file dialogs with a path."""
    from napari_stnltv.plugin.controls import dialogs

    def choose(path):
        for name in ("file_to_open", "file_to_save"):
            monkeypatch.setattr(dialogs, name, lambda *_: path)
        return path

    return choose


@pytest.fixture
def clean():
    """CYX, with a bar of its own in each channel."""
    image = np.full((3, 24, 28), 30, np.float32)
    image[0, 4:12], image[1, :, 6:16], image[2, 14:, 12:] = 200, 150, 240
    return image


@pytest.fixture
def noisy(clean, rng):
    return clean + rng.normal(0, 12, clean.shape).astype(np.float32)


class Gate:
    """Holds every run after its first estimate, without a step, as a compilation does."""

    def __init__(self, steps):
        self.open = threading.Event()
        self.error = None
        self.started, self.ended = [], []
        self._steps = steps

    def __call__(self, job, **options):
        self.started.append(job)
        try:
            estimate = job.to_user(np.full((job.frames, *job.shape), 7, np.float32))
            yield Progress("Waiting", 0.25, 0.5, estimate.copy)
            self.open.wait()
            yield Progress("Going on", 0.5)
            if self.error is not None:
                raise self.error
            return (yield from self._steps(job, **options))
        finally:
            self.ended.append(job)


@pytest.fixture
def gate(monkeypatch):
    module = import_module("napari_stnltv.pipeline.restore")
    gate = Gate(module.restore_steps)
    monkeypatch.setattr(module, "restore_steps", gate)
    yield gate
    gate.open.set()
