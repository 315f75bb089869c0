"""Opening one image of a file, and what follows once napari has added its layers."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.plugin.layers import view
from napari_stnltv.plugin.layers.catalog import KEY, images_of, record_of
from napari_stnltv.plugin.layers.scenes import LayerData, layer_data

# A loaded image is quicker to browse; a larger one would take too long to open.
_MOST_BYTES_LOADED = 1 << 28
# A pyramid draws a large plane sooner, but napari shows only its coarsest level in 3-D.
_LONGEST_SIDE = 4096


def open_image(
    path: Path, entry: Any, entries: Sequence[Any], shape: Any = None
) -> list[LayerData]:
    """`entry` is one of the `entries` that `list_images` gives."""
    variable = entry.variable if len(entries) > 1 else None
    scene = io.read(path, variable=variable, shape=shape, lazy=True)
    levels: Sequence[Any] = ()
    if scene.data.nbytes <= _MOST_BYTES_LOADED:
        scene = replace(scene, data=np.asarray(scene.data))
    elif max(scene.data.shape) > _LONGEST_SIDE:
        levels = io.read_levels(path, variable)
    name = path.stem.removesuffix(".ome")
    if any(other is not entry and not other.auxiliary for other in entries):
        name += f" {entry.name}"
    return layer_data(scene, name, levels, file=str(path), variable=variable)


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


def turn_to(viewer: Any, layer: Any) -> None:
    view.face(viewer, layer, record_of(layer)["axes"])
    if len(images_of(viewer)) > 1:
        view.go_to(viewer, layer)
    view.follow_bands(viewer)
