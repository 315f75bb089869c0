"""What the XML of a CZI says of its channels and its microscope."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_stnltv.io.common import dimensions, instrument, light_path
from napari_stnltv.io.common.instrument import Channel, number
from napari_stnltv.scene import Scene

_INFORMATION = "Metadata/Information"
DIMENSIONS = f"{_INFORMATION}/Image/Dimensions"
_KINDS = ("AcquisitionMode", "ContrastMethod", "IlluminationType", "ChannelType")


def with_channels(
    scene: Scene, path: Path, root: Element, numbers: Sequence[int], sizes: Mapping[str, int]
) -> Scene:
    """Describe an image that holds the file's channels with these `numbers`."""
    settings = f"{_INFORMATION}/Image/ObjectiveSettings"
    objectives = root.findall(f"{_INFORMATION}/Instrument/Objectives/Objective")
    if (used := root.find(f"{settings}/ObjectiveRef")) is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    magnification = number(objective.findtext("NominalMagnification"))
    scanner = root.findtext(f"{_INFORMATION}/Instrument/Microscopes/Microscope/System", "")
    described, shown = (
        [found[c] if c < len(found) else Element("Channel") for c in numbers]
        for found in (
            root.findall(f"{DIMENSIONS}/Channels/Channel"),
            root.findall("Metadata/DisplaySetting/Channels/Channel"),
        )
    )
    listed = [
        _channel(*pair, magnification, scanner) for pair in zip(described, shown, strict=True)
    ]
    return light_path.with_optics(
        scene,
        path,
        instrument.as_colours(dimensions.along_channels(sizes, "C", listed), sizes["S"]),
        _history(root, described),
        na=number(objective.findtext("LensNA")),
        immersion=number(root.findtext(f"{settings}/RefractiveIndex"))
        or number(objective.findtext("ImmersionRefractiveIndex"))
        or instrument.medium(objective.findtext("Immersion")),
        direction=_direction(root),
    )


def _history(root: Element, channels: list[Element]) -> list[str | None]:
    """In the words that ZEN adds to a name."""
    # A raw Airyscan file has a DeconvolutionType too, so only the channel's type tells.
    types = [each.findtext("ChannelType", "").lower() for each in channels]
    steps = [each.tag.lower() for each in root.iterfind(f"{_INFORMATION}/Processing/*")]
    reassigned = any("airyscan" in kind and "raw" not in kind for kind in types)
    deconvolved = any("decon" in step or "lsmplus" in step for step in steps)
    return [
        "Airyscan Processing" if reassigned else "Deconvolved" if deconvolved else None,
        root.findtext(f"{_INFORMATION}/Document/Name"),
    ]


def _direction(root: Element) -> str | None:
    axis = root.findtext(f"{DIMENSIONS}/Z/ZAxisDirection")
    offsets = root.findtext(f"{DIMENSIONS}/Z/Positions/List/Offsets", "").split()
    step = number(root.findtext(f"{DIMENSIONS}/Z/Positions/Interval/Increment"))
    named = axis in ("FromObjectiveToSpecimen", "FromSpecimenToObjective")
    places = [number(each) or 0 for each in offsets] or [0, step or named]
    sign = -1 if axis == "FromSpecimenToObjective" else 1
    return light_path.direction([sign * place for place in places])


def _channel(
    element: Element, shown: Element, magnification: float | None, scanner: str
) -> Channel:
    modality = instrument.modality(*map(element.findtext, _KINDS))
    # The steps of a lambda scan state only the band that they detect.
    band = [number(e) or 0 for e in element.findtext("DetectionWavelength/Ranges", "").split("-")]
    centre = sum(band) / 2 if len(band) == 2 and all(band) else None
    pinhole = number(element.findtext("PinholeSize"))
    return Channel(
        element.get("Name") or shown.get("Name"),
        instrument.hex_color(shown.findtext("Color") or element.findtext("Color")),
        modality,
        number(element.findtext("EmissionWavelength")) or centre,
        # If a dye was chosen, "ExcitationWavelength" is where that absorbs best.
        number(element.findtext("IlluminationWavelength/SinglePeak"))
        or number(element.findtext("ExcitationWavelength")),
        number(element.findtext("PinholeSizeAiry")),
        diameter=light_path.projected(pinhole, modality, magnification, scanner),
        lasers=_lasers(element),
    )


def _lasers(channel: Element) -> tuple[float, ...] | None:
    sources = channel.iterfind("LightSourcesSettings/LightSourceSettings")
    lines = [(number(each.findtext("Wavelength")), each) for each in sources]
    lit = tuple(
        line
        for line, source in lines
        if line
        and number(source.findtext("Attenuation")) != 1
        and number(source.findtext("Intensity", "").rstrip(" %")) != 0
    )
    return lit if any(line for line, _ in lines) else None
