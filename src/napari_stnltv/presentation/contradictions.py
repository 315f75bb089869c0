"""Where the optics or the voxel size in use are not those that an image's file states."""

from itertools import product
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.optics.microscope import MEANINGS, Optics
from napari_stnltv.presentation.wording import joined, numbers
from napari_stnltv.scene import Scene

# Files round their values, and so do users. A difference of this share makes no other PSF.
_TOLERANCE = 0.02


def other_optics(stated: Optics | None, given: Optics | None) -> dict[str, str]:
    """For each field in which they differ, a phrase such as "na 0.22 and not 0.95"."""
    pairs = {name: (getattr(stated, name, None), getattr(given, name, None)) for name in MEANINGS}
    return {
        name: f"{name} {_spelled(theirs)} and not {_spelled(ours)}"
        for name, (theirs, ours) in pairs.items()
        if not _alike(theirs, ours)
    }


def given_optics_differ(other: dict[str, str]) -> str:
    """The warning for what `other_optics` found."""
    values = ", ".join(other.values())
    return f"The image states {values}. The given optics are used: check that they suit it."


def other_voxels(image: Scene, spacing: tuple[float, ...] | None, unit: str | None) -> str | None:
    """A phrase, if `spacing`, in `unit` or else in the image's, is not what the image states."""
    own = image.spacing
    # Without a unit, a file's spacing is mostly a default.
    if own is None or spacing is None or len(own) != len(spacing) or not units.name(image.unit):
        return None
    given = [units.convert(step, unit or image.unit, image.unit) for step in spacing]
    if all(map(_alike, own, given)):
        return None
    theirs, ours = (" × ".join(f"{step:.4g}" for step in steps) for steps in (own, given))
    return f"voxels of {theirs} and not {ours} {image.unit}"


def _alike(theirs: Any, ours: Any) -> bool:
    """In every channel that both state."""
    sides = np.ravel(theirs).tolist(), np.ravel(ours).tolist()
    pairs = product(*sides) if 1 in map(len, sides) else zip(*sides, strict=False)
    stated = (pair for pair in pairs if None not in pair)
    return all(a == b if isinstance(a, str) else abs(a - b) <= _TOLERANCE * b for a, b in stated)


def _spelled(value: Any) -> str:
    words = [each for each in np.ravel(value).tolist() if isinstance(each, str)]
    text = joined([*dict.fromkeys(words)]) if words else numbers(value)
    return f"({text})" if " " in text else text
