"""What a file says of its channels and its microscope, in the terms of a scene."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_stnltv.io.common.layout import channel_count, sizes
from napari_stnltv.optics.microscope import MEDIA, PER_CHANNEL, Optics, airy_units
from napari_stnltv.scene import Scene

RGB = ("#ff0000", "#00ff00", "#0000ff")
WHITE = "#ffffff"
# In place of a modality, for a channel whose PSF none of ours describes. The optics leave it out.
OTHER = "other"

# The words of OME, Zeiss, Nikon, Leica and Imaris, without case or spaces. The first match counts.
_MODALITIES = {
    "brightfield": "brightfield|transmit|^dic$|dicontrast|^phase(contrast)?$|hoffman|darkfield"
    "|obliqueillum|polarizedlight",
    OTHER: "tirf|totalinternal|sted|structuredillum|^i?sim$|sora|livesr|^rcm$|slit|airyscan",
    "light-sheet": "lightsheet|spim",
    "two-photon": "multiphoton|twophoton|2photon|nonlinear|secondharmonic",
    "spinning-disc": "spinningdis|nipkow",
    "confocal": "confocal|laserscan",
    "widefield": "widefield",
}
_TRANSMITTED_NAME = re.compile(
    r"bright.?field|transmi(tted|ssion)|phase.?contrast|^(tl\b.*|bf|dic|phase|trans|td)$"
    r"|^(t.?pmt|pmt.?trans|esid|chd)\b",
    re.IGNORECASE,
)
_MEDIUM_NAMES = {
    "air": "air|dry",
    "silicone": "sil|silicone|silicon oil|silicone oil",
    "glycerol": "glyc|glycerol|glycerin|glycerine",
    "oil": "oil",
    "water": "w|wi|water|waterdipping",
}


@dataclass(frozen=True)
class Channel:
    """What a file states of one channel, with wavelengths in nm.

    The pinhole is either `pinhole`, in Airy units at `reference` or else at the emission, or its
    `diameter` in the specimen in µm. `lasers` has the lines that were on, if the file lists its
    lines. `doubt` is a warning of what had to be assumed.
    """

    name: str | None = None
    color: str | None = None
    modality: str | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    sheet: float | None = None
    reference: float | None = None
    diameter: float | None = None
    lasers: tuple[float, ...] | None = None
    doubt: str | None = None


def number(text: Any) -> float | None:
    """A finite number, or None for anything else."""
    try:
        value = float(text)
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def color(levels: Iterable[float]) -> str:
    """From red, green and blue in 0..255."""
    return "#" + "".join(f"{min(max(round(float(v)), 0), 255):02x}" for v in list(levels)[:3])


def hex_color(text: Any) -> str | None:
    """From "RRGGBB" or "AARRGGBB", with or without "#"."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return f"#{found[1]}" if found else None


def modality(*words: str | None) -> str | None:
    """The modality that a file's own words name, if they name one."""
    plain = [re.sub(r"[\W_]", "", word.lower()) for word in words if word]
    matches = (name for name, sign in _MODALITIES.items() if any(re.search(sign, w) for w in plain))
    return next(matches, None)


def medium(text: str | None) -> float | None:
    """The index of the immersion medium that a word or an objective's name mentions."""
    for name, spellings in _MEDIUM_NAMES.items():
        if re.search(rf"(?<![a-z])({spellings})(?![a-z])", text or "", re.IGNORECASE):
            return MEDIA[name]
    return None


def aperture(objective: str | None) -> float | None:
    """The numerical aperture in a name such as "Plan-Apochromat 63x/1.4 Oil"."""
    found = re.search(r"x\s*/\s*(\d[.,]\d+)", objective or "", re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def magnification(objective: str | None) -> float | None:
    """The 63 in a name such as "Plan-Apochromat 63x/1.4 Oil"."""
    found = re.search(r"([\d.]+)\s*x\s*/", objective or "", re.IGNORECASE)
    return number(found[1]) if found else None


def is_transmitted(channel: Channel) -> bool:
    """Whether the file marks the channel as transmitted light, or names it so."""
    return channel.modality == "brightfield" or bool(_TRANSMITTED_NAME.search(channel.name or ""))


def typical_step(times: Sequence[float] | np.ndarray) -> float | None:
    """The usual difference between successive times, which one pause does not change."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    return step if step > 0 else None


def with_channels(scene: Scene, channels: Sequence[Channel] | None, **objective: Any) -> Scene:
    """Set the names, colours, wavelengths and optics. `objective` has other fields of `Optics`."""
    if sizes(scene).get("Z", 1) == 1:
        objective["direction"] = None
    if channels is None or len(channels) != channel_count(scene):
        return replace(scene, optics=stated_optics([], **objective))
    names = tuple(channel.name or "" for channel in channels)
    colors = tuple(channel.color or WHITE for channel in channels)
    scene = replace(
        scene,
        channel_names=names if any(names) else None,
        channel_colors=colors if any(channel.color for channel in channels) else None,
        optics=stated_optics(channels, **objective),
    )
    wavelengths = tuple(channel.emission for channel in channels if channel.emission)
    if len(wavelengths) == len(channels):
        return replace(scene, wavelengths=wavelengths, wavelength_unit="nm")
    return scene


def stated_optics(channels: Sequence[Channel], **objective: Any) -> Optics | None:
    """The optics without the values that cannot be, such as the 0 that stands for unknown."""
    fields = {name: _possible(name, value) for name, value in objective.items()}
    if fields.get("na") and fields.get("immersion") and fields["na"] >= fields["immersion"]:
        fields["immersion"] = None
    channels = [replace(each, pinhole=_pinhole(each, fields.get("na"))) for each in channels]
    for name in PER_CHANNEL:
        fields[name] = tuple(_possible(name, getattr(channel, name)) for channel in channels)
    # The direction that is assumed anyway is no reason to say that a file has optics.
    if Optics(**fields) in (Optics(), Optics(direction="away")):
        return None
    fields["modality"] = tuple(
        "brightfield" if is_transmitted(channel) else stated
        for channel, stated in zip(channels, fields["modality"], strict=True)
    )
    for name in PER_CHANNEL:
        if len(set(fields[name])) == 1:
            fields[name] = fields[name][0]
    return Optics(**fields)


def _pinhole(channel: Channel, na: float | None) -> float | None:
    """In Airy units at the channel's own emission."""
    if channel.emission and channel.pinhole and channel.reference:
        return channel.pinhole * channel.reference / channel.emission
    if channel.emission and channel.diameter and na and not channel.pinhole:
        return airy_units(channel.diameter, na, channel.emission)
    return channel.pinhole


def _possible(name: str, value: Any) -> Any:
    with suppress(ValueError):
        return getattr(Optics(**{name: value}), name)
    return None


def as_colours(channels: Sequence[Channel] | None, samples: int) -> Sequence[Channel] | None:
    """Give the channels that were spread over a camera's red, green and blue those colours."""
    if channels is None or samples != 3:
        return channels
    words = ("red", "green", "blue")
    several = len(channels) > samples
    return [
        Channel(
            f"{each.name or index // 3} {words[index % 3]}" if several else None,
            RGB[index % 3],
            "brightfield" if is_transmitted(each) else each.modality,
        )
        for index, each in enumerate(channels)
    ]
