"""Cubes in HDF5 and NetCDF files, as scenes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.blocks import load
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import assumed, with_time_step
from napari_stnltv.io.common.series import choose, own_images
from napari_stnltv.io.formats.hdf.attributes import word
from napari_stnltv.io.formats.hdf.axes import Axis, axes_of, axis_of, letters_of
from napari_stnltv.io.formats.hdf.contents import Contents, Variable, contents_of
from napari_stnltv.io.formats.hdf.placement import placed
from napari_stnltv.io.formats.hdf.roles import entries_of
from napari_stnltv.io.formats.hdf.storage import Dataset
from napari_stnltv.io.formats.hdf.values import Values
from napari_stnltv.scene import Scene

_WAVELENGTHS = re.compile(r"(^|/)(wavelengths?|wavelen|wl|wvl|lambda)$", re.IGNORECASE)
# Clocks jitter, so intervals within this part of their mean still make one time step.
_JITTER = 0.05


def _read(path: Path, request: Request) -> Scene:
    contents = contents_of(path)
    variable = _chosen(contents, request.variable and request.variable.lstrip("/"))
    described = axes_of(contents, variable)
    axes, guessed = letters_of(described)
    if request.axes is not None and len(request.axes) == len(described):
        axes, guessed = request.axes, None
    values = Values(variable)
    data = load(values, axes, request.lazy)
    scene = Scene(data, axes, nodata=values.nodata, extra={"files": contents.files})
    if axes is None:
        return scene
    if guessed is not None:
        warn(path, f"its axis {guessed!r} was read as channels. Give axes if it is Z or T.")
        scene = assumed(scene)
    along = dict(zip(axes, described, strict=True))
    if "C" in along:
        scene = _with_wavelengths(scene, along["C"], contents, variable)
    if "T" in along:
        scene = _with_time_step(scene, along["T"])
    return placed(scene, along, contents, variable)


def _chosen(contents: Contents, name: str | None) -> Variable:
    """The variable to read, once its samples are known to be all there."""
    path, entries = contents.path, entries_of(contents)
    first = own_images(path, entries)[0].name
    for link, storage in contents.broken.items():
        if name is not None and f"{name}/".startswith(f"{link}/"):
            storage.check()
        if name is None and link == first:
            try:
                storage.check()
            except FileFormatError as error:
                others = [entry.name for entry in entries if entry.shape]
                remedy = f" Or give variable, such as {others[0]!r}." if others else ""
                raise FileFormatError(f"{error}{remedy}") from None
    name = entries[choose(path, entries, name)].name
    if name in contents.broken:
        contents.broken[name].check()
    variable = contents.variables[name]
    if isinstance(variable.source, Dataset):
        variable.source.storage.check()
    if contents.broken:
        link, storage = next(iter(contents.broken.items()))
        warn(path, f"it was read without its {link!r}, kept in {storage.faults[0]}.")
    return variable


def _is_wavelengths(variable: Variable) -> bool:
    standard = word(variable.attributes, "standard_name")
    return bool(_WAVELENGTHS.search(variable.name)) or standard.endswith("wavelength")


def _with_wavelengths(scene: Scene, axis: Axis, contents: Contents, variable: Variable) -> Scene:
    named = _WAVELENGTHS.search(axis.name) or (axis.scale and _is_wavelengths(axis.scale))
    measured = (axis.scale or axis.ramp) and (axis.unit or named) and axis.letter in ("C", None)
    if not measured:
        listed = [
            each
            for each in contents.variables.values()
            if each.source.shape == (axis.size,) and _is_wavelengths(each)
        ]
        listed = [each for each in listed if each.group == variable.group] or listed
        if len({each.identity for each in listed}) != 1:
            return scene
        axis = axis_of(listed[0], axis.size)
    if (values := axis.values()) is None:
        return scene
    if not np.isfinite(values).all():
        warn(contents.path, "some of its wavelengths are missing, so all are left out.")
        return scene
    wavelengths = tuple(values.tolist())
    return replace(scene, wavelengths=wavelengths, wavelength_unit=units.symbol(axis.unit))


def _with_time_step(scene: Scene, axis: Axis) -> Scene:
    times = axis.values()
    if times is None or len(times) < 2:
        return scene
    intervals = np.diff(times)
    if not np.allclose(intervals, intervals.mean(), rtol=_JITTER, atol=0):
        return scene
    return with_time_step(scene, intervals.mean(), (axis.unit or "").partition(" since")[0])


READER = Reader(
    "HDF5 or NetCDF",
    (".h5", ".hdf5", ".he5", ".hspy", ".nc", ".nc4"),
    _read,
    ("variable",),
    lambda path: entries_of(contents_of(path)),
    lambda path: contents_of(path).files,
)
