"""Which layers of a viewer form an image, and what is known of its axes.

A layer that this plugin made has a record in ``layer.metadata["stnltv"]``. See docs/widgets.md.
"""

import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from napari_stnltv.core.arrays import Shape
from napari_stnltv.scene import Scene

KEY = "stnltv"
Layers = tuple[Any, ...]

# Formats whose header can be read at once, without the samples.
_QUICK_FORMATS = (".tif", ".tiff", ".lsm", ".btf", ".zarr", ".npy")
_LABELS = {"time": "T", "depth": "Z", "plane": "Z", "channel": "C", "band": "C", "row": "Y"}


def record_of(layer: Any) -> dict[str, Any]:
    record = layer.metadata.get(KEY)
    return record if isinstance(record, dict) else {}


def samples_of(layer: Any) -> Any:
    """The layer's array at full resolution, still lazy if it was."""
    return layer.data[0] if layer.multiscale else layer.data


def layers_of(viewer: Any, *kinds: str) -> list[Any]:
    """The layers of the named classes, without previews and estimates in progress."""
    from napari import layers

    classes = tuple(getattr(layers, kind) for kind in kinds)
    found = (layer for layer in viewer.layers if isinstance(layer, classes))
    return [layer for layer in found if record_of(layer).get("role") != "passing"]


def images_of(viewer: Any) -> list[Layers]:
    """The image layers, with those that are the channels of one image put together."""
    images: list[list[Any]] = []
    for layer in layers_of(viewer, "Image"):
        home = next((image for image in images if _same_record(image, layer)), None)
        if home is None and images and _continues(images[-1], layer):
            home = images[-1]
        if home is None:
            images.append([layer])
        else:
            home.append(layer)
    return [tuple(sorted(each, key=lambda x: record_of(x).get("channel", 0))) for each in images]


def _same_record(image: list[Any], layer: Any) -> bool:
    # A duplicated layer has a copy of the record, and is not one more channel.
    record = record_of(layer)
    return (
        "image" in record
        and record["image"] == record_of(image[0]).get("image")
        and all(record["channel"] != record_of(other)["channel"] for other in image)
        and samples_of(layer).shape == samples_of(image[0]).shape
    )


def _continues(image: list[Any], layer: Any) -> bool:
    """napari splits channels into adjacent layers that add up, each in a colour of its own."""
    return (
        not any("image" in record_of(each) or each.rgb for each in (layer, image[0]))
        and layer.blending == "additive"
        and layer.colormap.name != image[-1].colormap.name
        and samples_of(layer).shape == samples_of(image[0]).shape
    )


def name_of(layers: Layers) -> str:
    if len(layers) == 1:
        return layers[0].name
    unnamed = f"{layers[0].name} …"
    names = {record_of(layer).get("name", unnamed) for layer in layers}
    return names.pop() if len(names) == 1 else unnamed


def scene_of(layer: Any) -> Scene | None:
    """What the layer's record or file says about it. Its `data` is None."""
    if "scene" in record_of(layer):
        return record_of(layer)["scene"]
    path = Path(layer.source.path or "")
    if path.suffix.lower() not in _QUICK_FORMATS or not path.exists():
        return None
    return _header(path, path.stat().st_mtime_ns, tuple(samples_of(layer).shape))


@lru_cache(maxsize=64)
def _header(path: Path, _modified: int, shape: Shape) -> Scene | None:
    from napari_stnltv.io import read

    try:
        with warnings.catch_warnings(action="ignore"):
            scene = read(path, lazy=True)
    except (ValueError, OSError):
        return None  # napari has opened it, so only the hints are lost.
    if scene.axes is None or scene.data.shape == shape:
        return replace(scene, data=None) if scene.axes else None
    # Readers differ in which axes of length one they keep.
    named = [(a, n) for a, n in zip(scene.axes, scene.data.shape, strict=True) if n > 1]
    spare = [letter for letter in "TZC" if letter not in dict(named)]
    if [n for _, n in named] != [n for n in shape if n > 1] or shape.count(1) > len(spare):
        return None
    axes = "".join(named.pop(0)[0] if n > 1 else spare.pop(0) for n in shape)
    steps = dict(zip((a for a in scene.axes if a in "ZYX"), scene.spacing or (), strict=False))
    spacing = tuple(steps.get(a, steps["X"]) for a in axes if a in "ZYX") if steps else None
    return replace(scene, data=None, axes=axes, spacing=spacing)


def propose_axes(layers: Layers) -> tuple[str, bool]:
    """The axes of each of the layers' arrays, and whether they are only a guess."""
    layer, shape = layers[0], samples_of(layers[0]).shape
    colour = "C" if layer.rgb else ""
    labels = [str(label).lower() for label in layer.axis_labels]
    scene = scene_of(layer)
    for axes in (
        record_of(layer).get("axes", ""),
        "".join(_LABELS.get(label, label) for label in labels).upper() + colour,
        (scene.axes or "") if scene else "",
    ):
        valid = len(set(axes) & set("TZCYX")) == len(axes) == len(shape)
        if valid and {"Y", "X"} <= set(axes) and axes.endswith(colour):
            return axes, False
    return _guess(shape, colour, len(layers) > 1), layer.ndim > 2


def _guess(shape: Shape, colour: str, channels_apart: bool) -> str:
    last = "YXC" if colour or (len(shape) > 2 and shape[-1] <= 16 < min(shape[-3:-1])) else "YX"
    leading = shape[: len(shape) - len(last)]
    letters = list("TZ")
    if last == "YX" and leading and not channels_apart and (min(leading) <= 6 or len(leading) > 2):
        letters = letters[3 - len(leading) :]
        letters.insert(leading.index(min(leading)), "C")
    return "".join(letters[max(len(letters) - len(leading), 0) :]) + last
