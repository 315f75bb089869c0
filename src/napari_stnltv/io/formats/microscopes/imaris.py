"""Imaris, through h5py."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.blocks import Box, Source
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import parsing, require
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.formats.hdf5_arrays import needs_plugins, open_hdf5, text
from napari_stnltv.scene import Scene

_LEVEL = "DataSet/ResolutionLevel 0"


class _Volumes(Source):
    """TCZYX. Each volume is a dataset of its own, padded to whole chunks."""

    plugins = False

    def read(self, box: Box) -> np.ndarray:
        if self.plugins:
            require("hdf5plugin", f"The compression of {self.path.name}")
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        with parsing(self.path, "Imaris"), open_hdf5(self.path) as file:
            for t, c in np.ndindex(block.shape[:2]):
                name = f"{_LEVEL}/TimePoint {box[0].start + t}/Channel {box[1].start + c}/Data"
                block[t, c] = file[name][box[2:]]
        return block


def _attributes(file: Any, name: str) -> dict[str, str]:
    return {key: text(value) for key, value in file[name].attrs.items()} if name in file else {}


def _read(path: Path, request: Request) -> Scene:
    with open_hdf5(path, "Reading .ims") as file:
        first = f"{_LEVEL}/TimePoint 0/Channel 0"
        volume, own = file[f"{first}/Data"], _attributes(file, first)
        image, clock = (_attributes(file, f"DataSetInfo/{name}") for name in ("Image", "TimeInfo"))
        size = {
            axis: int(own.get(f"ImageSize{axis}") or image.get(axis) or padded)
            for axis, padded in zip("ZYX", volume.shape, strict=True)
        }
        shape = (len(file[_LEVEL]), len(file[f"{_LEVEL}/TimePoint 0"]), *size.values())
        source = _Volumes(path, shape, volume.dtype, (1, 1, *(volume.chunks or (1, 1, 1))))
        source.plugins = needs_plugins(volume)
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


READER = Reader("Imaris", (".ims",), _read)
