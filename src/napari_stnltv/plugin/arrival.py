"""What follows once napari has added an opened image's layers."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_stnltv.plugin.layers.catalog import KEY, images_of, record_of
from napari_stnltv.plugin.layers.scenes import LayerData
from napari_stnltv.plugin.opening import turn_to


def welcome(layers: list[LayerData], path: Path | None = None, entries: Sequence[Any] = ()) -> None:
    """Have the view go to the layers, and list the file's other images.

    A reader returns before napari adds its layers, so this waits for the event loop.
    """
    import napari

    image = layers[0][1].get("metadata", {}).get(KEY, {}).get("image")
    if image is None or not _has_window():
        return
    from qtpy.QtCore import QTimer

    def arrive() -> None:
        viewer = napari.current_viewer()
        for found in images_of(viewer) if viewer else ():
            if record_of(found[0]).get("image") == image:
                turn_to(viewer, found[0])
                if path is not None and len(entries) > 1:
                    from napari_stnltv.plugin.widgets.chooser import offer

                    offer(viewer, path, entries, record_of(found[0])["variable"])

    QTimer.singleShot(0, arrive)


def ask_for_shape(path: Path, entries: Sequence[Any]) -> bool:
    """List a .mat file's variables with a field for the image's size. False without a window."""
    if not _has_window():
        return False
    import napari

    from napari_stnltv.plugin.widgets.chooser import offer

    offer(napari.current_viewer(), path, entries, None)
    return True


def _has_window() -> bool:
    import napari

    on_main = threading.current_thread() is threading.main_thread()
    return on_main and napari.current_viewer() is not None
