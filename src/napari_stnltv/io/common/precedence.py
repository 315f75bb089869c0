"""Where a file's standard metadata and our record of it disagree, the file is right.

A format may hold a value in another unit or with fewer characters than the record does. That is no
disagreement, and the record's form is kept.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.instrument import WHITE, Channel, stated_optics
from napari_stnltv.io.common.layout import (
    channel_count,
    position_by_axis,
    spacing_by_axis,
    with_position,
    with_spacing,
)
from napari_stnltv.optics.microscope import PER_CHANNEL, Optics
from napari_stnltv.scene import Scene


def overrule(stored: Scene, file: Scene, native: tuple[str, ...]) -> Scene:
    """The recorded scene, with whatever `file` states differently."""
    changes: dict[str, Any] = {name: getattr(file, name) for name in native}
    for name in ("crs", "transform", "nodata", "bad_channels"):
        if getattr(file, name) not in (None, ()):
            changes[name] = getattr(file, name)
    if file.time_step and not _close([file.time_step], [stored.time_step or 0]):
        changes["time_step"] = file.time_step
    if file.channel_names and _letters(file.channel_names) != _letters(stored.channel_names):
        changes["channel_names"] = file.channel_names
    # OME-Zarr cannot name a channel without giving it a colour.
    colors = stored.channel_colors or (WHITE,) * channel_count(stored)
    if file.channel_colors and file.channel_colors != tuple(each.lower() for each in colors):
        changes["channel_colors"] = file.channel_colors
    written = (_comparable(stored), _emissions(stored))
    if file.wavelengths and not any(_close(_comparable(file), each) for each in written):
        changes |= {"wavelengths": file.wavelengths, "wavelength_unit": file.wavelength_unit}
    scene = replace(stored, **changes, optics=_optics(stored, file))
    if file.transform is not None and _close(file.transform, stored.transform or ()):
        return scene  # The file's spacing only follows from the map, which is as it was.
    if stored.transform is not None and scene.transform is None:
        scene = with_spacing(scene, {}, None)
    return _geometry(scene, file)


def _geometry(scene: Scene, file: Scene) -> Scene:
    # A length without a unit is in the record's, which the format could not name.
    unit = file.unit or (None if file.transform else scene.unit)

    def differs(theirs: Mapping[str, float], ours: Mapping[str, float]) -> bool:
        return not _close(list(theirs.values()), [ours.get(axis, 0) for axis in theirs])

    steps, places = (
        {axis: units.convert(value, scene.unit, unit) for axis, value in by_axis(scene).items()}
        for by_axis in (spacing_by_axis, position_by_axis)
    )
    own_steps, own_places = spacing_by_axis(file), position_by_axis(file)
    named = bool(units.name(unit)) and not units.name(scene.unit)
    if not (named or differs(own_steps, steps) or differs(own_places, places)):
        return scene
    scene = with_spacing(replace(scene, position=None), steps | own_steps, unit)
    return with_position(scene, places | own_places, unit)


def _optics(stored: Scene, file: Scene) -> Optics | None:
    if file.optics is None:
        return stored.optics
    count = channel_count(stored)
    ours, theirs = _by_channel(stored.optics, count), _by_channel(file.optics, count)
    written = ours | {"emission": _emissions(stored)}
    merged = {
        name: [
            own if new is None or new == old or _close([new], [old]) else new
            for own, old, new in zip(ours[name], written[name], theirs[name], strict=True)
        ]
        for name in ours
    }
    if merged == ours:
        return stored.optics
    channels = [Channel(**{name: merged[name][c] for name in PER_CHANNEL}) for c in range(count)]
    return stated_optics(channels, **{k: v[0] for k, v in merged.items() if k not in PER_CHANNEL})


def _emissions(scene: Scene) -> list[Any]:
    """OME has one place for both: the optics' emission, or else the channel's wavelength."""
    own = _by_channel(scene.optics, channel_count(scene))["emission"]
    if not (scene.wavelengths and units.name(scene.wavelength_unit)):
        return own
    return [emission or other for emission, other in zip(own, _comparable(scene), strict=True)]


def _by_channel(optics: Optics | None, count: int) -> dict[str, list[Any]]:
    return {
        name: list(value) if name in PER_CHANNEL and isinstance(value, tuple) else [value] * count
        for name, value in vars(optics or Optics()).items()
    }


def _comparable(scene: Scene) -> Sequence[float]:
    if scene.wavelengths and units.name(scene.wavelength_unit):
        return units.nanometres(scene.wavelengths, scene.wavelength_unit).tolist()
    return scene.wavelengths or ()


def _letters(names: Sequence[str] | None) -> list[str]:
    """The names without the characters that some format has to replace."""
    return ["".join(filter(str.isprintable, re.sub(r"[\s,;{}()-]", "", n))) for n in names or ()]


def _close(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(
        isinstance(a, float | int | np.number)
        and isinstance(b, float | int | np.number)
        and math.isclose(a, b, rel_tol=1e-12)
        for a, b in zip(first, second, strict=True)
    )
