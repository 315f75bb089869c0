"""Leica LIF, through `liffile`. The tiles of a tile scan are kept apart, each with its position."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.blocks import Box, Frames
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, check_size, require, warn
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.io.common.layout import with_position, with_spacing, with_time_step
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.scene import Scene

_WORDS = {"C0": "pass", "M": "tile", "A": "rotation", "L": "loop", "N": "slice", "Q": "time slice"}
_COLORS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "yellow": "#ffff00",
    "gray": "#ffffff",
}
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"


def _open(path: Path) -> Any:
    return require("liffile", "Reading .lif", "bioio").LifFile(path)


class _Frames(Frames):
    kind = "LIF"

    def __init__(self, path: Path, place: int, image: Any):
        # The channels may differ in depth.
        dtype = np.result_type(*(_dtype(channel) for channel in _described(image)))
        inner = image.frames.frame_sizes
        sizes = {axis: size for axis, size in image.sizes.items() if axis not in inner} | inner
        super().__init__(path, sizes, dtype, len(inner), whole=True)
        self.place = place

    def open(self) -> Any:
        return _open(self.path)

    def frame(self, file: Any, index: dict[str, int], box: Box) -> np.ndarray:
        image = file.images[self.place]
        if "C0" in index:
            # The channels of a sequential scan may lie along two axes, of which `frame` knows one.
            return image.asarray(out="memmap")[tuple(index.values())][box]
        return image.frame(**index)[box]


def _described(image: Any) -> list[Element]:
    found = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/ChannelDescription")
    return sorted(found, key=lambda channel: int(channel.get("BytesInc", 0)))


def _dtype(channel: Element) -> str:
    bits = int(channel.get("Resolution", 8))
    size = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
    return f"{'f' if channel.get('DataType') == '1' else 'u'}{size}"


def _in_words(sizes: Any) -> dict[str, int]:
    return {_WORDS.get(axis, axis): size for axis, size in sizes.items()}


def _find(file: Any, path: Path) -> tuple[list[tuple[int, dimensions.Part]], list[ImageEntry]]:
    places = []
    entries: list[ImageEntry] = []
    for place, image in enumerate(file.images):
        # Lifetime histograms are in a closed format, and a line or a point is no image.
        usable = not image.is_flim and len(set(image.sizes) & set("TZYX")) > 1
        sizes = _in_words(image.sizes)
        for part in dimensions.parts(path, sizes) if usable else [{}]:
            name = dimensions.part_name(image.path, part, sizes)
            layout = dimensions.folded_layout(sizes)
            entries.append(ImageEntry(str(len(entries)), name, *layout, auxiliary=not usable))
            places.append((place, part))
    return places, entries


def _images(path: Path) -> list[ImageEntry]:
    with _open(path) as file:
        return _find(file, path)[1]


def _read(path: Path, request: Request) -> Scene:
    with _open(path) as file:
        places, entries = _find(file, path)
        chosen = choose(path, entries, request.variable)
        place, part = places[chosen]
        image = file.images[place]
        if entries[chosen].auxiliary:
            raise FileFormatError(
                f"In {path}, {image.path} is a lifetime histogram, a line or a point, "
                "which are not read: export it from LAS X as an image."
            )
        check_size(path, image.memory_block.offset + image.memory_block.size)
        source = _Frames(path, place, image)
        sizes = _in_words(dict(zip(source.letters, source.shape, strict=True)))
        scene = Scene(*dimensions.load_part(source, list(sizes), part, request.lazy))
        scene = _with_channels(scene, image, sizes, path)
        steps = {a: abs(v[1] - v[0]) for a, v in image.coords.items() if len(v) > 1}
        own = _units(image)
        spacing = {
            a: units.convert(steps[a], own[a], "µm") for a in "ZYX" if own.get(a) and a in steps
        }
        scene = with_position(with_spacing(scene, spacing, "µm"), _stage(image, part), "m")
        return with_time_step(scene, steps.get("T"), own.get("T") or "s")


def _units(image: Any) -> dict[str, str | None]:
    found = image.xml_element.iterfind(
        "Data/Image/ImageDescription/Dimensions/DimensionDescription"
    )
    letters = dict(zip("1234", "XYZT", strict=True))
    return {letters.get(each.get("DimID"), ""): each.get("Unit") for each in found}


def _setting(image: Any) -> Element:
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    found = [image.xml_element.find(f"{hardware}//{tag}") for tag in (_CONFOCAL, _CAMERA)]
    return next((each for each in found if each is not None), Element("nothing"))


def _stage(image: Any, part: dimensions.Part) -> dict[str, float | None]:
    setting = _setting(image)
    places = {axis: number(setting.get(f"StagePos{axis}")) for axis in "XY"}
    places["Z"] = image.coords["Z"][0] if "Z" in image.coords else None
    scan = image.tilescan
    if scan is not None and part.get("tile", 0) < len(scan.tiles):
        tile = scan.tiles[part.get("tile", 0)]
        # The flags say how the stage's axes lie to the image's.
        x, y = tile["pos_x"] * (-1) ** scan.flip_x, tile["pos_y"] * (-1) ** scan.flip_y
        places["X"], places["Y"] = (y, x) if scan.swap_xy else (x, y)
    return places


def _with_channels(scene: Scene, image: Any, sizes: dict[str, int], path: Path) -> Scene:
    setting, count = _setting(image), sizes.get("C", 1)
    listed = _detected(image, setting)
    if len(listed) != count:
        lasers = {each.lasers for each in listed if each.lasers is not None}
        shared = lasers.pop() if len(lasers) == 1 else None
        listed = [Channel(modality=_modality(setting), lasers=shared)] * count
    tables = [_COLORS.get(each.get("LUTName", "").lower()) for each in _described(image)]
    if len(tables) == count:
        listed = [replace(each, color=color) for each, color in zip(listed, tables, strict=True)]
    channels: Any = dimensions.along_channels(sizes, "C", listed)
    scans = {a: (1e9 * image.coords[a]).round(6).tolist() for a in "λΛ" if a in image.coords}
    spread = {a: dimensions.along_channels(sizes, a, values) or [] for a, values in scans.items()}
    if "λ" in spread:
        pairs = zip(channels, spread["λ"], strict=True)
        channels = [replace(each, name=None, emission=value) for each, value in pairs]
    if "Λ" in spread:
        pairs = zip(channels, spread["Λ"], strict=True)
        channels = [replace(each, name=None, lasers=(value,)) for each, value in pairs]
    scene = light_path.with_optics(
        scene,
        path,
        instrument.as_colours(channels, sizes.get("S", 1)),
        # On a camera, ICC is THUNDER's instant clearing if it ends the name, else a staining.
        [
            image.name,
            "Deconvolved" if setting.tag == _CAMERA and image.name.endswith("_ICC") else None,
        ],
        direction=light_path.direction(image.coords.get("Z", ())),
        na=number(setting.get("NumericalAperture")),
        immersion=number(setting.get("RefractionIndex"))
        or instrument.medium(setting.get("Immersion")),
    )
    if "Λ" in spread and "λ" not in spread:
        warn(path, "its channels are the steps of an excitation scan, whose wavelengths they have.")
        return replace(scene, wavelengths=tuple(spread["Λ"]), wavelength_unit="nm")
    return scene


def _modality(setting: Element) -> str | None:
    if setting.tag != _CONFOCAL:
        return None
    return instrument.OTHER if setting.get("IsSTEDActive") == "1" else "confocal"


def _detected(image: Any, setting: Element) -> list[Channel]:
    """A channel for each detector that was on, in each pass of a sequential scan."""
    if setting.tag == _CAMERA:
        return [_camera_channel(each) for each in setting.iterfind(".//WideFieldChannelInfo")]
    passes = image.xml_element.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [setting]
    channels = []
    for own in passes:
        for detector in own.iterfind("DetectorList/Detector[@IsActive='1']"):
            if detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", ""):
                channels.append(Channel(detector.get("Name"), modality="brightfield"))
                continue
            where = f"Spectro/MultiBand[@Channel='{detector.get('Channel')}']"
            band = next(
                (b.attrib for b in (own.find(where), setting.find(where)) if b is not None), {}
            )
            ends = [number(band.get(key)) or 0 for key in ("LeftWorld", "RightWorld")]
            emission = sum(ends) / 2 if all(ends) else None
            airy, reference = (
                number(own.get(key) or setting.get(key))
                for key in ("PinholeAiry", "EmissionWavelengthForPinholeAiryCalculation")
            )
            channels.append(
                Channel(
                    band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name"),
                    modality=_modality(own if "IsSTEDActive" in own.attrib else setting),
                    emission=emission,
                    pinhole=airy,
                    reference=reference,
                    lasers=_lasers(own),
                )
            )
    return channels


def _lasers(setting: Element) -> tuple[float, ...]:
    """The lines with some intensity, of the sources that were switched on and not shuttered."""
    lines = []
    for source in setting.iterfind("AotfList/*"):
        shutters = _of_source(setting.findall("ShutterList/Shutter"), source)
        lasers = _of_source(setting.findall("LaserArray/Laser"), source)
        if {each.get("IsActive") for each in shutters} == {"0"}:
            continue
        for line in source.iter("LaserLineSetting"):
            wavelength = number(line.get("LaserLine"))
            own = [each for each in lasers if number(each.get("Wavelength")) == wavelength]
            off = {each.get("PowerState") for each in own or lasers} == {"Off"}
            if wavelength and number(line.get("IntensityDev")) and not off:
                lines.append(wavelength)
    return tuple(lines)


def _of_source(devices: list[Element], source: Element) -> list[Element]:
    # Which of the two numbers a light source depends on the version of LAS X.
    keys = [key for key in ("LightSourceType", "LightSourceQualifier") if key in source.attrib]
    return [each for each in devices if any(each.get(key) == source.get(key) for key in keys)]


def _camera_channel(element: Element) -> Channel:
    method = element.get("ContrastingMethodName", "")
    return Channel(
        element.get("UserDefName") or element.get("FluoCubeName"),
        modality="brightfield"
        if method.startswith("TL")
        else "widefield"
        if method == "FLUO"
        else None,
        emission=number(element.get("EmissionWavelength")) or None,
    )


READER = Reader("LIF", (".lif",), _read, ("variable",), _images)
