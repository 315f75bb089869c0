"""The JSON record that carries a scene's metadata and settings in every format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import alpha_of, arrange, sizes, without_echo
from napari_stnltv.io.common.precedence import overrule
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.scene import Scene

KEY = "stnltv"
# Version 2 adds the factor. Only a file that has one says so: a release that would take its stored
# numbers for the values then refuses it, and goes on reading all others.
VERSION, _WITHOUT_FACTOR = 2, 1
# Keys of `Scene.extra`: the factor that a file's samples were divided by, and that it was undone.
PACKING, UNPACKED = "packing", "unpacked"

# Settings pack their references in base 64. Larger ones would slow every reader of every result.
_MOST_PACKED_BYTES = 2**20
_OF_ONE_READING = ("opaque", "axes_guessed", "files", UNPACKED)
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
    # Records written by 0.1 lack these.
    "time_step",
    "position",
    "channel_colors",
)


def dumps(scene: Scene) -> str:
    """Return the record as one line of ASCII that is safe inside XML."""
    record = {
        "format": KEY,
        "version": VERSION if PACKING in scene.extra else _WITHOUT_FACTOR,
        "axes": scene.axes,
        "shape": tuple(scene.data.shape),
        **{field: getattr(scene, field) for field in _FIELDS},
        "settings": scene.settings and lightened(scene.settings, _MOST_PACKED_BYTES),
        "optics": scene.optics and scene.optics.to_dict(),
        "extra": {
            key: value
            for key, value in scene.extra.items()
            if key not in _OF_ONE_READING
            and isinstance(value, str | int | float | list | tuple | dict)
        },
    }
    try:
        text = json.dumps(record, default=_plain)
    except TypeError as error:
        raise ValueError(f"The settings and metadata must be JSON data: {error}.") from error
    return text.replace("&", "\\u0026").replace("<", "\\u003c").replace(">", "\\u003e")


def lightened(settings: Mapping[str, Any], most: int = 0) -> dict[str, Any]:
    """Settings in which references of more than `most` bytes are named by their digests alone."""

    def lighter(value: Any) -> Any:
        packed = value.get("base64") if isinstance(value, Mapping) and "sha256" in value else None
        if isinstance(packed, str) and len(packed) > 4 * -(-most // 3):
            return {key: each for key, each in value.items() if key != "base64"}
        return value

    return {name: lighter(value) for name, value in settings.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"found a {type(value).__name__}")


def apply(scene: Scene, text: str | None, path: Path, native: tuple[str, ...] = ()) -> Scene:
    """Give a scene back the axis order and metadata that it was written with.

    Other programs edit a file's standard metadata and copy the record along, so whatever the file
    itself states differently comes first. `native` names the fields that the format always holds:
    if the file has none, it was removed.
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
        lost = " That includes a scale factor, so these are not the true values."
        lost *= PACKING in record["extra"]
        warn(
            path, f"its stored metadata was ignored: it describes an image of shape {shape}.{lost}"
        )
        return scene

    data, extra = scene.data, {**record["extra"], **scene.extra}
    if scene.axes and axes:
        data = arrange(data, scene.axes, axes)
        if (alpha := alpha_of(scene)) is not None:
            extra["alpha"] = arrange(alpha, scene.axes.replace("C", ""), axes.replace("C", ""))
    fields: dict[str, Any] = {field: record.get(field) for field in _FIELDS}
    fields = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
    optics = Optics.from_dict(record["optics"]) if record.get("optics") else None
    if "partial_spacing" not in record["extra"]:
        extra.pop("partial_spacing", None)
    stored = without_echo(Scene(data, axes, extra=extra, optics=optics, **fields))
    return overrule(stored, scene, native)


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
