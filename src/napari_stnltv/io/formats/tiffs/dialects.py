"""The metadata of TIFFs that are not OME: ImageJ, QPTIFF, MetaMorph, SVS and plain tags."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import instrument
from napari_stnltv.io.common.dimensions import Part
from napari_stnltv.io.common.instrument import Channel, number, with_channels
from napari_stnltv.io.common.layout import (
    channel_count,
    with_position,
    with_spacing,
    with_time_step,
)
from napari_stnltv.io.formats.tiffs import lsm
from napari_stnltv.scene import Scene

_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


def describe(scene: Scene, tif: Any, series: Any, part: Part) -> Scene:
    """Add what the file says of one of its images."""
    if tif.is_lsm:
        return lsm.describe(scene, tif, part)
    if tif.is_imagej:
        return add_display(_imagej(scene, tif.imagej_metadata or {}, series.keyframe), tif)
    if tif.is_metaseries:
        return _metamorph(scene, (tif.metaseries_metadata or {}).get("PlaneInfo", {}))
    if tif.is_svs and (found := re.search(r"MPP = ([\d.]+)", series.keyframe.description)):
        return with_spacing(scene, dict.fromkeys("YX", float(found[1])), "µm")
    scene = _plain(scene, series.keyframe)
    return _qptiff(scene, series) if tif.is_qpi else scene


def add_display(scene: Scene, tif: Any) -> Scene:
    """Take the channels' colours from ImageJ's lookup tables, unless they are known."""
    tables = np.asarray((tif.imagej_metadata or {}).get("LUTs", ()))
    if scene.channel_colors or tables.size != channel_count(scene) * 3 * 256:
        return scene
    colors = tuple(instrument.color(table[:, -1]) for table in tables.reshape(-1, 3, 256))
    usable = set(colors) != {instrument.WHITE} and "#000000" not in colors
    return replace(scene, channel_colors=colors) if usable else scene


def position_labels(tif: Any) -> list[str]:
    """Micro-Manager's names of its stage positions, which its OME-XML may repeat wrongly."""
    summary = (tif.micromanager_metadata or {}).get("Summary") or {}
    listed = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    return [
        str(each.get("label", each.get("Label", ""))) for each in listed if isinstance(each, dict)
    ]


def _pixel_size(page: Any) -> dict[str, float]:
    x, y = page.resolution
    return {"Y": 1 / y if y else 0, "X": 1 / x if x else 0}


def tagged_steps(page: Any) -> dict[str, float]:
    """The size of a pixel in µm, if the resolution tags give one."""
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    # Programs that know no pixel size write 1, or the 72 or 96 dots per inch of a screen.
    if unit is None or (unit in ("in", "cm") and min(page.resolution) <= 96):
        return {}
    return {axis: units.convert(size, unit, "µm") for axis, size in _pixel_size(page).items()}


def _plain(scene: Scene, page: Any) -> Scene:
    if not (steps := tagged_steps(page)):
        return scene
    unit = _RESOLUTION_UNITS[page.resolutionunit]
    ratios = {axis: page.tags.valueof(f"{axis}Position", (0, 1)) for axis in "YX"}
    places = {axis: ratio[0] / (ratio[1] or 1) for axis, ratio in ratios.items()}
    return with_position(with_spacing(scene, steps, "µm"), places, unit)


def _imagej(scene: Scene, metadata: dict[str, Any], page: Any) -> Scene:
    labels = metadata.get("Labels")
    # There is one label for each plane, so they name the channels only if nothing else varies.
    if isinstance(labels, list) and len(labels) == channel_count(scene) > 1:
        scene = replace(scene, channel_names=tuple(label.split("\n")[0] for label in labels))
    scene = with_time_step(scene, number(metadata.get("finterval")), metadata.get("tunit", "s"))
    unit = units.symbol(metadata.get("unit"))
    if unit is None:
        return scene
    steps = _pixel_size(page)
    # Micro-Manager counts pixels in the tag's centimetres, and names the unit to show them in.
    if (tagged := _RESOLUTION_UNITS.get(page.resolutionunit, "in")) != "in":
        steps = {axis: units.convert(step, tagged, unit) for axis, step in steps.items()}
    steps["Y"] = units.convert(steps["Y"], metadata.get("yunit"), unit)
    # ImageJ leaves out a Z spacing of 1.
    steps["Z"] = units.convert(abs(metadata.get("spacing", 1.0)), metadata.get("zunit"), unit)
    # Its origin is the pixel at which the coordinates are 0.
    places = {a: -(number(metadata.get(f"{a.lower()}origin")) or 0) * steps[a] for a in "ZYX"}
    return with_position(with_spacing(scene, steps, unit), places, unit)


def _metamorph(scene: Scene, plane: dict[str, Any]) -> Scene:
    if plane.get("spatial-calibration-state"):
        steps = {axis: number(plane.get(f"spatial-calibration-{axis.lower()}")) for axis in "YX"}
        scene = with_spacing(scene, steps, units.symbol(plane.get("spatial-calibration-units")))
    places = {axis: number(plane.get(f"stage-position-{axis.lower()}")) for axis in "YX"}
    return with_position(scene, places, "µm")


def _qptiff(scene: Scene, series: Any) -> Scene:
    channels = []
    for page in series if len(series) == channel_count(scene) else ():
        root = ElementTree.fromstring(page.aspage().description)
        name = (root.findtext("Biomarker") or "").strip()
        levels = [number(level) for level in (root.findtext("Color") or "").split(",")]
        color = instrument.color(v or 0 for v in levels) if len(levels) == 3 else None
        channels.append(Channel(name if name not in ("", "None") else root.findtext("Name"), color))
    return with_channels(scene, channels)
