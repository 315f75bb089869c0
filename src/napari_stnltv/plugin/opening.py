"""Opening one image of a file, and turning the view to it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.plugin.layers import looks, view
from napari_stnltv.plugin.layers.catalog import images_of, record_of
from napari_stnltv.plugin.layers.scenes import LayerData, layer_data
from napari_stnltv.plugin.layers.thumbnail import mend_thumbnail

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


def turn_to(viewer: Any, layer: Any) -> None:
    view.face(viewer, layer, record_of(layer)["axes"])
    if len(images_of(viewer)) > 1:
        view.go_to(viewer, layer)
    view.follow_bands(viewer)
    for each in next((image for image in images_of(viewer) if layer in image), ()):
        mend_thumbnail(each)
        if "band_limits" not in record_of(each):
            looks.open_range(each, record_of(each)["scene"].nodata)
