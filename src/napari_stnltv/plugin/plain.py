"""Files that say nothing of themselves, opened no worse than napari's own reader opens them.

Such layers have no record. The widgets match them to their files, as they do napari's.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.layout import alpha_of, spacing_by_axis
from napari_stnltv.plugin.layers import masks
from napari_stnltv.plugin.layers.catalog import KEY
from napari_stnltv.plugin.layers.looks import DISPLAY
from napari_stnltv.plugin.layers.scenes import LayerData
from napari_stnltv.plugin.messages import notify
from napari_stnltv.scene import Scene

_TIFFS = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".qptiff", ".svs", ".ndpi")
_OF_BOTH = (*_TIFFS, ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".npy")
# napari takes a last axis of 3 or 4 for colour if both sides are longer than this.
_SHORTEST_PICTURE = 30


def napari_reader(path: str | list[str]) -> Any:
    from napari_builtins.io import napari_get_reader

    return napari_get_reader(path)


def handed_over(paths: list[Path]) -> list[LayerData] | None:
    """What napari's reader makes of files or a folder of them; None if it fails too."""
    first, names = paths[0], [str(path) for path in paths]
    if not (_is_folder(first) or first.suffix.lower() in _OF_BOTH):
        return None
    try:
        ((data,),) = napari_reader(names)(names)
        # It stacks files unseen, and would fail only when the slider reaches one of another size.
        if len(paths) > 1 or first.is_dir():
            for index in {1 % len(data), len(data) // 2, len(data) - 1}:
                if np.shape(np.asarray(data[index])) != data.shape[1:]:
                    return None
        if data.ndim < 2 or data.dtype.kind not in "buif" or not data.size:
            return None
    except Exception:  # Each of its many codecs has errors of its own.
        return None
    return [_layer(data, first.stem)]


def as_napari_would(
    paths: list[Path], entries: Sequence[Any], ours: list[LayerData]
) -> list[LayerData] | None:
    """For a mask, a pyramid, an animation or a colour picture; None if `ours` are as good."""
    path, (data, options, _) = paths[0], ours[0]
    if not (path.is_dir() or path.suffix.lower() in _OF_BOTH):
        return None
    record = options.get("metadata", {}).get(KEY, {})
    about = record.get("scene", Scene(None))
    data = data[0] if options.get("multiscale") else data
    if _is_measurement(about):
        return None
    calibrated = bool(about.unit or set(spacing_by_axis(about).values()) - {1})
    if len(entries) > 1:
        return None if calibrated or not path.is_dir() else _pyramid(path, entries)
    if calibrated:
        if len(ours) > 1 or not masks.is_mask(data, in_doubt=False) or _has_record(path):
            return None
        kept = ("name", "scale", "translate", "units", "axis_labels", "multiscale")
        return [(ours[0][0], {name: options[name] for name in kept}, "labels")]
    if masks.is_mask(data, in_doubt=True):
        return None if _has_record(path) else _labels(paths, data, len(ours))
    # In napari too, a mask of 16 bits or fewer is an image. But it lies over the one it is of.
    if len(ours) == 1 and not options.get("rgb") and masks.is_flat(data):
        place = masks.place_of_its_image(data.shape)
        if any(options.get(name) != place.get(name) for name in place if name != "units"):
            return [(ours[0][0], options | place, "image")]
    if len(paths) > 1 or _is_folder(path):
        return None
    if path.suffix.lower() == ".png" and _is_animated(path):
        return handed_over(paths)
    return _picture(path, about, record, options, lazy=not isinstance(data, np.ndarray))


def _is_folder(path: Path) -> bool:
    in_store = any(part.lower().endswith(".zarr") for part in path.parts)
    return path.is_dir() and not (in_store or is_store(path))


def _is_measurement(about: Scene) -> bool:
    stated = (about.settings, about.optics, about.wavelengths, about.crs, about.transform)
    named = len(about.channel_names or ()) > 1
    return named or about.nodata is not None or any(stated)


def _has_record(path: Path) -> bool:
    """Whether `write` made the file. A scene does not say so."""
    if path.suffix.lower() in _TIFFS:
        import tifffile

        with tifffile.TiffFile(path) as file:
            return envelope.KEY in (file.ome_metadata or "")
    beside = (Path(f"{path}.json"), path / "zarr.json", path / ".zattrs")
    return any(envelope.KEY.encode() in each.read_bytes() for each in beside if each.is_file())


def _is_animated(path: Path) -> bool:
    from PIL.PngImagePlugin import PngImageFile

    try:
        with PngImageFile(path) as image:
            return bool(image.is_animated)
    except SyntaxError:
        return False  # A JPEG by another name.


def _layer(data: Any, name: str, **options: Any) -> LayerData:
    full = data[0] if options.get("multiscale") else data
    if not masks.is_mask(full, in_doubt=True):
        return data, {"name": name, **options}, "image"
    if masks.is_grainy(full):
        notify(f"{name} was opened as labels. To restore it, right-click it: Convert to Image.")
    return data, {"name": name, **options, **masks.place_of_its_image(full.shape)}, "labels"


def _labels(paths: list[Path], data: Any, layers: int) -> list[LayerData]:
    """In the file's own shape, which our layers have lost if they took an axis for channels."""
    theirs = handed_over(paths)
    if theirs is not None and theirs[0][0].size == data.size * layers:
        return theirs
    if len(paths) == 1:
        data = io.read(paths[0], lazy=not isinstance(data, np.ndarray)).data
    return [_layer(data, paths[0].stem.removesuffix(".ome"))]


def _pyramid(path: Path, entries: Sequence[Any]) -> list[LayerData] | None:
    """The arrays of a Zarr group, if each is the one before at a half or less of its size."""
    entries = sorted(entries, key=lambda entry: -math.prod(entry.shape))
    for fine, coarse in pairwise(entry.shape for entry in entries):
        if len(fine) != len(coarse) or fine == coarse:
            return None
        for n, m in zip(fine, coarse, strict=True):
            if n != m and (n < 2 * m - 1 or abs(n / round(n / m) - m) >= 1):
                return None
    levels = [io.read(path, variable=entry.variable, lazy=True).data for entry in entries]
    if len({level.dtype for level in levels}) > 1:
        return None
    return [_layer(levels, path.stem, multiscale=True)]


def _picture(
    path: Path, about: Scene, record: dict[str, Any], options: dict[str, Any], lazy: bool
) -> list[LayerData] | None:
    """Colour that is deeper than 8 bits or has alpha, as one layer."""
    channels, alpha = record.get("channels"), "alpha" in about.extra
    if channels not in (3, 4) or not record["file_axes"].endswith("YXC"):
        return None
    if (options["rgb"] and not alpha) or options["multiscale"] or DISPLAY in about.extra:
        return None
    if about.channel_names or about.channel_colors or _has_record(path):
        return None
    scene = io.read(path, lazy=lazy)
    data = scene.data
    # In an image of measurements, a fourth sample is a band.
    if min(data.shape[-3:-1]) <= _SHORTEST_PICTURE or (channels == 4 and data.dtype != np.uint8):
        return None
    if channels == 4 and not record.get("guessed"):
        return None
    if (cover := alpha_of(scene)) is not None:
        if options["rgb"] and np.all(cover == scene.extra.get("opaque")):
            return None
        data = np.concatenate([data, cover[..., None]], axis=-1)
    return [(data, {"name": path.stem, "rgb": True}, "image")]
