"""Pictures in their true proportions, with scale bars."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from napari_stnltv import units
from napari_stnltv.core.arrays import Array

# The most that a bar takes of its picture's width. More leaves its label no room beside it.
_LONGEST = 0.4
_METRIC = ("km", "m", "mm", "µm", "nm", "pm")


@dataclass(frozen=True)
class Bar:
    """`share` is its length over the picture's width."""

    share: float
    label: str


@dataclass(frozen=True, eq=False)
class Picture:
    """`aspect` is a pixel's height over its width."""

    title: str
    rgb: Array
    aspect: float = 1.0
    bar: Bar | None = None


def to_scale(
    picture: Picture, counts: Mapping[str, int], steps: Mapping[str, float], unit: str | None
) -> Picture:
    """It spans `counts` of these `steps` down and across, however many pixels it has itself."""
    known = set(counts) <= set(steps)
    height, width = (count * (steps[a] if known else 1) for a, count in counts.items())
    rows, columns = picture.rgb.shape[:2]
    across, count = [*counts.items()][-1]
    bar = _bar(count * steps.get(across, 0), unit)
    return replace(picture, aspect=height / rows / (width / columns), bar=bar)


def _bar(width: float, unit: str | None) -> Bar | None:
    """A round length. None unless the width is known as a length, which degrees are not."""
    if not 0 < width < math.inf or units.name(unit) is None:
        return None
    unit = units.symbol(unit)
    if unit in _METRIC:
        fitting = (each for each in _METRIC if units.convert(_LONGEST * width, unit, each) >= 1)
        width, unit = units.convert(width, unit, best := next(fitting, unit)), best
    decade = 10.0 ** math.floor(math.log10(_LONGEST * width))
    length = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade <= _LONGEST * width)
    return Bar(length / width, f"{length:g} {unit}")
