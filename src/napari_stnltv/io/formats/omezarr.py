"""OME-Zarr, written whole or filled tile by tile, and plain Zarr arrays."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.atomic import check_targets, is_store, staged
from napari_stnltv.io.common.blocks import Box, Source, block_shape, box_at, load, natural_block
from napari_stnltv.io.common.contract import Reader, Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import FileFormatError, existing, parsing, warn
from napari_stnltv.io.common.layout import (
    channel_count,
    check_axes,
    sizes,
    spacing_by_axis,
    with_spacing,
)
from napari_stnltv.io.common.plan import plan
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    import zarr

_ORDER = "TCZYX"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LEVEL = "0"
_UNFINISHED = f"{envelope.KEY}_unfinished"


class _Array(Source):
    def __init__(self, path: Path, array: Any):
        super().__init__(array.shape, array.dtype, array.chunks)
        self.path, self.array = path, array

    def read(self, box: Box) -> np.ndarray:
        with parsing(self.path, "Zarr"):
            return self.array[box]


def _read(path: Path, request: Request) -> Scene:
    import zarr

    if not is_store(path):
        raise FileFormatError(f"{path} is not a Zarr store: it has no zarr.json or .zgroup.")
    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None)
        axes = _letters(names or node.attrs.get("_ARRAY_DIMENSIONS") or ())
        return Scene(load(_Array(path, node), request.axes or axes, request.lazy), axes)
    if _UNFINISHED in node.attrs:
        raise FileFormatError(
            f"{path} is unfinished: the run that writes it is still going or was interrupted. "
            "Run the same command again to finish it."
        )
    if "bioformats2raw.layout" in _ome(node) and "0" in node:
        if "1" in node:
            warn(path, "read the first of its images; name another one's folder to read that.")
        node = node["0"]
    ome = _ome(node)
    if not ome.get("multiscales"):
        raise FileFormatError(
            f"{path} is a Zarr group but not an OME-Zarr image. Name the folder of an image or "
            f"an array in it: {', '.join(sorted(node)) or 'there are none'}."
        )
    multiscale = ome["multiscales"][0]
    array = node[multiscale["datasets"][0]["path"]]
    # Before version 0.4 the axes were bare names, and before 0.3 always the same five.
    described = multiscale.get("axes", _ORDER)
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in described]
    axes = _letters(
        [{"channel": "C", "time": "T"}.get(a.get("type"), a["name"]) for a in described]
    )
    scene = Scene(load(_Array(path, array), axes, request.lazy), axes)
    labels = tuple(c.get("label", "") for c in ome.get("omero", {}).get("channels", ()))
    if any(labels) and len(labels) == channel_count(scene):
        scene = replace(scene, channel_names=labels)
    if axes is not None:
        scene = _with_scale(scene, multiscale, [axis.get("unit") for axis in described])
    return envelope.apply(scene, node.attrs.get(envelope.KEY), path)


def _ome(group: Any) -> Mapping[str, Any]:
    """Return the OME attributes, which version 0.5 moved under one key."""
    return group.attrs.get("ome", group.attrs)


def _letters(names: Any) -> str | None:
    letters = [{"BAND": "C", "CHANNEL": "C", "TIME": "T"}.get(n, n) for n in map(_upper, names)]
    try:
        return check_axes("".join(letters), (1,) * len(letters))
    except ValueError:
        return None


def _upper(name: object) -> str:
    return str(name).upper()


def _with_scale(scene: Scene, multiscale: dict[str, Any], named: list[str | None]) -> Scene:
    axes = scene.axes or ""
    scale = np.ones(len(axes))
    for owner in (multiscale["datasets"][0], multiscale):
        for transform in owner.get("coordinateTransformations", ()):
            scale *= transform.get("scale", 1)
    unit = units.symbol(named[axes.index("X")])
    steps = {
        axis: units.convert(float(step), own, unit)
        for axis, step, own in zip(axes, scale, named, strict=True)
        # A scale is compulsory, so 1 without a unit says nothing.
        if axis in "ZYX" and (own or (unit is None and (scale != 1).any()))
    }
    return with_spacing(scene, steps, unit)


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


def open_store(path: str | os.PathLike[str]) -> "zarr.Array":
    """Reopen an unfinished store in order to go on filling it.

    Parameters
    ----------
    path
        A folder made by `create_store`.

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
        group = zarr.open_group(path, mode="r+")
        if _UNFINISHED not in group.attrs:
            raise FileFormatError(f"{path} is not an unfinished store, so it is left as it is.")
        level: Any = group[_LEVEL]
    return zarr.Array(
        zarr.AsyncArray(level.metadata, level.store_path, config={"write_empty_chunks": True})
    )


