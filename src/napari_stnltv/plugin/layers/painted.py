"""Labels and shapes, brought onto the grid of an image."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.catalog import samples_of
from napari_stnltv.plugin.layers.grid import mapping
from napari_stnltv.plugin.layers.memory import recall, with_ids
from napari_stnltv.plugin.layers.source import Source


def regions(layer: Any, image_layer: Any, source: Source) -> Callable[[], Array]:
    """A function for the worker, which gives each sample its label, or its shape's number from 1.

    The array has the source's axes, with length one along those that `layer` does not have.
    """
    shared = min(layer.ndim, image_layer.ndim)
    letters = source.grids[0].axes[-shared:]
    shape = tuple(source.arrays[0].shape[: image_layer.ndim][-shared:])
    if not {"Y", "X"} <= set(letters):
        raise ValueError(f"{layer.name} does not span the image's Y and X. Paint on a new layer.")
    if hasattr(layer, "shape_type"):
        matrix, offset = mapping(layer, image_layer)
        corners = [vertices[:, -shared:] @ matrix.T + offset for vertices in layer.data]
        widths = np.array(layer.edge_width) * np.linalg.norm(matrix[letters.index("X")])
        outlines = list(zip(layer.shape_type, corners, widths, strict=True))
        draw = partial(_draw_shapes, outlines, letters, shape)
    else:
        labels = samples_of(layer)
        # The user may go on painting during the run.
        labels = labels.copy() if isinstance(labels, np.ndarray) else labels
        draw = partial(_resample, labels, *mapping(image_layer, layer), shape)
    return lambda: arrange(draw(), letters, source.axes)


def painted_on(viewer: Any, layers: Iterable[Any]) -> list[Any]:
    """The labels and shapes that have been chosen for an image."""
    return [x for each in recall(layers, "painted", ()) for x in with_ids(viewer, [each])]


def show_only_its_own(viewer: Any, layers: Iterable[Any]) -> None:
    """What was drawn on another image would seem to mark something in this one."""
    own = painted_on(viewer, layers)
    for layer in {x for each in viewer.layers for x in painted_on(viewer, [each])}:
        layer.visible = layer in own


def new_shapes(viewer: Any, source: Source, name: str, axes: str) -> Any:
    """A layer on the image's `axes`, in which a rectangle can be dragged at once."""
    width = max(source.sizes["Y"], source.sizes["X"]) / 300
    shapes = viewer.add_shapes(
        name=name, ndim=len(axes), face_color="transparent", edge_color="yellow",
        edge_width=width, **source.grids[0].layer_options(axes),
    )  # fmt: skip
    shapes.mode = "add_rectangle"
    return shapes


def box_around(shapes: Any, image_layer: Any, source: Source) -> dict[str, tuple[int, int]]:
    """The rows and columns of the image whose centres the last shape spans."""
    if not shapes.data:
        raise ValueError(f"Draw a rectangle in the layer “{shapes.name}”.")
    matrix, offset = mapping(shapes, image_layer)
    letters = source.grids[0].axes[-len(offset) :]
    if not {"Y", "X"} <= set(letters):
        raise ValueError(f"{shapes.name} does not span the image's Y and X. Draw on a new layer.")
    # Rounded, or an edge on a pixel's centre would fall to either side of it.
    corners = np.round(shapes.data[-1][:, -len(offset) :] @ matrix.T + offset, 2)
    spans = {
        a: (max(math.ceil(along.min()), 0), min(math.floor(along.max()) + 1, source.sizes[a]))
        for a, along in zip(letters, corners.T, strict=True)
        if a in "YX"
    }
    if any(start >= stop for start, stop in spans.values()):
        raise ValueError(f"The last shape in “{shapes.name}” lies outside the image. Draw another.")
    return spans


def _resample(labels: Any, matrix: Array, offset: Array, shape: Shape) -> Array:
    labels = np.asarray(labels)
    labels = labels.max(axis=tuple(range(labels.ndim - len(shape))))
    return ndimage.affine_transform(labels, matrix, offset, shape, order=0, mode="grid-constant")


def _draw_shapes(outlines: list[tuple[str, Array, float]], letters: str, shape: Shape) -> Array:
    y, x = letters.index("Y"), letters.index("X")
    labels = np.zeros(shape, np.uint16)
    planes = np.moveaxis(labels, (y, x), (-2, -1))
    for number, (kind, corners, width) in enumerate(outlines, 1):
        plane = tuple(np.rint(np.delete(corners[0], (y, x))).astype(int))
        if all(0 <= index < size for index, size in zip(plane, planes.shape, strict=False)):
            planes[plane][_covered(kind, corners[:, (y, x)], width, planes.shape[-2:])] = number
    return labels


def _covered(kind: str, corners: Array, width: float, shape: Shape) -> Array:
    from skimage.draw import line_nd, polygon2mask

    if kind == "ellipse":
        angles = np.linspace(0, 2 * np.pi, 64)[:, None]
        first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
        corners = corners.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second
    if kind not in ("line", "path"):
        return polygon2mask(shape, corners)
    points = np.hstack([line_nd(*ends, endpoint=True) for ends in pairwise(corners)]).T
    line = np.zeros(shape, bool)
    line[tuple(points[((points >= 0) & (points < shape)).all(axis=1)].T)] = True
    return ndimage.distance_transform_edt(~line) <= width / 2 if line.any() else line
