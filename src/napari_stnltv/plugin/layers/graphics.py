"""Keeping napari from crashing after a layer has been removed.

It frees a layer's buffers in whichever OpenGL context is current. Once a dock has been repainted,
as for a progress bar, that is the window's and not the canvas's, and a later drawing can crash.
"""

from contextlib import suppress
from functools import partial
from typing import Any
from weakref import ref

from napari_stnltv.plugin.layers.memory import recall, remember


def guard_removals(viewer: Any) -> None:
    """For as long as the viewer lives, since a widget removes layers as it closes."""
    if not recall([viewer], "guarded"):
        remember([viewer], "guarded", True)
        viewer.layers.events.removing.connect(partial(_use_canvas, ref(viewer)))


def _use_canvas(viewer: Any, event: Any = None) -> None:
    # napari has no public way to its canvas, and a viewer may have lost its window, or have none.
    with suppress(AttributeError, RuntimeError):
        viewer().window._qt_viewer.canvas.native.makeCurrent()
