"""Understand the OME-XML of a TIFF."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_stnltv import units
from napari_stnltv.io.common import envelope, instrument, light_path
from napari_stnltv.io.common.dimensions import along_channels
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.common.limits import MOST_PLANES, check_count, check_shape
from napari_stnltv.io.formats.tiffs import sets
from napari_stnltv.scene import Scene

_NOTHING = Element("nothing")


@dataclass(frozen=True)
class Image:
    """One Image element, and the document that it refers into."""

    root: Element
    element: Element

    def child(self, path: str) -> Element:
        return _or_nothing(self.element.find(path))


def _or_nothing(element: Element | None) -> Element:
    return _NOTHING if element is None else element


def text_of(path: Path) -> str:
    """The OME-XML of a companion file, which may itself be a TIFF."""
    import tifffile

    if path.suffix.lower() in sets.TEXT_SUFFIXES:
        return path.read_text("utf-8-sig")
    with tifffile.TiffFile(path) as tif:
        return tif.ome_metadata or ""


def parse(xml: str, path: Path) -> Element | None:
    """The document, once its sizes are seen to be within the limits; None if it has no image."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        warn(path, f"its OME-XML is not well formed ({error}), and was ignored.")
        return None
    planes = 0
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        shape = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX"]
        check_shape(path, shape)
        planes += math.prod(shape[:3])
    counts = (int(data.get("PlaneCount", 0)) for data in root.iterfind(".//{*}TiffData"))
    check_count(path, max(planes, sum(counts)), MOST_PLANES, "planes")
    return root if planes else None


def match(root: Element | None, series: Sequence[Any], path: Path) -> list[Image | None]:
    """The element for each of tifffile's series, which leave out images whose files are gone."""
    elements = [] if root is None else root.findall("{*}Image")
    if root is None or series[0].kind != "ome":
        return [None if root is None else Image(root, elements[0])] * len(series)
    if len(elements) > len(series):
        elements = [element for element in elements if not sets.is_gone(element, root, path)]
    if len(elements) != len(series):
        named = {element.get("Name"): element for element in elements}
        return [Image(root, named[s.name]) if s.name in named else None for s in series]
    return [Image(root, element) for element in elements]


def names(root: Element) -> dict[Element, str]:
    """Each image's well and field on a plate; else its own name, or its stage position's."""
    fields = {}
    for well in root.iterfind("{*}Plate/{*}Well"):
        more, row = divmod(int(well.get("Row", 0)), 26)
        place = f"{chr(64 + more) if more else ''}{chr(65 + row)}/{int(well.get('Column', 0)) + 1}"
        for field, reference in enumerate(well.iterfind("{*}WellSample/{*}ImageRef")):
            fields[reference.get("ID")] = f"{place}/{field}"
    images = root.findall("{*}Image")
    own = [fields.get(image.get("ID")) or image.get("Name", "") for image in images]
    labels = [_or_nothing(image.find("{*}StageLabel")).get("Name", "") for image in images]
    best = next((each for each in (own, labels) if len(set(each)) == len(images)), own)
    return dict(zip(images, best, strict=True))


def planes_taken(image: Image) -> int | None:
    """How many planes it lists one by one, as a microscope does while it takes them."""
    listed = image.element.findall("{*}Pixels/{*}TiffData")
    counts = [int(data.get("PlaneCount", "IFD" in data.attrib)) for data in listed]
    return sum(counts) if len(counts) > 1 and all(counts) else None


def record_of(image: Image) -> str | None:
    """Our own record, if this image has one."""
    own = {reference.get("ID") for reference in image.element.iterfind("{*}AnnotationRef")}
    alone = len(image.root.findall("{*}Image")) == 1
    for annotation in image.root.iterfind(".//{*}MapAnnotation"):
        text = annotation.findtext(f".//{{*}}M[@K='{envelope.KEY}']")
        if text is not None and (alone or annotation.get("ID") in own):
            return text
    return None


def describe(scene: Scene, image: Image, sizes: Mapping[str, int], path: Path) -> Scene:
    """Add what the OME-XML says of an image whose axes in the file have these `sizes`."""
    pixels = image.child("{*}Pixels")
    scene = _with_channels(scene, image, sizes, path)
    unit = units.symbol(pixels.get("PhysicalSizeXUnit", "µm"))
    steps = {axis: _length(pixels, f"PhysicalSize{axis}", "µm", unit) for axis in "ZYX"}
    scene = with_spacing(scene, steps, unit)

    planes = pixels.findall("{*}Plane")
    first = min(planes, key=lambda p: [int(p.get(f"The{a}", 0)) for a in "TZC"], default=_NOTHING)
    # Positions are in the "reference frame" by default, which every known writer takes to be µm.
    label, to = image.child("{*}StageLabel"), scene.unit or "µm"
    places = {
        axis: _length(first, f"Position{axis}", "µm", to) or _length(label, axis, "µm", to)
        for axis in "ZYX"
    }
    scene = with_position(scene, places, to)
    step = number(pixels.get("TimeIncrement"))
    if step:
        return with_time_step(scene, step, pixels.get("TimeIncrementUnit", "s"))
    times: dict[int, float] = {}
    for plane in planes:
        delay = number(plane.get("DeltaT"))
        time = None if delay is None else units.seconds(delay, plane.get("DeltaTUnit", "s"))
        if time is not None and plane.get("TheZ", "0") == plane.get("TheC", "0") == "0":
            times[int(plane.get("TheT", 0))] = time
    return with_time_step(scene, instrument.typical_step([times[t] for t in sorted(times)]))


