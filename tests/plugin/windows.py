"""Real napari windows for tests."""

import gc
import os
import sys
from contextlib import contextmanager
from unittest.mock import patch

import pytest


@contextmanager
def real_viewer(request, show=True):
    """A viewer that leaves the user's preferences alone.

    It is closed afterwards, with any other that was opened meanwhile.
    """
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        pytest.skip("napari needs a display: run the tests under xvfb-run")
    request.getfixturevalue("qapp")
    import napari
    import napari.settings

    # With its other backends, napari compiles for seconds before its first shape and label.
    quick = {"triangulation_backend": "Pure python", "colormap_backend": "Pure Python"}
    known = napari.settings.NapariSettings(None).experimental  # Older releases have fewer.
    quick = {name: value for name, value in quick.items() if hasattr(known, name)}
    preferences = napari.settings.NapariSettings(None, experimental=quick)
    with patch.object(napari.settings, "_SETTINGS", preferences):
        before = set(napari.Viewer._instances)
        try:
            yield napari.Viewer(show=show)
        finally:
            gc.freeze()  # On closing, napari would search all of Numba for garbage.
            for viewer in set(napari.Viewer._instances) - before:
                viewer.close()
