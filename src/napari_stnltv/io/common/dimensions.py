"""From the many axes of a file to the five of a scene.

Whatever tells one colour from another becomes C. Every other axis, such as positions, tiles or
phases, cuts the file into separate images. Readers name the first kind with `CHANNEL_LIKE`.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Picked, Source, load
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.limits import MOST_IMAGES, check_count

# Channels, the samples of a colour camera, and the steps of an emission or an excitation scan.
CHANNEL_LIKE = ("C", "S", "λ", "Λ")
_KEPT = (*"TZYX", *CHANNEL_LIKE)

Part = dict[str, int]


def parts(path: Path, sizes: Mapping[str, int]) -> list[Part]:
    """For each separate image, its index along every axis that a scene cannot have."""
    apart = {axis: size for axis, size in sizes.items() if axis not in _KEPT}
    check_count(path, math.prod(apart.values()), MOST_IMAGES, "images")
    indices = itertools.product(*map(range, apart.values()))
    return [dict(zip(apart, index, strict=True)) for index in indices]


def part_name(name: str, part: Part, sizes: Mapping[str, int]) -> str:
    """Such as "Scene 2, tile 3": the axes that are kept apart are named in words."""
    words = [f"{axis} {index}" for axis, index in part.items() if sizes[axis] > 1]
    return ", ".join(filter(None, [name, *words]))


def folded_layout(sizes: Mapping[str, int]) -> tuple[str, tuple[int, ...]]:
    """The axes and the shape that `fold` gives."""
    long = {a: n for a, n in sizes.items() if a in _KEPT and (n > 1 or a in ("Y", "X"))}
    colours = [axis for axis in long if axis in CHANNEL_LIKE]
    layout = {"C" if a in colours else a: n for a, n in long.items() if a not in colours[:-1]}
    if colours:
        layout["C"] = math.prod(long[axis] for axis in colours)
    # A scan along X and Z, or X and T, is one row thick. The row goes first, out of a viewer's way.
    layout = {**{axis: 1 for axis in "YX" if axis not in layout}, **layout}
    if layout["Y"] == 1 and "Z" in layout:
        layout = {"Y": 1, **layout}
    return "".join(layout), tuple(layout.values())


def fold(path: Path, data: Any, letters: Sequence[str]) -> tuple[Any, str]:
    """Drop the axes of length 1, and join the channel-like ones, the last varying fastest."""
    sizes = dict(zip(letters, data.shape, strict=True))
    axes, shape = folded_layout(sizes)
    long = [axis for axis in letters if sizes[axis] > 1]
    data = data[tuple(slice(None) if axis in long else 0 for axis in letters)]
    colours = [axis for axis in long if axis in CHANNEL_LIKE]
    if len(colours) > 1:
        counts = " × ".join(str(sizes[axis]) for axis in colours)
        warn(path, f"its {counts} channels and colours or wavelengths were joined into one C axis.")
    order = [a for axis in axes for a in (colours if axis == "C" else [axis]) if a in long]
    return data.transpose([long.index(axis) for axis in order]).reshape(shape), axes


def along_channels(sizes: Mapping[str, int], axis: str, values: Sequence[Any]) -> list[Any] | None:
    """Spread one value for each index of a channel-like axis over the joined channels."""
    colours = {a: n for a, n in sizes.items() if a in CHANNEL_LIKE}
    colours.setdefault(axis, 1)
    if len(values) != colours[axis]:
        return None
    place = list(colours).index(axis)
    return [values[index[place]] for index in np.ndindex(*colours.values())]


def load_part(source: Source, letters: Sequence[str], part: Part, lazy: bool) -> tuple[Any, str]:
    """Return the samples and the axes of one of the separate images in a source."""
    picked = Picked(source, {letters.index(axis): index for axis, index in part.items()})
    kept = [axis for axis in letters if axis not in part]
    hint = "".join("C" if axis in CHANNEL_LIKE else axis for axis in kept)
    return fold(source.path, load(picked, hint, lazy), kept)
