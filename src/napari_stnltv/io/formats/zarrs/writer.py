"""Write OME-Zarr 0.5, whole or tile by tile."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv import units
from napari_stnltv.disk.staging import check_targets, staged
from napari_stnltv.io.common import envelope, pyramid
from napari_stnltv.io.common.blocks import block_shape, box_at, natural_block
from napari_stnltv.io.common.contract import Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileFormatError, existing, parsing
from napari_stnltv.io.common.instrument import WHITE
from napari_stnltv.io.common.layout import (
    check_axes,
    position_by_axis,
    sizes,
    spacing_by_axis,
)
from napari_stnltv.io.common.plan import plan
from napari_stnltv.io.formats.zarrs.reader import UNFINISHED
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    import zarr

_ORDER = "TCZYX"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LEVEL = "0"


def store_order(axes: str) -> tuple[int, ...]:
    """Give the permutation from a scene's axes to those of its store.

    Parameters
    ----------
    axes
        The scene's axes.

    Returns
    -------
    tuple of int
        `block.transpose(store_order(axes))` has the same axes in the order T, C, Z, Y, X.
    """
    axes = check_axes(axes)
    return tuple(axes.index(axis) for axis in _ORDER if axis in axes)


def create_store(
    path: str | os.PathLike[str],
    scene: Scene,
    *,
    chunks: Sequence[int],
    dtype: DTypeLike | None,
    overwrite: bool = False,
) -> "zarr.Array":
    """Start an OME-Zarr image that is to be filled piece by piece.

    `read` refuses the store until `finish_store` is called.

    Parameters
    ----------
    path
        The folder to create.
    scene
        Gives the shape, axes and nodata; its samples are not read.
    chunks
        The shape of a chunk, in the order of `scene.axes`.
    dtype
        The stored type, to which `encode` converts a block.
    overwrite
        Replace an existing store.

    Returns
    -------
    zarr.Array
        The empty array, with its axes permuted by `store_order(scene.axes)`. Every chunk that is
        assigned gets a file, even if it holds only the fill value.
    """
    path = Path(path).expanduser().absolute()
    check_targets((path,), overwrite)
    scene, stored = plan(WRITER, scene, dtype)
    if len(chunks) != len(scene.data.shape) or min(chunks) < 1:
        raise ValueError(f"chunks needs a positive size for each of {scene.axes}; got {chunks}.")
    with staged((path,), overwrite) as (draft,):
        _create(draft, scene, chunks, stored)
    return open_store(path)


def open_store(path: str | os.PathLike[str], reopen: bool = False) -> "zarr.Array":
    """Reopen an unfinished store in order to go on filling it.

    Parameters
    ----------
    path
        A folder made by `create_store`.
    reopen
        Make it unfinished again if it is finished.

    Returns
    -------
    zarr.Array
        The array that `create_store` returned.

    Raises
    ------
    ValueError
        If the store is finished, or was not made by `create_store`.
    """
    import zarr

    path = existing(path)
    with parsing(path, "Zarr"):
        group = zarr.open_group(_store(path), mode="r+")
        if reopen and UNFINISHED not in group.attrs:
            group.attrs[UNFINISHED] = True
        if UNFINISHED not in group.attrs:
            raise FileFormatError(f"{path} is not an unfinished store, so it is left as it is.")
        level: Any = group[_LEVEL]
    return zarr.Array(
        zarr.AsyncArray(level.metadata, level.store_path, config={"write_empty_chunks": True})
    )


def finish_store(path: str | os.PathLike[str], scene: Scene, reduce: bool = True) -> None:
    """Write the pyramid and the metadata that turn a filled store into a finished image.

    Parameters
    ----------
    path
        A folder made by `create_store`. Whether all its chunks were written is not checked.
    scene
        Gives the metadata and settings; its samples are not read.
    reduce
        Whether a large image gets a pyramid.
    """
    import zarr

    array = open_store(path)
    scene, _ = plan(WRITER, scene, array.dtype)
    order = _stored_axes(scene)
    shape = tuple(sizes(scene)[axis] for axis in order)
    if shape != array.shape:
        raise ValueError(f"The store {path} has the shape {array.shape}; the scene has {shape}.")
    group = zarr.open_group(_store(existing(path)), mode="r+")
    levels = _add_levels(group, array, order, scene.nodata) if reduce else 1
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [_multiscale(scene, levels)]}
    if scene.channel_names is not None or scene.channel_colors is not None:
        ome["omero"] = {"channels": _channels(scene, array)}
    kept = {key: value for key, value in group.attrs.items() if key != UNFINISHED}
    # The record stays text, as settings may hold an infinity, which other readers' JSON refuses.
    group.attrs.put({**kept, "ome": ome, envelope.KEY: envelope.dumps(scene)})


def _store(path: Path) -> Any:
    from napari_stnltv.io.formats.zarrs.store import PatientStore

    return PatientStore(path)


def _stored_axes(scene: Scene) -> str:
    return "".join(axis for axis in _ORDER if axis in sizes(scene))


def _create(path: Path, scene: Scene, chunks: Sequence[int], dtype: np.dtype) -> Any:
    import zarr

    order = store_order(scene.axes or "")
    shape = scene.data.shape
    group = zarr.create_group(_store(path), zarr_format=3, attributes={UNFINISHED: True})
    return group.create_array(
        _LEVEL,
        shape=tuple(int(shape[i]) for i in order),
        chunks=tuple(int(min(chunks[i], shape[i])) for i in order),
        dtype=dtype,
        fill_value=dtype.type(scene.nodata or 0),
        dimension_names=list(_stored_axes(scene).lower()),
    )


def _add_levels(group: Any, array: Any, order: str, nodata: float | None) -> int:
    """Return the number of levels, the full resolution included."""
    shapes = pyramid.level_shapes(order, array.shape, array.dtype.itemsize)
    for level, shape in enumerate(shapes[1:], 1):
        reduced = group.create_array(
            str(level),
            shape=shape,
            chunks=tuple(map(min, array.chunks, shape)),
            dtype=array.dtype,
            fill_value=array.fill_value,
            dimension_names=list(order.lower()),
            overwrite=True,
        )
        for corner, block in pyramid.reduced_pieces(array, order, nodata):
            reduced[box_at(corner, block.shape)] = block
        array = reduced
    return len(shapes)


def _multiscale(scene: Scene, levels: int) -> dict[str, Any]:
    unit = "m" if units.symbol(scene.unit) in units.NOT_IN_OME_ZARR else scene.unit
    steps, places = (
        {axis: units.convert(value, scene.unit, unit) for axis, value in by_axis(scene).items()}
        for by_axis in (spacing_by_axis, position_by_axis)
    )
    named = dict.fromkeys(steps, units.name(unit)) if units.name(unit) else {}
    if scene.time_step is not None:
        steps["T"], named["T"] = float(scene.time_step), "second"
    order = _stored_axes(scene)
    axes = [
        {"name": axis.lower(), "type": _KINDS[axis]}
        | ({"unit": named[axis]} if axis in named else {})
        for axis in order
    ]
    finest = np.array([steps.get(axis, 1.0) for axis in order])
    datasets = []
    for level in range(levels):
        scale = finest * [2**level if axis in "YX" else 1 for axis in order]
        # Coordinates are those of the pixels' centres, which move as pixels are joined.
        shift = (scale - finest) / 2 + [places.get(axis, 0.0) for axis in order]
        transforms = [{"type": "scale", "scale": scale.tolist()}]
        if shift.any():
            transforms.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    return {"axes": axes, "datasets": datasets}


def _channels(scene: Scene, array: Any) -> list[dict[str, Any]]:
    """Describe the channels. A name needs a display range, which the image's centre gives."""
    order = _stored_axes(scene)
    shape = block_shape(array.shape, array.dtype.itemsize, order)
    shape = tuple(array.shape[i] if a == "C" else shape[i] for i, a in enumerate(order))
    centre = array[box_at([(n - m) // 2 for n, m in zip(array.shape, shape, strict=True)], shape)]
    planes = np.moveaxis(centre, order.index("C"), 0) if "C" in order else centre[None]
    channels = []
    names = scene.channel_names or ("",) * len(planes)
    colors = scene.channel_colors or (WHITE,) * len(planes)
    for name, color, plane in zip(names, colors, planes, strict=True):
        valid = plane[np.isfinite(plane) & (plane != scene.nodata)]
        low, high = (float(valid.min()), float(valid.max())) if valid.size else (0.0, 1.0)
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append(
            {"label": name, "color": color[1:].upper(), "active": True, "window": window}
        )
    return channels


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    # Chunks follow the incoming blocks, so that few are written more than once.
    chunks = block_shape(natural_block(scene.data, scene.axes), encoder.dtype.itemsize, scene.axes)
    array = _create(paths[0], scene, chunks, encoder.dtype)
    for corner, block in encoder.pieces(_stored_axes(scene)):
        array[box_at(corner, block.shape)] = block
    finish_store(paths[0], scene)


WRITER: Writer = Writer("OME-Zarr", (".ome.zarr", ".zarr"), _write)
