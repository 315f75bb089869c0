"""Which layers of a viewer form an image, and what is known of its axes.

A layer that this plugin made has a record in ``layer.metadata["stnltv"]``. See docs/widgets.md.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Shape
from napari_stnltv.plugin.layers.matching import Match, match
from napari_stnltv.scene import Scene

KEY = "stnltv"
Layers = tuple[Any, ...]

_LABELS = {"time": "T", "depth": "Z", "plane": "Z", "channel": "C", "band": "C", "row": "Y"}


def record_of(layer: Any) -> dict[str, Any]:
    record = layer.metadata.get(KEY)
    return record if isinstance(record, dict) else {}


def role_of(layer: Any) -> str | None:
    """What the layer was made as. A result is known as one when it is reopened, by any reader."""
    if role := record_of(layer).get("role"):
        return role
    settings = getattr(scene_of(layer), "settings", None)
    return "result" if isinstance(settings, Mapping) and settings.get("chosen") else None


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


def _match(layer: Any) -> Match | None:
    return None if "scene" in record_of(layer) else match(layer.source.path, samples_of(layer))


def scene_of(layer: Any) -> Scene | None:
    """What the layer's record or file says about it, with the layer's axes and without data."""
    found = _match(layer)
    return record_of(layer).get("scene") if found is None else found.scene


def file_axes(layer: Any, axes: str) -> str | None:
    """The axes to `read` the layer's file with, if its own are `axes`; None if they are as read."""
    found, scene = _match(layer), scene_of(layer)
    stored = record_of(layer).get("file_axes") if found is None else found.file_axes
    if scene is None or stored is None:
        return axes if "image" not in record_of(layer) else None
    renamed = stored.translate(str.maketrans(dict(zip(scene.axes or "", axes, strict=False))))
    return renamed if renamed != stored or scene.extra.get("axes_guessed") else None


def has_alpha(layer: Any) -> bool:
    """napari shows any fourth sample as alpha, though in an image of measurements it is a band."""
    samples = samples_of(layer)
    if not layer.rgb or samples.shape[-1] != 4:
        return False
    if (found := _match(layer)) is not None:
        return found.channels == 3
    if samples.dtype == np.uint8:
        return True
    if not isinstance(samples, np.ndarray):
        return False
    opaque = 1 if samples.dtype.kind in "fb" else np.iinfo(samples.dtype).max
    fourth = samples[..., :: 1 + samples.shape[-3] // 64, :: 1 + samples.shape[-2] // 64, 3]
    return bool(np.isin(fourth, (0, opaque)).all())


def letter_of(label: Any) -> str:
    return _LABELS.get(str(label).lower(), str(label)).upper()


def propose_axes(layers: Layers) -> tuple[str, bool]:
    """The axes of each of the layers' arrays, and whether they are only a guess."""
    layer, shape = layers[0], samples_of(layers[0]).shape
    colour = "C" if layer.rgb else ""
    record, scene = record_of(layer), scene_of(layer)
    assumed = scene is not None and bool(scene.extra.get("axes_guessed"))
    for axes, guessed in (
        (record.get("axes", ""), record.get("guessed") == record.get("axes")),
        ("".join(map(letter_of, layer.axis_labels)) + colour, False),
        ((scene.axes or "") if scene else "", assumed),
    ):
        valid = len(set(axes) & set("TZCYX")) == len(axes) == len(shape)
        if valid and {"Y", "X"} <= set(axes) and axes.endswith(colour):
            return axes, guessed
    plain = layer.ndim == 2 and (not layer.rgb or shape[-1] == 3 or has_alpha(layer))
    return guess_axes(shape, layer.rgb, len(layers) > 1), not plain


def guess_axes(shape: Shape, rgb: bool = False, channels_apart: bool = False) -> str:
    few_last = len(shape) > 2 and shape[-1] <= 16 < min(shape[-3:-1])
    square_first = len(shape) == 3 and 16 < shape[0] == shape[1] != shape[2]
    last = "YXC" if rgb or few_last or square_first else "YX"
    leading = shape[: len(shape) - len(last)]
    letters = list("TZ")
    if last == "YX" and leading and not channels_apart and (min(leading) <= 6 or len(leading) > 2):
        letters = letters[3 - len(leading) :]
        letters.insert(leading.index(min(leading)), "C")
    return "".join(letters[max(len(letters) - len(leading), 0) :]) + last
