"""The line along which a profile is taken: a Shapes layer that stays in the plane in view."""

from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.layers.catalog import KEY
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.passing import PASSING
from napari_stnltv.plugin.layers.view import in_view

_COLOR = "#ffe94a"
# Of what is in view: the share that is left free at each end of a new line, and its width.
_MARGIN, _WIDTH = 0.15, 0.005
_KINDS = ("line", "path")


def plane_of(viewer: Any, layer: Any) -> list[int]:
    """The layer's two dimensions that are on the screen; none if it is not seen as a plane."""
    shown = [d - viewer.dims.ndim + layer.ndim for d in viewer.dims.displayed]
    return shown if len(shown) == 2 and min(shown) >= 0 else []


def add_line(viewer: Any, image: Any, over: Any) -> Any:
    """On the grid of `image`, across the middle of what is in view of `over`."""
    axes = "".join(map(str, range(image.ndim)))
    (down, across), seen = plane_of(viewer, image), in_view(viewer, over) - 0.5
    low, high = (np.array(image.world_to_data(_to_world(viewer, over, end))) for end in seen)
    ends = np.tile(_place(viewer, image), (2, 1))
    ends[:, down] = np.floor((low + high)[down] / 2)
    ends[:, across] = np.rint(low[across] + np.array([_MARGIN, 1 - _MARGIN]) * (high - low)[across])
    width = float(_WIDTH * np.abs(high - low)[[down, across]].max())
    place = Grid.of(image, axes).layer_options(axes)
    layer = viewer.add_shapes(
        [ends], shape_type="line", name="profile line", edge_color=_COLOR, edge_width=width,
        opacity=0.9, blending="translucent_no_depth", metadata={KEY: dict(PASSING)}, **place,
    )  # fmt: skip
    layer.current_edge_color, layer.current_edge_width = _COLOR, width
    layer.mode = "add_line"
    return layer


def keep_one(viewer: Any, layer: Any) -> None:
    """Leave only the line that was drawn last, and bring it into the plane in view."""
    if (vertices := _last(layer)) is None:
        return
    kind = next(kind for kind in reversed(layer.shape_type) if kind in _KINDS)
    moved = _in_plane(viewer, layer, vertices)
    if layer.nshapes > 1 or not np.array_equal(moved, vertices):
        layer.selected_data = set()
        layer.data = [(moved, kind)]


def course(viewer: Any, layer: Any) -> Array | None:
    """The line's vertices in the world, at the sliders' positions; None if there is no line."""
    if (vertices := _last(layer)) is None:
        return None
    world = np.tile(np.array(viewer.dims.point, float), (len(vertices), 1))
    shown = [d - viewer.dims.ndim for d in viewer.dims.displayed]
    vertices = _in_plane(viewer, layer, vertices)
    world[:, shown] = np.array([layer.data_to_world(vertex) for vertex in vertices])[:, shown]
    return world


def _last(layer: Any) -> Array | None:
    lines = [x for x, kind in zip(layer.data, layer.shape_type, strict=True) if kind in _KINDS]
    return np.array(lines[-1], float) if lines else None


def _in_plane(viewer: Any, layer: Any, vertices: Array) -> Array:
    shown = np.isin(np.arange(layer.ndim), plane_of(viewer, layer))
    return np.where(shown, vertices, _place(viewer, layer))


def _place(viewer: Any, layer: Any) -> Array:
    return np.rint(layer.world_to_data(viewer.dims.point))


def _to_world(viewer: Any, layer: Any, index: Array) -> Array:
    world = np.array(viewer.dims.point, float)
    world[-layer.ndim :] = layer.data_to_world(index)
    return world
