"""Imaris, through h5py."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.formats.hdf.attributes import text
from napari_stnltv.io.formats.hdf.contents import linked_files
from napari_stnltv.io.formats.hdf.storage import Storage, open_hdf5
from napari_stnltv.scene import Scene

_LEVEL = "DataSet/ResolutionLevel 0"


class _Volumes(Source):
    """TCZYX. Each volume is a dataset of its own, padded to whole chunks."""

    storage: Storage

    def read(self, box: Box) -> np.ndarray:
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        cells = list(np.ndindex(block.shape[:2]))
        parts = [(_key(box[0].start + t, box[1].start + c), box[2:]) for t, c in cells]
        for cell, part in zip(cells, self.storage.read(parts), strict=True):
            block[cell] = part
        return block


def _key(time: int, channel: int) -> str:
    return f"{_LEVEL}/TimePoint {time}/Channel {channel}/Data"


def _attributes(file: Any, name: str) -> dict[str, str]:
    return {key: text(value) for key, value in file[name].attrs.items()} if name in file else {}


def _read(path: Path, request: Request) -> Scene:
    with open_hdf5(path, "Reading .ims") as file:
        first = f"{_LEVEL}/TimePoint 0/Channel 0"
        Storage(path, file, [_key(0, 0), "DataSetInfo"]).check()
        volume, own = file[f"{first}/Data"], _attributes(file, first)
        image, clock = (_attributes(file, f"DataSetInfo/{name}") for name in ("Image", "TimeInfo"))
        size = {
            axis: int(own.get(f"ImageSize{axis}") or image.get(axis) or padded)
            for axis, padded in zip("ZYX", volume.shape, strict=True)
        }
        shape = (len(file[_LEVEL]), len(file[f"{_LEVEL}/TimePoint 0"]), *size.values())
        source = _Volumes(path, shape, volume.dtype, (1, 1, *(volume.chunks or (1, 1, 1))))
        source.storage = Storage(path, file, (_key(*cell) for cell in np.ndindex(shape[:2])))
        source.storage.check()
        described = [_attributes(file, f"DataSetInfo/Channel {c}") for c in range(shape[1])]
    scene = Scene(*dimensions.load_part(source, "TCZYX", {}, request.lazy))
    channels = [_channel(each, image) for each in described]
    stated = described[0] | image
    low, high = (
        {axis: number(image.get(f"{end}{n}")) or 0 for n, axis in enumerate("XYZ")}
        for end in ("ExtMin", "ExtMax")
    )
    scene = light_path.with_optics(
        scene,
        path,
        channels,
        map(image.get, ("Name", "Description")),
        na=number(stated.get("NumericalAperture")),
        immersion=number(stated.get("RefractionIndexImmersion")),
        sample_index=number(stated.get("RefractionIndexEmbedding")),
        # A rising extent says nothing, since converters write one for any stack.
        direction="towards" if high["Z"] < low["Z"] else None,
    )
    unit = units.symbol(image.get("Unit") or "µm")
    steps = {axis: abs(high[axis] - low[axis]) / size[axis] for axis in "ZYX"}
    scene = with_position(with_spacing(scene, steps, unit), low, unit)
    try:
        stamps = [datetime.fromisoformat(clock[f"TimePoint{t + 1}"]) for t in range(shape[0])]
    except (KeyError, ValueError):
        return scene
    times = [(stamp - stamps[0]).total_seconds() for stamp in stamps]
    return with_time_step(scene, instrument.typical_step(times))


def _channel(own: dict[str, str], image: dict[str, str]) -> Channel:
    levels = [255 * (number(level) or 0) for level in own.get("Color", "").split()]
    emission, excitation = (
        number(own.get(f"LSM{key}Wavelength", "").removesuffix("nm")) or None
        for key in ("Emission", "Excitation")
    )
    name = own.get("Name")
    modality = instrument.modality(own.get("MicroscopeMode") or image.get("MicroscopeMode"))
    pinhole = number(own.get("LSMPinhole")) if modality == "spinning-disc" else None
    return Channel(
        None if name == "(name not specified)" else name,
        instrument.color(levels) if len(levels) == 3 else None,
        modality,
        emission,
        excitation,
        diameter=light_path.projected(pinhole, modality, number(image.get("LensPower"))),
    )


READER = Reader("Imaris", (".ims",), _read, files=linked_files)
