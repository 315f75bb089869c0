"""Nikon ND2, through `nd2`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.blocks import Box, Frames
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import require, truncated, warn
from napari_stnltv.io.common.instrument import Channel
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.microscopes import nd2_notes
from napari_stnltv.scene import Scene

_WORDS = {"P": "position", "U": "loop"}
_IN_A_FRAME = ("C", "Y", "X", "S")
# A period that the microscope missed by more than this is replaced by the one that it kept.
_LATE = 0.05


def _open(path: Path) -> Any:
    return require("nd2", "Reading .nd2", "bioio").ND2File(path)


class _Frames(Frames):
    kind = "ND2"

    def __init__(self, path: Path, sizes: dict[str, int], dtype: Any, compressed: bool):
        inner = sum(axis in _IN_A_FRAME for axis in sizes)
        super().__init__(path, sizes, dtype, inner, whole=compressed)

    def open(self) -> Any:
        return _open(self.path)

    def number(self, index: dict[str, int]) -> int:
        outer = self.letters[: -self.inner]
        places = [index.get(axis, 0) for axis in outer]
        return int(np.ravel_multi_index(places, self.shape[: -self.inner])) if outer else 0

    def frame(self, file: Any, index: dict[str, int], box: Box) -> np.ndarray:
        frame = file.read_frame(self.number(index))
        if file.components_per_channel not in (1, 3):
            # A spectral detector's components come last, although `nd2` counts them as channels.
            frame = np.moveaxis(frame, -1, -3)
        frame = frame.reshape(self.shape[-self.inner :])
        # A colour camera's samples are stored as blue, green, red.
        return (frame[..., ::-1] if self.letters[-1] == "S" else frame)[box]


def _sizes(file: Any, path: Path) -> dict[str, int]:
    """The axes, without what an interrupted acquisition never reached: `nd2` would give zeros."""
    sizes = {_WORDS.get(axis, axis): size for axis, size in file.sizes.items()}
    loops = [axis for axis in sizes if axis not in _IN_A_FRAME]
    planned, taken = math.prod(sizes[axis] for axis in loops), file.attributes.sequenceCount
    if loops and taken < planned:
        sizes[loops[0]] = taken * sizes[loops[0]] // planned
        if not sizes[loops[0]]:
            raise truncated(path, f"it holds {taken} of its {planned} frames")
        warn(path, f"it ends after {taken} of {planned} frames, so {loops[0]} was cut short.")
    return sizes


def _entries(file: Any, path: Path, sizes: dict[str, int]) -> list[ImageEntry]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    points = loops[0].parameters.points if loops else []
    entries = []
    for number, part in enumerate(dimensions.parts(path, sizes)):
        name = dimensions.part_name("", part, sizes)
        if list(part) == ["position"] and part["position"] < len(points):
            name = points[part["position"]].name or name
        entries.append(ImageEntry(str(number), name, *dimensions.folded_layout(sizes)))
    return entries


def _images(path: Path) -> list[ImageEntry]:
    with _open(path) as file:
        return _entries(file, path, _sizes(file, path))


def _read(path: Path, request: Request) -> Scene:
    with _open(path) as file:
        sizes = _sizes(file, path)
        number = choose(path, _entries(file, path, sizes), request.variable)
        part = dimensions.parts(path, sizes)[number]
        compressed = file.is_legacy or file.attributes.compressionType in ("lossless", "lossy")
        source = _Frames(path, sizes, file.dtype, compressed)
        scene = Scene(*dimensions.load_part(source, list(sizes), part, request.lazy))
        described = getattr(file.metadata, "channels", None)
        if not described:
            return scene
        scene = _with_channels(scene, file, sizes, path)
        volume = described[0].volume
        steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        scene = with_spacing(scene, {axis: abs(step) for axis, step, known in steps if known}, "µm")
        if file.is_legacy:
            return scene
        first = file.frame_metadata(source.number(part)).channels[0]
        stage = first.position.stagePositionUm
        scene = with_position(scene, {"X": stage.x, "Y": stage.y, "Z": stage.z}, "µm")
        if sizes.get("T", 1) == 1:
            return scene
        frames = [source.number({**part, "T": t}) for t in range(min(sizes["T"], 50))]
        times = [file.frame_metadata(n).channels[0].time.relativeTimeMs for n in frames]
        return with_time_step(scene, _period(file, instrument.typical_step(times)), "ms")


def _period(file: Any, measured: float | None) -> float | None:
    for loop in file.experiment:
        for each in getattr(loop.parameters, "periods", [loop.parameters]):
            asked = getattr(each, "periodMs", 0)
            if asked and (measured is None or math.isclose(asked, measured, rel_tol=_LATE)):
                return asked
    return measured


def _with_channels(scene: Scene, file: Any, sizes: dict[str, int], path: Path) -> Scene:
    described, notes = file.metadata.channels, file.text_info.get("description", "")
    listed = list(map(_channel, described, nd2_notes.by_channel(notes, len(described))))
    channels = dimensions.along_channels(sizes, "C", listed)
    microscope = described[0].microscope
    return light_path.with_optics(
        scene,
        path,
        instrument.as_colours(channels, sizes.get("S", 1)),
        (path.name, notes),
        na=microscope.objectiveNumericalAperture,
        immersion=microscope.immersionRefractiveIndex,
        direction=_direction(file, notes),
    )


def _direction(file: Any, notes: str) -> str | None:
    # The frames' own positions leave out a piezo's travel.
    for loop in file.experiment:
        if loop.type == "ZStackLoop":
            return (
                "towards" if loop.parameters.bottomToTop == nd2_notes.is_upright(notes) else "away"
            )
    return None


def _channel(described: Any, notes: str) -> Channel:
    own, microscope = described.channel, described.microscope
    flags = microscope.modalityFlags or []
    modality = instrument.modality(*flags)
    # These two flags alone are what NIS-Elements shows as "Widefield Fluorescence".
    if set(flags) == {"fluorescence", "camera"} or flags == ["fluorescence"]:
        modality = "widefield"
    color = instrument.color((own.color.r, own.color.g, own.color.b))
    channel = Channel(own.name, color, modality, own.emissionLambdaNm, own.excitationLambdaNm)
    magnification = (microscope.objectiveMagnification or 0) * (microscope.zoomMagnification or 1)
    return nd2_notes.completed(channel, notes, microscope.pinholeDiameterUm, magnification)


READER = Reader("ND2", (".nd2",), _read, ("variable",), _images)