def _length(element: Element, name: str, default_unit: str, to: str | None) -> float:
    unit = units.symbol(element.get(f"{name}Unit")) or default_unit
    return units.convert(number(element.get(name)) or 0, unit, to)


def _with_channels(scene: Scene, image: Image, sizes: Mapping[str, int], path: Path) -> Scene:
    settings = image.child("{*}ObjectiveSettings")
    objectives = image.root.findall("{*}Instrument/{*}Objective")
    if settings.get("ID") is not None:
        objectives = [each for each in objectives if each.get("ID") == settings.get("ID")]
    objective = objectives[0] if len(objectives) == 1 else _NOTHING
    elements = image.element.iterfind("{*}Pixels/{*}Channel")
    listed = [_channel(each, objective, image.root) for each in elements]
    channels: Sequence[Channel] | None = along_channels(sizes, "C", listed)
    if sizes.get("S", 1) > 1:
        channels = (
            listed if len(listed) == sizes["S"] else instrument.as_colours(channels, sizes["S"])
        )
    stated = {
        "na": number(objective.get("LensNA")),
        "immersion": number(settings.get("RefractiveIndex"))
        or instrument.medium(objective.get("Immersion"))
        or instrument.medium(settings.get("Medium")),
        "direction": _direction(image),
    }
    if record_of(image) is None:
        scene = light_path.with_optics(scene, path, channels, _history(image), **stated)
    else:  # The optics in our own files are the user's, and need no interpreting.
        scene = instrument.with_channels(scene, channels, **stated)
    if "λ" in sizes:
        spread = along_channels(sizes, "λ", _modulo_wavelengths(image.root))
        unit = "nm" if spread else None
        return replace(scene, wavelengths=tuple(spread or ()) or None, wavelength_unit=unit)
    return scene


def _history(image: Image) -> list[str | None]:
    huygens = "huygens" in image.root.get("Creator", "").lower()
    return [
        image.element.get("Name"),
        image.element.findtext("{*}Description"),
        "Deconvolved" if huygens else None,
    ]


def _direction(image: Image) -> str | None:
    # OME leaves the sense of Z open. Micro-Manager, Zeiss and Nikon count it into the specimen.
    depths = {
        int(plane.get("TheZ", 0)): _length(plane, "PositionZ", "µm", "µm")
        for plane in image.element.iterfind("{*}Pixels/{*}Plane[@PositionZ]")
        if plane.get("TheT", "0") == plane.get("TheC", "0") == "0"
    }
    return light_path.direction([depths[z] for z in sorted(depths)])


def _channel(element: Element, objective: Element, root: Element) -> Channel:
    rgba = number(element.get("Color"))
    kinds = ("AcquisitionMode", "ContrastMethod", "IlluminationType")
    modality = instrument.modality(*map(element.get, kinds))
    scanner = _or_nothing(root.find("{*}Instrument/{*}Microscope")).get("Model", "")
    pinhole = _length(element, "PinholeSize", "µm", "µm")
    magnification = number(objective.get("NominalMagnification"))
    return Channel(
        element.get("Name"),
        None if rgba is None else f"#{int(rgba) % 2**32 >> 8:06x}",
        modality,
        _length(element, "EmissionWavelength", "nm", "nm") or None,
        _excitation(element, root) or None,
        diameter=light_path.projected(pinhole, modality, magnification, scanner),
    )


def _excitation(channel: Element, root: Element) -> float:
    """The line of the channel's light source, for "ExcitationWavelength" may be the dye's peak."""
    stated = _length(channel, "ExcitationWavelength", "nm", "nm")
    source = channel.find("{*}LightSourceSettings")
    if source is None or number(source.get("Attenuation")) == 1:
        return stated
    # Before 2016 a laser lay inside a LightSource, which had the ID.
    lines = {
        each.get("ID"): _length(laser, "Wavelength", "nm", "nm")
        for each in root.iterfind("{*}Instrument/*")
        for laser in each.iter()
        if laser.tag.endswith("Laser")
    }
    linked = 0 if stated and stated in lines.values() else lines.get(source.get("ID"))
    return _length(source, "Wavelength", "nm", "nm") or linked or stated


def _modulo_wavelengths(root: Element) -> list[float]:
    """In nm, along the lambda axis that an annotation packs into one of OME's five."""
    for along in root.iterfind(".//{*}Modulo/*[@Type='lambda']"):
        values = [number(label.text) for label in along.iterfind("{*}Label")]
        if not values:
            start, end, step = (float(along.get(key, 1)) for key in ("Start", "End", "Step"))
            values = [start + n * step for n in range(round((end - start) / step) + 1)]
        if all(values):
            return [units.convert(value or 0, along.get("Unit", "nm"), "nm") for value in values]
    return []
