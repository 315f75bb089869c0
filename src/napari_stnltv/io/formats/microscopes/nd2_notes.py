"""The description in an ND2, where NIS-Elements lists each channel's devices as they were set.

A camera's channel is called "Widefield Fluorescence" and keeps the wavelengths that were typed in
once, whatever lamp, laser or disc took it. Only these notes tell.
"""

import re
from dataclasses import replace

from napari_stnltv.io.common import light_path
from napari_stnltv.io.common.instrument import OTHER, Channel

_LAMP = r"DIA\w*|Lida"
_DIASCOPIC = re.compile(rf"Shutter\(({_LAMP})\): (Active|Open)", re.IGNORECASE)
_SOURCE = re.compile(r"^ *(.+), MultiLaser\((.*)\):((?:\s*Line:.*)*)", re.MULTILINE)
_LINE_ON = re.compile(r"ExW: *([\d.]+); Power: *([\d.]+); (?:On|Active)")
_SCANNER_LINE = re.compile(r"\{Laser Wavelength\}: *([\d.]+)\s*\{Laser Power\}: *([\d.]+)")
_DISC = re.compile(r"^ *(CSU|X-?Light|Dragonfly)\b", re.MULTILINE | re.IGNORECASE)
_UPRIGHT = re.compile(r"Microscope: *(Nikon )?(Ni|FN1|[89]0i)\b")
# In µm: the only pinhole of Yokogawa's CSU-X1, and the usual one of the CSU-W1.
_CSU_PINHOLE = 50


def by_channel(notes: str, count: int) -> list[str]:
    """The part of the notes that concerns each channel."""
    planes = notes.split("Plane #")[1:] or [notes] * count
    return (planes + [""] * count)[:count]


def is_upright(notes: str) -> bool:
    """Whether the stand has its objective above the specimen."""
    return bool(_UPRIGHT.search(notes))


def completed(
    channel: Channel, notes: str, pinhole: float | None, magnification: float | None
) -> Channel:
    """Add what a channel's notes say. `pinhole` is in µm, if the file states it elsewhere."""
    if not (channel.emission or channel.excitation) and _DIASCOPIC.search(notes):
        channel = replace(channel, modality="brightfield")
    if channel.modality == "brightfield":
        return channel
    channel = replace(channel, lasers=_lasers(notes))
    if channel.modality == "widefield" and _DISC.search(notes):
        channel = _behind_a_disc(channel, notes)
    if channel.modality != "spinning-disc":
        return channel
    disc = _value(r"(?:Disk Position|Pinhole): *(.*)", notes)
    if "sora" in disc.lower():
        return replace(channel, modality=OTHER)
    pinhole = float(_value(r"(\d+) *[µμu]m", disc) or 0) or pinhole
    if not pinhole and "CSU" in notes:
        pinhole = _CSU_PINHOLE
        doubt = f"it does not name its spinning disc, whose pinholes were taken as {pinhole} µm."
        channel = replace(channel, doubt=channel.doubt or doubt)
    # The changer for SoRa lies between the objective and whichever disc is in.
    changer = float(_value(r"SoRa Magnification:\s*(?:Port.*\()?([\d.]+)x", notes) or 1)
    total = magnification and magnification * changer
    return replace(channel, diameter=light_path.projected(pinhole, channel.modality, total))


def _value(pattern: str, notes: str) -> str:
    found = re.search(pattern, notes)
    return found[1] if found else ""


def _behind_a_disc(channel: Channel, notes: str) -> Channel:
    """For a stand that has a spinning disc, which the light may pass by."""
    # The mode is given in words or as a port, of which the first leads through the disc.
    mode = _value(r"Observation Mode:\s*(.*)", notes)
    if re.match(r"Confocal|Port 1: On", mode):
        return replace(channel, modality="spinning-disc")
    if mode or re.search(r"Shutter\(CSU.*\): Closed", notes):
        return channel
    doubt = "it lists a spinning disc, through which its fluorescence was taken to have passed."
    return replace(channel, modality="spinning-disc", doubt=doubt)


def _lasers(notes: str) -> tuple[float, ...] | None:
    notes = re.sub(r"(?<=\d),(?=\d)", ".", notes)  # Numbers follow the computer's language.
    lines = _SCANNER_LINE.findall(notes)
    listed = bool(lines)
    for device, name, own in _SOURCE.findall(notes):
        if re.fullmatch(_LAMP, name, re.IGNORECASE) or not own:
            continue
        listed = True
        shutters = re.findall(rf"{re.escape(device)}, Shutter\(.*\): (\w+)", notes)
        if set(shutters) != {"Closed"}:
            lines += _LINE_ON.findall(own)
    return tuple(float(line) for line, power in lines if float(power)) if listed else None
