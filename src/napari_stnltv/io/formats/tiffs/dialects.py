"""The metadata of TIFFs that are not OME: ImageJ, LSM, QPTIFF, MetaMorph, SVS and plain tags."""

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
from napari_stnltv.scene import Scene

_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}
# No laser for one-photon excitation is this far into the infrared, in nm.
_TWO_PHOTON = 700


def describe(scene: Scene, tif: Any, series: Any, part: Part) -> Scene:
    """Add what the file says of one of its images."""
    if tif.is_lsm:
        return _lsm(scene, tif.lsm_metadata or {}, part)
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


def _plain(scene: Scene, page: Any) -> Scene:
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    # Programs that know no pixel size write 1, or the 72 or 96 dots per inch of a screen.
    if unit is None or (unit in ("in", "cm") and min(page.resolution) <= 96):
        return scene
    steps = {axis: units.convert(size, unit, "µm") for axis, size in _pixel_size(page).items()}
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


def _lsm(scene: Scene, metadata: dict[str, Any], part: Part) -> Scene:
    recording = metadata.get("ScanInformation") or {}
    objective = recording.get("Objective")
    scene = with_channels(
        scene,
        _lsm_channels(metadata, channel_count(scene)),
        na=instrument.aperture(objective),
        immersion=instrument.medium(objective),
    )
    present = [axis for axis in "ZYX" if axis in (scene.axes or "ZYX")]
    steps = {axis: metadata.get(f"VoxelSize{axis}", 0) * 1e6 for axis in present}
    place = np.array([metadata.get(f"Origin{axis}", 0.0) for axis in "XYZ"])
    for key, axis in (("Positions", "position"), ("TilePositions", "tile")):
        if len(listed := metadata.get(key, ())) > part.get(axis, 0):
            place = place + listed[part.get(axis, 0)]
    scene = with_position(
        with_spacing(scene, steps, "µm"), dict(zip("XYZ", place, strict=True)), "m"
    )
    if "T" not in (scene.axes or ""):
        return scene
    measured = instrument.typical_step(metadata.get("TimeStamps", ()))
    return with_time_step(scene, metadata.get("TimeIntervall") or measured)


def _lsm_channels(metadata: dict[str, Any], count: int) -> list[Channel]:
    display = metadata.get("ChannelColors") or {}
    names, colors = display.get("ColorNames", ()), display.get("Colors", ())
    edges = np.asarray(metadata.get("ChannelWavelength", ()), dtype=float)
    centres: list[float | None] = [None] * count
    if edges.shape == (count, 2):
        centres = [round(float(e.mean()) * 1e9, 6) if (e > 0).all() else None for e in edges]
    tracks = (metadata.get("ScanInformation") or {}).get("Tracks", ())
    lasers = [_lasers(track) for track in tracks if track.get("Acquire", 1)]
    if len(lasers) == 1:
        lasers *= count
    elif len(lasers) != count:
        acquired = [track for track in tracks if track.get("Acquire", 1)]
        lasers = [_lasers(t) for t in acquired for _ in t.get("DataChannels", ())]
    channels = []
    for index in range(count):
        lines = lasers[index] if len(lasers) == count else []
        channels.append(
            Channel(
                names[index] if len(names) == count else None,
                instrument.color(colors[index]) if len(colors) == count else None,
                "two-photon" if lines and min(lines) > _TWO_PHOTON else "confocal",
                centres[index],
                instrument.exciting_line(lines, centres[index]),
            )
        )
    return channels


def _lasers(track: dict[str, Any]) -> list[float]:
    lines = (number(each.get("Wavelength")) for each in track.get("IlluminationChannels", ()))
    return [round(line, 6) for line in lines if line]
