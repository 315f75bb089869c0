"""Axes, and the metadata that must follow them when they are renamed or reordered."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv.scene import Scene


def check_axes(axes: str, shape: tuple[int, ...] | None = None) -> str:
    """Return `axes` in upper case, or say what is wrong with them."""
    axes = axes.upper()
    if not {"Y", "X"} <= set(axes) <= set("TZCYX") or len(set(axes)) < len(axes):
        raise ValueError(f"axes must hold Y and X, and any of T, Z, C, once each; got {axes!r}.")
    if shape is not None and len(axes) != len(shape):
        raise ValueError(f"axes={axes!r} does not fit the shape {shape}: give one letter for each.")
    return axes


def sizes(scene: Scene) -> dict[str, int]:
    """Return the length of each named axis."""
    return dict(zip(scene.axes, scene.data.shape, strict=True)) if scene.axes else {}


def channel_count(scene: Scene) -> int:
    """Return the number of channels, which is 1 without a C axis."""
    return sizes(scene).get("C", 1)


def per_channel(scene: Scene, key: str) -> list[Any] | None:
    """Return a list kept in `extra`, unless the channels are no longer those that it describes."""
    values = scene.extra.get(key)
    return list(values) if values is not None and len(values) == channel_count(scene) else None


def arrange(data: Any, axes: str, to: str) -> Any:
    """Reorder a NumPy or Dask array, adding and dropping axes of length 1 as needed."""
    kept = [axis for axis in axes if axis in to]
    data = data[tuple(slice(None) if axis in to else 0 for axis in axes)]
    data = data.transpose([kept.index(axis) for axis in to if axis in kept])
    return data[tuple(slice(None) if axis in kept else None for axis in to)]


def spacing_by_axis(scene: Scene) -> dict[str, float]:
    """Return the spacing of each axis that has one."""
    if scene.spacing is None or scene.axes is None:
        return dict(scene.extra.get("partial_spacing", {}))
    spatial = [axis for axis in scene.axes if axis in "ZYX"]
    return dict(zip(spatial, map(float, scene.spacing), strict=True))


def with_spacing(scene: Scene, steps: Mapping[str, float | None], unit: str | None) -> Scene:
    """Set the spacing. If an axis has none, the rest wait in `extra` to be written back."""
    known = {axis: float(step) for axis, step in steps.items() if step and 0 < step < math.inf}
    spatial = [axis for axis in scene.axes or "" if axis in "ZYX"]
    extra = {key: value for key, value in scene.extra.items() if key != "partial_spacing"}
    if spatial and all(axis in known for axis in spatial):
        return replace(scene, spacing=tuple(known[a] for a in spatial), unit=unit, extra=extra)
    if known:
        extra["partial_spacing"] = known
    return replace(scene, spacing=None, unit=unit if known else None, extra=extra)


def with_transform(scene: Scene, transform: tuple[float, ...], unit: str | None) -> Scene:
    """Set the affine map, and the spacing that it implies."""
    a, b, _, d, e, _ = transform
    steps = {"Y": math.hypot(b, e), "X": math.hypot(a, d)}
    return with_spacing(replace(scene, transform=transform), steps, unit)


def relabel(scene: Scene, axes: str) -> Scene:
    """Name the axes as the user says, dropping what described other channels."""
    renamed = replace(scene, axes=check_axes(axes, scene.data.shape))
    if scene.axes is not None and scene.axes.find("C") != axes.find("C"):
        renamed = replace(
            renamed, channel_names=None, wavelengths=None, wavelength_unit=None, bad_channels=()
        )
    return with_spacing(renamed, spacing_by_axis(scene), scene.unit)


def split_alpha(
    data: Any, axis: int, index: int, float_opaque: float = 1.0
) -> tuple[Any, dict[str, Any]]:
    """Take the alpha out of an axis of samples; return the rest, and the entries for `extra`."""
    before = (slice(None),) * axis
    count = data.shape[axis]
    rest = slice(index) if index == count - 1 else [i for i in range(count) if i != index]
    opaque = np.iinfo(data.dtype).max if data.dtype.kind in "iu" else float_opaque
    return data[(*before, rest)], {"alpha": data[(*before, index)], "opaque": opaque}


def alpha_of(scene: Scene) -> Any | None:
    """Return the alpha, if there is one and it still fits the image."""
    alpha = scene.extra.get("alpha")
    shape = tuple(size for axis, size in sizes(scene).items() if axis != "C")
    return alpha if alpha is not None and alpha.shape == shape else None


def checked(scene: Scene) -> Scene:
    """Return the scene with its axes in upper case, once its metadata is seen to fit its shape."""
    shape = tuple(scene.data.shape)
    if np.dtype(scene.data.dtype).kind not in "buif" or len(shape) < 2 or 0 in shape:
        raise ValueError(
            "An image is an array of real numbers with two or more axes, none of them empty; "
            f"got {scene.data.dtype} with shape {shape}."
        )
    if scene.axes is None and len(shape) > 2:
        return scene
    axes = check_axes(scene.axes or "YX", shape)
    scene = replace(scene, axes=axes)
    channels = channel_count(scene)
    spatial = sum(axis in "ZYX" for axis in axes)
    lengths = {"channel_names": channels, "wavelengths": channels, "spacing": spatial}
    for field, length in {**lengths, "transform": 6}.items():
        values = getattr(scene, field)
        if values is not None and len(values) != length:
            raise ValueError(
                f"{field} has {len(values)} entries, but {axes} {shape} needs {length}."
            )
    if any(not 0 <= channel < channels for channel in scene.bad_channels):
        raise ValueError(f"bad_channels must lie in 0..{channels - 1}; got {scene.bad_channels}.")
    return scene
