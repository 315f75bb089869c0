"""The JSON record that carries a scene's metadata and settings in every format."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import alpha_of, arrange, sizes
from napari_stnltv.scene import Scene

KEY = "stnltv"
VERSION = 1

_FIELDS = (
    "spacing",
    "unit",
    "channel_names",
    "wavelengths",
    "wavelength_unit",
    "nodata",
    "bad_channels",
    "crs",
    "transform",
    "settings",
)


def dumps(scene: Scene) -> str:
    """Return the record as one line of ASCII that is safe inside XML."""
    record = {
        "format": KEY,
        "version": VERSION,
        "axes": scene.axes,
        "shape": tuple(scene.data.shape),
        **{field: getattr(scene, field) for field in _FIELDS},
        "extra": {
            key: value
            for key, value in scene.extra.items()
            if key != "opaque" and isinstance(value, str | int | float | list | tuple | dict)
        },
    }
    try:
        text = json.dumps(record, default=_plain)
    except TypeError as error:
        raise ValueError(f"The settings and metadata must be JSON data: {error}.") from error
    return text.replace("&", "\\u0026").replace("<", "\\u003c").replace(">", "\\u003e")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"found a {type(value).__name__}")


def apply(scene: Scene, text: str | None, path: Path, editable: tuple[str, ...] = ()) -> Scene:
    """Give a scene back the axis order and metadata that it was written with.

    `editable` names the fields that other programs change in the file's own metadata while they
    copy the record along: for these the file comes first.
    """
    if text is None:
        return scene
    record = _parse(text, path)
    axes, shape = record["axes"], tuple(record["shape"])
    if scene.axes is None or axes is None:
        fits = shape == scene.data.shape
    else:
        fits = _long(sizes(scene)) == _long(dict(zip(axes, shape, strict=True)))
    if not fits:
        warn(path, f"its stored metadata was ignored: it describes an image of shape {shape}.")
        return scene

    data, extra = scene.data, {**record["extra"], **scene.extra}
    if scene.axes and axes:
        data = arrange(data, scene.axes, axes)
        if (alpha := alpha_of(scene)) is not None:
            extra["alpha"] = arrange(alpha, scene.axes.replace("C", ""), axes.replace("C", ""))
    if "transform" in editable and scene.transform and list(scene.transform) != record["transform"]:
        editable += ("spacing", "unit")
    fields: dict[str, Any] = {}
    for field in _FIELDS:
        value = record[field]
        if field not in editable or getattr(scene, field) in (None, ()):
            fields[field] = tuple(value) if isinstance(value, list) else value
    if fields.get("spacing") is not None:
        extra.pop("partial_spacing", None)
    return replace(scene, data=data, axes=axes, extra=extra, **fields)


def _long(lengths: dict[str, int]) -> dict[str, int]:
    return {axis: size for axis, size in lengths.items() if size > 1}


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        record = json.loads(text)
        version = int(record["version"])
    except (ValueError, TypeError, KeyError) as error:
        raise FileFormatError(
            f"The {KEY} metadata in {path} is damaged ({error}): write the file again."
        ) from error
    if version > VERSION:
        raise FileFormatError(
            f"{path} has metadata of format version {version}, but this napari-stnltv reads up "
            f"to version {VERSION}. Upgrade with: pip install --upgrade napari-stnltv"
        )
    return record
