"""Axes, and the metadata that must follow them when they are renamed or reordered."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.errors import FileWarning
from napari_stnltv.notices import warn
from napari_stnltv.optics.microscope import PER_CHANNEL
from napari_stnltv.scene import Scene

_AXIS_NAMES = {
    "T": "t|times?|frames?",
    "Z": "z|depth|slices?|planes?|lev|levels?|altitude",
    "C": "c|ch|channels?|.*bands?|wavelengths?|wl|wvl|lambda|wavenumbers?|spectral"
    "|energy.*|ramanshift",
    "Y": "y|ydim|rows?|(numberof)?lines?|height|lat|latitude|northing|downtrack|alongtrack",
    "X": "x|xdim|col(umn)?s?|samples?|width|lon|longitude|easting|crosstrack|pixelsperline",
}


def check_axes(axes: str, shape: tuple[int, ...] | None = None) -> str:
    """Return `axes` in upper case, or say what is wrong with them."""
    axes = axes.upper()
    if not {"Y", "X"} <= set(axes) <= set("TZCYX") or len(set(axes)) < len(axes):
        raise ValueError(f"axes must hold Y and X, and any of T, Z, C, once each; got {axes!r}.")
    if shape is not None and len(axes) != len(shape):
        raise ValueError(f"axes={axes!r} does not fit the shape {shape}: give one letter for each.")
    return axes


def axis_letter(name: object) -> str | None:
    """Return the letter for the name of an axis in a Zarr, HDF5 or NetCDF file, if it is known."""
    word = re.sub(r"[\W_]+|\d+$", "", str(name).lower())
    return next((axis for axis, known in _AXIS_NAMES.items() if re.fullmatch(known, word)), None)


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


def pixels_per(scene: Scene, unit: str) -> tuple[float, float] | None:
    """Return how many pixels lie in a unit of length along X and along Y, if that is known."""
    steps = spacing_by_axis(scene)
    if not (units.name(scene.unit) and steps.get("X") and steps.get("Y")):
        return None
    x, y = (1 / units.convert(steps[axis], scene.unit, unit) for axis in "XY")
    return x, y


def position_by_axis(scene: Scene) -> dict[str, float]:
    """Return the position along each axis, if there is one."""
    spatial = [axis for axis in scene.axes or "" if axis in "ZYX"]
    return dict(zip(spatial, map(float, scene.position or ()), strict=False))


def with_spacing(scene: Scene, steps: Mapping[str, float | None], unit: str | None) -> Scene:
    """Set the spacing. If an axis has none, the rest wait in `extra` to be written back."""
    known = {axis: float(step) for axis, step in steps.items() if step and 0 < step < math.inf}
    spatial = [axis for axis in scene.axes or "" if axis in "ZYX"]
    if sizes(scene).get("Y") == 1 and "X" in known:
        known.setdefault("Y", known["X"])  # The one row of a line scan is a pixel thick.
    extra = {key: value for key, value in scene.extra.items() if key != "partial_spacing"}
    if spatial and all(axis in known for axis in spatial):
        return replace(scene, spacing=tuple(known[a] for a in spatial), unit=unit, extra=extra)
    if known:
        extra["partial_spacing"] = known
    return replace(scene, spacing=None, unit=unit if known or scene.position else None, extra=extra)


def with_position(scene: Scene, places: Mapping[str, float | None], unit: str | None) -> Scene:
    """Set the position, after the spacing, whose unit it takes. The origin itself says nothing."""
    to = scene.unit or (None if spacing_by_axis(scene) else unit)
    spatial = [axis for axis in scene.axes or "" if axis in "ZYX"]
    position = tuple(float(units.convert(places.get(axis) or 0, unit, to)) for axis in spatial)
    if not any(position) or not all(map(math.isfinite, position)) or (unit and not to):
        return scene
    return replace(scene, position=position, unit=to)


def with_time_step(scene: Scene, step: float | None, unit: str | None = "s") -> Scene:
    """Set the time step, if the file has one."""
    seconds = units.seconds(step, unit) if step and 0 < step < math.inf else None
    return scene if seconds is None else replace(scene, time_step=float(seconds))


class _Echo(float):
    """The copy of `time_step` that `read` leaves in `extra`, where programs for 0.1 look."""


def with_echo(scene: Scene) -> Scene:
    """Repeat the time step as ``extra["time_interval"]``."""
    if scene.time_step is None:
        return scene
    return replace(scene, extra={**scene.extra, "time_interval": _Echo(scene.time_step)})


def without_echo(scene: Scene) -> Scene:
    """Take the time step back out of `extra`. One that a program put there itself comes first."""
    extra = dict(scene.extra)
    given = extra.pop("time_interval", None)
    if given is None or (isinstance(given, _Echo) and scene.time_step is not None):
        return replace(scene, extra=extra)
    return replace(scene, time_step=float(given), extra=extra)


def with_transform(scene: Scene, transform: tuple[float, ...], unit: str | None) -> Scene:
    """Set the affine map, and the spacing that it implies."""
    a, b, _, d, e, _ = transform
    steps = {"Y": math.hypot(b, e), "X": math.hypot(a, d)}
    return with_spacing(replace(scene, transform=transform), steps, unit)


def relabel(scene: Scene, axes: str) -> Scene:
    """Name the axes as the user says, dropping what described other channels."""
    extra = {key: value for key, value in scene.extra.items() if key != "axes_guessed"}
    renamed = replace(scene, axes=check_axes(axes, scene.data.shape), extra=extra)
    if scene.axes is not None and scene.axes.find("C") != axes.find("C"):
        renamed = without_channels(renamed)
    renamed = with_spacing(replace(renamed, position=None), spacing_by_axis(scene), scene.unit)
    return with_position(renamed, position_by_axis(scene), scene.unit)


def assumed(scene: Scene) -> Scene:
    """Note that the axes are a guess, so that a widget can ask about them."""
    return replace(scene, extra={**scene.extra, "axes_guessed": True})


def without_channels(scene: Scene) -> Scene:
    """Forget what describes the channels one by one."""
    optics = scene.optics
    if optics is not None:
        own = [name for name in PER_CHANNEL if isinstance(getattr(optics, name), tuple)]
        optics = replace(optics, **dict.fromkeys(own))
    return replace(
        scene,
        channel_names=None,
        channel_colors=None,
        wavelengths=None,
        wavelength_unit=None,
        bad_channels=(),
        optics=optics if optics is not None and optics.to_dict() else None,
    )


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
    return _fitted(scene, channels, spatial)


def _fitted(scene: Scene, channels: int, spatial: int) -> Scene:
    """Drop what was read for another shape.

    A program that takes a plane or a channel with `dataclasses.replace` need not know these fields.
    """
    if scene.time_step is not None and not 0 < scene.time_step < math.inf:
        raise ValueError(f"time_step must be a positive number of seconds; got {scene.time_step}.")
    if not all(re.fullmatch("#[0-9a-fA-F]{6}", str(each)) for each in scene.channel_colors or ()):
        raise ValueError(f'channel_colors must each be like "#00ff00"; got {scene.channel_colors}.')
    stale: dict[str, Any] = {}
    if scene.position is not None and len(scene.position) != spatial:
        stale["position"] = None
    if scene.channel_colors is not None and len(scene.channel_colors) != channels:
        stale["channel_colors"] = None
    if scene.optics is not None and scene.optics.channels not in (None, channels):
        stale["optics"] = without_channels(scene).optics
    if stale:
        message = f"Left out, as not fitting the shape {scene.data.shape}: {', '.join(stale)}."
        warn(message, FileWarning)
    return replace(scene, **stale)
