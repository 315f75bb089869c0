"""Write OME-TIFF, and understand the OME-XML of the files that `tiff` reads."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.contract import COMMON_DTYPES, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    sizes,
    spacing_by_axis,
    with_spacing,
)
from napari_stnltv.io.common.raw import fill
from napari_stnltv.scene import Scene

# Classic TIFF, which more programs read, ends at 4 GiB including the tags.
_CLASSIC_BYTES = 2**32 - 2**28


def describe(scene: Scene, xml: str, number: int) -> tuple[Scene, str | None]:
    """Add what the OME-XML says of one image; also return the stored record, if there is one."""
    root = ElementTree.fromstring(xml)
    pixels = root.findall("{*}Image/{*}Pixels")[number]
    channels = pixels.findall("{*}Channel")
    if len(channels) == channel_count(scene):
        names = tuple(channel.get("Name", "") for channel in channels)
        scene = replace(scene, channel_names=names if any(names) else None)
        if all(channel.get("EmissionWavelength") for channel in channels):
            wavelengths = tuple(_length(c, "EmissionWavelength", "nm", "nm") for c in channels)
            scene = replace(scene, wavelengths=wavelengths, wavelength_unit="nm")
    if (interval := pixels.get("TimeIncrement")) and pixels.get("TimeIncrementUnit", "s") == "s":
        scene = replace(scene, extra={**scene.extra, "time_interval": float(interval)})
    unit = units.symbol(pixels.get("PhysicalSizeXUnit", "µm"))
    steps = {axis: _length(pixels, f"PhysicalSize{axis}", "µm", unit) for axis in "ZYX"}
    record = root.findtext(f".//{{*}}M[@K='{envelope.KEY}']")
    return with_spacing(scene, steps, unit), record


def _length(element: ElementTree.Element, name: str, default_unit: str, to: str | None) -> float:
    return units.convert(
        float(element.get(name) or 0), element.get(f"{name}Unit", default_unit), to
    )


def _metadata(scene: Scene, with_channels: bool) -> dict[str, Any]:
    metadata: dict[str, Any] = {"MapAnnotation": {envelope.KEY: envelope.dumps(scene)}}
    if units.name(scene.unit):
        for axis, step in spacing_by_axis(scene).items():
            metadata[f"PhysicalSize{axis}"] = step
            metadata[f"PhysicalSize{axis}Unit"] = units.symbol(scene.unit)
    if "time_interval" in scene.extra:
        metadata["TimeIncrement"] = scene.extra["time_interval"]
    channel: dict[str, list[Any]] = {}
    if scene.channel_names is not None:
        # XML cannot hold control characters.
        channel["Name"] = ["".join(filter(str.isprintable, n)) for n in scene.channel_names]
    if scene.wavelengths is not None and units.name(scene.wavelength_unit):
        wavelengths = units.nanometres(scene.wavelengths, scene.wavelength_unit)
        channel["EmissionWavelength"] = wavelengths.tolist()
    if channel and with_channels:
        metadata["Channel"] = channel
    return metadata


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    import tifffile

    size = sizes(scene)
    options: dict[str, Any] = {"photometric": "minisblack"}
    # The planes may come in any order, but Y and X must be last.
    order = letters = "".join(axis for axis in size if axis not in "YX") + "YX"
    has_alpha = alpha_of(scene) is not None
    if has_alpha:
        order = order.replace("C", "") + "C"
        letters = order.replace("C", "S")
        size["C"] = channel_count(scene) + 1
        options = {
            "photometric": "rgb" if size["C"] == 4 else "minisblack",
            "planarconfig": "contig",
            "extrasamples": ["unassalpha"],
        }
    shape = tuple(size[axis] for axis in order)
    total = math.prod(shape) * encoder.dtype.itemsize
    tags = 512 * math.prod(shape) // (size["Y"] * size["X"])
    bigtiff = total + tags > _CLASSIC_BYTES
    # tifffile lays out an empty uncompressed file, into which blocks can go in any order.
    with tifffile.TiffWriter(paths[0], bigtiff=bigtiff, byteorder="<", ome=True) as tif:
        place = tif.write(
            shape=shape,
            dtype=encoder.dtype,
            metadata={"axes": letters, **_metadata(scene, with_channels=not has_alpha)},
            rowsperstrip=max(1, 2**18 // (size["X"] * encoder.dtype.itemsize)),
            returnoffset=True,
            **options,
        )
    assert place is not None
    fill(paths[0], place[0], shape, encoder.pieces_with_alpha(order))


WRITER = Writer(
    "OME-TIFF",
    (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    _write,
    dtypes=COMMON_DTYPES,
    holds_alpha=lambda scene: channel_count(scene) in (1, 3),
)
