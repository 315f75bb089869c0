"""Cubes in HDF5 and NetCDF files, as scenes."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import instrument
from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.common.layout import (
    assumed,
    axis_letter,
    channel_count,
    with_position,
    with_spacing,
    with_time_step,
    with_transform,
)
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.hdf5_arrays import Axis, Variable, text, unit_of, variables_in
from napari_stnltv.scene import Scene

_WAVELENGTHS = re.compile(r"(^|/)(wavelengths?|wavelen|wl|wvl|lambda)$", re.IGNORECASE)
_COORDINATES = re.compile(r"(^|/)(lat|lon|latitude|longitude|\w*_(bnds|bounds))$", re.IGNORECASE)
_FILL = ("_FillValue", "missing_value", "Data_Ignore_Value")


def _rank(array: Variable) -> int:
    return sum(size > 1 for size in array.source.shape)


def _letters(array: Variable) -> tuple[str | None, str | None]:
    """The axes, and the name of one that had to be taken for the channels."""
    letters = [axis_letter(axis.name) or "?" for axis in array.axes]
    guessed = None
    if letters.count("?") == 1 and {"Y", "X"} <= set(letters) and "C" not in letters:
        guessed = array.axes[letters.index("?")].name
        letters[letters.index("?")] = "C"
    if "?" in letters or len(set(letters)) < len(letters) or not {"Y", "X"} <= set(letters):
        return ("YX" if len(letters) == 2 else None), None
    return "".join(letters), guessed


def _entries(arrays: list[Variable]) -> tuple[list[Variable], list[ImageEntry]]:
    """The arrays that may be images, largest first. Beside a cube, a single plane is auxiliary."""
    images = [array for array in arrays if _rank(array) > 1]
    images.sort(key=lambda array: -math.prod(array.source.shape))
    cubes = any(_rank(array) > 2 for array in images)
    return images, [
        ImageEntry(
            array.name,
            array.name,
            _letters(array)[0],
            array.source.shape,
            (cubes and _rank(array) == 2) or bool(_COORDINATES.search(array.name)),
        )
        for array in images
    ]


def _read(path: Path, request: Request) -> Scene:
    arrays = variables_in(path)
    images, entries = _entries(arrays)
    array = images[choose(path, entries, request.variable and request.variable.lstrip("/"))]
    axes, guessed = _letters(array)
    if request.axes is not None and len(request.axes) == array.source.ndim:
        axes, guessed = request.axes, None
    scene = _unpacked(Scene(load(array.source, axes, request.lazy), axes), array.attributes)
    if axes is None:
        return scene
    if guessed is not None:
        warn(path, f"its axis {guessed!r} was read as channels. Give axes if it is Z or T.")
        scene = assumed(scene)
    along = dict(zip(axes, array.axes, strict=True))
    scene = _with_wavelengths(scene, along.get("C", Axis()), arrays)
    if (time := along.get("T")) and time.values is not None:
        step = instrument.typical_step(np.asarray(time.values, float))
        scene = with_time_step(scene, step, (time.unit or "").partition(" since")[0])
    return _placed(scene, along, array)


def _unpacked(scene: Scene, attributes: Mapping[str, Any]) -> Scene:
    """Apply the CF conventions' fill value, scale and offset."""

    def first(*keys: str) -> Any:
        values = (np.ravel(attributes[key]) for key in keys if key in attributes)
        return next((float(v[0]) for v in values if v.size and v.dtype.kind in "uif"), None)

    data, nodata = scene.data, first(*_FILL)
    if text(attributes.get("_Unsigned", "")).lower() == "true" and data.dtype.kind == "i":
        data = data.astype(f"u{data.dtype.itemsize}")
        nodata = None if nodata is None else nodata % 2 ** (8 * data.dtype.itemsize)
    scale, offset = first("scale_factor"), first("add_offset")
    if scale in (None, 1) and not offset:
        return replace(scene, data=data, nodata=nodata)
    kind = np.promote_types(data.dtype, np.float32).type
    values = (data.astype(np.float64) * (scale or 1) + (offset or 0)).astype(kind)
    if nodata is None:
        return replace(scene, data=values)
    return replace(scene, data=np.where(data == nodata, kind(np.nan), values), nodata=math.nan)


def _with_wavelengths(scene: Scene, axis: Axis, arrays: list[Variable]) -> Scene:
    if axis.values is None or not (axis.unit or _WAVELENGTHS.search(axis.name)):
        listed = [a for a in arrays if _WAVELENGTHS.search(a.name)]
        listed = [a for a in listed if a.source.shape == (channel_count(scene),)]
        if len(listed) != 1:
            return scene
        axis = Axis("", listed[0].source[()], unit_of(listed[0].attributes))
    wavelengths = tuple(np.asarray(axis.values, float).tolist())
    return replace(scene, wavelengths=wavelengths, wavelength_unit=units.symbol(axis.unit))


def _placed(scene: Scene, along: dict[str, Axis], array: Variable) -> Scene:
    y, x = along["Y"], along["X"]
    crs = text(array.mapping.get("crs_wkt", array.mapping.get("spatial_ref", ""))) or None
    in_degrees = (x.unit or "").startswith("degree") or x.name.lower() in ("lon", "longitude")
    unit = "degree" if in_degrees else units.symbol(x.unit)
    if (crs or in_degrees or array.mapping) and y.step and x.step:
        # Coordinates are those of the pixels' centres.
        left, top = float(x.values[0]) - x.step / 2, float(y.values[0]) - y.step / 2
        return with_transform(replace(scene, crs=crs), (x.step, 0.0, left, 0.0, y.step, top), unit)
    if "element_size_um" in array.attributes:
        listed = np.ravel(array.attributes["element_size_um"])[::-1]
        return with_spacing(scene, dict(zip("XYZ", map(number, listed), strict=False)), "µm")
    if unit is None:
        return scene
    spatial = {a: along[a] for a in "ZYX" if a in along and along[a].step and along[a].unit}
    steps = {a: units.convert(abs(v.step or 0), v.unit, unit) for a, v in spatial.items()}
    places = {a: units.convert(float(v.values[0]), v.unit, unit) for a, v in spatial.items()}
    return with_position(with_spacing(scene, steps, unit), places, unit)


READER = Reader(
    "HDF5 or NetCDF",
    (".h5", ".hdf5", ".he5", ".hspy", ".nc", ".nc4"),
    _read,
    ("variable",),
    lambda path: _entries(variables_in(path))[1],
)
