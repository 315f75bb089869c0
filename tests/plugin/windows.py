"""Real napari windows for tests."""

import os
import sys
from contextlib import contextmanager
from unittest.mock import patch

import pytest


@contextmanager
def real_viewer(request):
    """A viewer on the screen that leaves the user's preferences alone.

    It is closed afterwards, with any other that was opened meanwhile.
    """
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        pytest.skip("napari needs a display: run the tests under xvfb-run")
    request.getfixturevalue("qapp")
    import napari
    import napari.settings

    with patch.object(napari.settings, "_SETTINGS", napari.settings.NapariSettings(None)):
        before = set(napari.Viewer._instances)
        try:
            yield napari.Viewer()
        finally:
            for viewer in set(napari.Viewer._instances) - before:
                viewer.close()
