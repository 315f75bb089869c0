"""The rules, alike for every format, that tell from a file's settings how its image was formed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import OTHER, Channel, is_transmitted, with_channels
from napari_stnltv.scene import Scene

# No real pinhole is this small, in µm: such a size is the pinhole's image in the specimen.
LARGEST_PROJECTED_PINHOLE = 10
# In nm. Ti:sapphire lasers begin here, and the usual lasers for far-red dyes end before the next.
_INFRARED = 700
_LAST_FAR_RED = 800
# A scanner's own magnification, from files in which ZEN gives both µm and Airy units.
_SCANNERS = {"LSM 880": 1.73686}
# What ZEN, LAS X, NIS-Elements, softWoRx and Huygens add to a name or a description.
_DECONVOLVED = re.compile(
    r"(?<![a-z])(?<!not[ _-])(?<!non[ _-])(?<!be[ _-])deconvolved"
    r"|airyscan[ _]process(ing|ed)|decon3d|clarify\.ai on\b"
    r"|(?<!for)(?<!pre)(?<!before)(?<!_to)(?<!_no)_(lng|[sl]vcc|d3d|[cgq]mle|decon)(?![a-z])",
    re.IGNORECASE,
)


def with_optics(
    scene: Scene,
    path: Path,
    channels: Sequence[Channel] | None,
    history: Iterable[str | None] = (),
    **objective: Any,
) -> Scene:
    """As `with_channels`, once each channel's excitation and modality are settled.

    `history` has the names and notes in which a program would say that it deconvolved the image.
    """
    sign = next(filter(None, (_DECONVOLVED.search(text or "") for text in history)), None)
    if sign:
        warn(
            path,
            f'it has been deconvolved already ("{sign[0].strip("_")}"), so its optics have no '
            "modality: the microscope's PSF fits only the raw data.",
        )
    if channels is not None:
        channels = [_settled(each, sign is not None) for each in channels]
        for doubt in dict.fromkeys(each.doubt for each in channels if each.doubt):
            warn(path, doubt)
    return with_channels(scene, channels, **objective)


def _settled(channel: Channel, deconvolved: bool) -> Channel:
    channel = replace(channel, excitation=_excitation(channel))
    if is_transmitted(channel):
        return replace(channel, doubt=None)
    if deconvolved:
        return replace(channel, modality=OTHER, pinhole=None, diameter=None, doubt=None)
    line, emission = channel.excitation or 0, channel.emission
    # One photon cannot give light of a shorter wavelength than its own.
    if line < _INFRARED or line < (emission or 0):
        return channel
    if channel.modality in ("widefield", "spinning-disc") and emission:
        doubt = f"a {channel.modality} channel excited above its emission was given no modality."
        return replace(channel, modality=OTHER, doubt=doubt)
    if channel.modality not in ("confocal", None):
        return channel
    if not emission and line < _LAST_FAR_RED:
        doubt = f"it states no emission, and its laser at {line:g} nm was taken for two-photon."
        channel = replace(channel, doubt=doubt)
    return replace(channel, modality="two-photon")


def _excitation(channel: Channel) -> float | None:
    """Of the lines that were on, the only one, the nearest below the emission, or the infrared."""
    if channel.lasers is None:
        return channel.excitation
    lines = sorted(set(channel.lasers))
    infrared = [line for line in lines if line >= _INFRARED]
    if channel.modality == "two-photon":
        return (
            infrared[0] if infrared and channel.excitation not in infrared else channel.excitation
        )
    if len(lines) == 1:
        return lines[0]
    if channel.emission and (below := [line for line in lines if line < channel.emission]):
        return below[-1]
    if channel.excitation in lines:
        return channel.excitation
    return infrared[0] if infrared and (channel.emission or infrared == lines) else None


def projected(
    pinhole: float | None, modality: str | None, magnification: float | None, scanner: str = ""
) -> float | None:
    """A pinhole's diameter in the specimen from that which a file states, both in µm."""
    if not pinhole or pinhole < LARGEST_PROJECTED_PINHOLE:
        return pinhole or None
    # A disc lies in the objective's own image. A scanner adds a magnification that no file states.
    known = (factor for name, factor in _SCANNERS.items() if name in scanner)
    relay = 1 if modality == "spinning-disc" else next(known, None)
    return pinhole / (magnification * relay) if magnification and relay else None


def direction(depths: Sequence[float] | np.ndarray) -> str | None:
    """Of a stack whose planes lie at these places, on an axis that points into the specimen."""
    step = np.median(np.diff(depths)) if len(depths) > 1 else 0
    return "away" if step > 0 else "towards" if step < 0 else None
