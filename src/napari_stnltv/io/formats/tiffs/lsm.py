"""The metadata of Zeiss's LSM files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import instrument, light_path
from napari_stnltv.io.common.dimensions import Part
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.io.common.layout import (
    channel_count,
    with_position,
    with_spacing,
    with_time_step,
)
from napari_stnltv.scene import Scene


def describe(scene: Scene, tif: Any, part: Part) -> Scene:
    """Add what the file says of one position or tile."""
    metadata = tif.lsm_metadata or {}
    recording = metadata.get("ScanInformation") or {}
    objective = recording.get("Objective")
    scene = light_path.with_optics(
        scene,
        Path(tif.filehandle.path),
        _channels(metadata, channel_count(scene), _device(tif, metadata)),
        map(recording.get, ("Name", "Description")),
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


def _device(tif: Any, metadata: dict[str, Any]) -> str:
    """The scanner's name, from a block of text that tifffile does not read."""
    if not (offset := metadata.get("OffsetCharacteristics")):
        return ""
    tif.filehandle.seek(offset)
    found = re.search(r"Device = (.*)", tif.filehandle.read(4096).decode("latin-1"))
    return found[1] if found else ""


def _channels(metadata: dict[str, Any], count: int, device: str) -> list[Channel]:
    display = metadata.get("ChannelColors") or {}
    names, colors = display.get("ColorNames", ()), display.get("Colors", ())
    edges = np.asarray(metadata.get("ChannelWavelength", ()), dtype=float)
    centres: list[float | None] = [None] * count
    if edges.shape == (count, 2):
        centres = [round(float(e.mean()) * 1e9, 6) if (e > 0).all() else None for e in edges]
    recording = metadata.get("ScanInformation") or {}
    magnification = instrument.magnification(recording.get("Objective"))
    return [
        Channel(
            names[index] if len(names) == count else None,
            instrument.color(colors[index]) if len(colors) == count else None,
            "confocal",
            centres[index],
            lasers=_lasers(track),
            diameter=light_path.projected(_pinhole(track), "confocal", magnification, device),
        )
        for index, track in enumerate(_tracks(recording, count))
    ]


def _tracks(recording: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """For each channel, the pass of the scan that took it."""
    listed = recording.get("Tracks", ())
    tracks = [each for each in listed if each.get("Acquire", 1) and not each.get("IsBleachTrack")]
    if len(tracks) == 1:
        return tracks * count
    if len(tracks) != count:
        tracks = [track for track in tracks for _ in track.get("DataChannels", ())]
    return tracks if len(tracks) == count else [{}] * count


def _lasers(track: dict[str, Any]) -> tuple[float, ...]:
    lit = (each for each in track.get("IlluminationChannels", ()) if each.get("Power", 1))
    return tuple(round(line, 6) for each in lit if (line := number(each.get("Wavelength"))))


def _pinhole(track: dict[str, Any]) -> float | None:
    """In µm, if the detectors share it. One for transmitted light has none."""
    used = (each for each in track.get("DetectionChannels", ()) if each.get("Acquire", 1))
    sizes = {number(each.get("PinholeDiameter")) for each in used} - {None, 0}
    return sizes.pop() if len(sizes) == 1 else None