def finish_store(path: str | os.PathLike[str], scene: Scene) -> None:
    """Write the metadata that turns a filled store into a finished image.

    Parameters
    ----------
    path
        A folder made by `create_store`. Whether all its chunks were written is not checked.
    scene
        Gives the metadata and settings; its samples are not read.
    """
    import zarr

    array = open_store(path)
    scene, _ = plan(WRITER, scene, array.dtype)
    order = _stored_axes(scene)
    shape = tuple(sizes(scene)[axis] for axis in order)
    if shape != array.shape:
        raise ValueError(f"The store {path} has the shape {array.shape}; the scene has {shape}.")
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [_multiscale(scene)]}
    if scene.channel_names is not None:
        ome["omero"] = {"channels": _channels(scene, array)}
    group = zarr.open_group(existing(path), mode="r+")
    kept = {key: value for key, value in group.attrs.items() if key != _UNFINISHED}
    # The record stays text, as settings may hold an infinity, which other readers' JSON refuses.
    group.attrs.put({**kept, "ome": ome, envelope.KEY: envelope.dumps(scene)})


def _stored_axes(scene: Scene) -> str:
    return "".join(axis for axis in _ORDER if axis in sizes(scene))


def _create(path: Path, scene: Scene, chunks: Sequence[int], dtype: np.dtype) -> Any:
    import zarr

    order = store_order(scene.axes or "")
    shape = scene.data.shape
    group = zarr.create_group(path, zarr_format=3, attributes={_UNFINISHED: True})
    return group.create_array(
        _LEVEL,
        shape=tuple(int(shape[i]) for i in order),
        chunks=tuple(int(min(chunks[i], shape[i])) for i in order),
        dtype=dtype,
        fill_value=dtype.type(scene.nodata or 0),
        dimension_names=list(_stored_axes(scene).lower()),
    )


def _multiscale(scene: Scene) -> dict[str, Any]:
    steps, unit = spacing_by_axis(scene), units.name(scene.unit)
    named = dict.fromkeys(steps, unit) if unit else {}
    if "time_interval" in scene.extra:
        steps["T"], named["T"] = float(scene.extra["time_interval"]), "second"
    order = _stored_axes(scene)
    axes = [
        {"name": axis.lower(), "type": _KINDS[axis]}
        | ({"unit": named[axis]} if axis in named else {})
        for axis in order
    ]
    scale = {"type": "scale", "scale": [steps.get(axis, 1.0) for axis in order]}
    return {"axes": axes, "datasets": [{"path": _LEVEL, "coordinateTransformations": [scale]}]}


def _channels(scene: Scene, array: Any) -> list[dict[str, Any]]:
    """Describe the channels. A name needs a display range, which the image's centre gives."""
    order = _stored_axes(scene)
    shape = block_shape(array.shape, array.dtype.itemsize, order)
    shape = tuple(array.shape[i] if a == "C" else shape[i] for i, a in enumerate(order))
    centre = array[box_at([(n - m) // 2 for n, m in zip(array.shape, shape, strict=True)], shape)]
    planes = np.moveaxis(centre, order.index("C"), 0) if "C" in order else centre[None]
    channels = []
    for name, plane in zip(scene.channel_names or (), planes, strict=True):
        valid = plane[np.isfinite(plane) & (plane != scene.nodata)]
        low, high = (float(valid.min()), float(valid.max())) if valid.size else (0.0, 1.0)
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append({"label": name, "color": "FFFFFF", "active": True, "window": window})
    return channels


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    # Chunks follow the incoming blocks, so that few are written more than once.
    chunks = block_shape(natural_block(scene.data, scene.axes), encoder.dtype.itemsize, scene.axes)
    array = _create(paths[0], scene, chunks, encoder.dtype)
    for corner, block in encoder.pieces(_stored_axes(scene)):
        array[box_at(corner, block.shape)] = block
    finish_store(paths[0], scene)


READER = Reader("OME-Zarr", (".zarr",), _read)
WRITER = Writer("OME-Zarr", (".ome.zarr", ".zarr"), _write)
