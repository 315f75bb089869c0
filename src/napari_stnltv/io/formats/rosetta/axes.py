"""From RosettaSciIO's navigation and signal axes to those of a scene."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.layout import axis_letter, with_position, with_spacing, with_time_step
from napari_stnltv.scene import Scene

_SPECTRAL_UNIT = re.compile(r"[mkM]?eV|1 ?/ ?cm|cm(\^?-1|⁻¹|\$.*)|[kMGT]Hz|m/z|Da|amu")
_SPECTRAL_NAME = re.compile(r"energy|wave|raman|spectr|frequency|mass", re.IGNORECASE)
# Listed positions count as evenly spaced if their steps differ by less than this share.
_UNEVENNESS = 0.01


@dataclass(frozen=True)
class Axis:
    """One axis of a signal. `navigates` is None where the file does not say."""

    name: str
    size: int
    unit: str | None = None
    navigates: bool | None = None
    values: np.ndarray | None = None
    step: float | None = None

    @classmethod
    def of(cls, stated: Mapping[str, Any], size: int) -> "Axis":
        """Take an axis as RosettaSciIO describes it."""
        name, unit = (v if isinstance(v := stated.get(k), str) else "" for k in ("name", "units"))
        values = step = None
        if stated.get("axis") is not None:
            values = np.asarray(stated["axis"], float)
            steps = np.diff(values)
            if size > 1 and np.ptp(steps) <= _UNEVENNESS * abs(steps.mean()):
                step = float(steps.mean())
        elif stated.get("scale") is not None and "expression" not in stated:
            step = _decimal(stated["scale"])
            values = _decimal(stated.get("offset") or 0) + step * np.arange(size)
        navigates = None if stated.get("navigate") is None else bool(stated["navigate"])
        return cls(name, size, units.symbol(unit), navigates, values, step)

    @property
    def letter(self) -> str | None:
        """What its unit says that it is, or else its name."""
        if _SPECTRAL_UNIT.fullmatch(self.unit or "") or _SPECTRAL_NAME.search(self.name):
            return "C"
        return "T" if units.seconds(1, self.unit) else axis_letter(self.name)

    def __str__(self) -> str:
        return f"{self.name or 'unnamed'} ({self.size}{f', in {self.unit}' if self.unit else ''})"


def _decimal(value: Any) -> float:
    """A step of 2.6 that was stored in 32 bits is 2.6, not 2.5999999."""
    return float(str(value) if isinstance(value, np.float32) else value)


def letters_of(axes: Sequence[Axis]) -> tuple[str | None, list[str]]:
    """A letter for each axis, or None if they make no image; and what had to be assumed."""
    letters = [axis.letter for axis in axes]
    signal = [n for n, axis in enumerate(axes) if axis.navigates is False]
    if len(signal) == 1 and letters[signal[0]] not in ("X", "Y") and "C" not in letters:
        letters[signal[0]] = "C"
    pictures = len(signal) == 2 and not any(letters[n] in ("C", "T") for n in signal)
    others = [n for n in range(len(axes)) if n not in signal and letters[n] not in ("C", "T", "Z")]
    if len(axes) < 2 or (pictures and len(others) > 1):
        return None, []
    if pictures:
        # The plane is the signal's, even if the frames were taken along a line called x.
        letters = [None if n in others else letter for n, letter in enumerate(letters)]
    notes = []
    for letter in "XY":
        free = [n for n in (signal if pictures else range(len(axes))) if letters[n] is None]
        if letter not in letters and free:
            letters[free[-1]] = letter
            if not (pictures or units.name(axes[free[-1]].unit)):
                notes.append(f"its axis {axes[free[-1]]} was read as {letter}")
    if letters.count(None) == 1:
        place = letters.index(None)
        letters[place] = "Z" if units.name(axes[place].unit) else "T"
        notes.append(f"its axis {axes[place]} was read as {letters[place]}")
    if None not in letters and len(set(letters)) == len(letters) and {"X", "Y"} & set(letters):
        return "".join(map(str, letters)), notes
    if len(axes) == 2:
        return "YX", [f"it is no map, so {axes[0]} and {axes[1]} were read as Y and X"]
    return None, []


def calibrated(scene: Scene, along: Mapping[str, Axis], path: Path) -> Scene:
    """Add the spectral axis, the time step, the spacing and the position."""
    if (spectral := along.get("C")) is not None:
        if spectral.unit and spectral.values is not None:
            values = tuple(spectral.values.tolist())
            scene = replace(scene, wavelengths=values, wavelength_unit=spectral.unit)
        elif spectral.unit or (spectral.values is not None and spectral.step != 1):
            # Values without a unit would be taken for nanometres.
            warn(path, f"its axis {spectral} lacks a unit or values: channels are only numbered.")
    if (time := along.get("T")) is not None:
        scene = with_time_step(scene, time.step, time.unit)
    spatial = {a: along[a] for a in "XYZ" if a in along and along[a].unit}
    unit = next((axis.unit for axis in spatial.values()), None)
    steps, places = {}, {}
    for letter, axis in spatial.items():
        comparable = axis.unit == unit or (units.name(axis.unit) and units.name(unit))
        if axis.step is None or axis.values is None or not comparable:
            warn(path, f"its axis {axis} has no even step in {unit}, and so has no spacing.")
            continue
        steps[letter] = units.convert(abs(axis.step), axis.unit, unit)
        places[letter] = units.convert(axis.values[0], axis.unit, unit)
    scene = with_spacing(scene, steps, unit)
    # A position cannot describe an axis that runs backwards.
    backwards = any((axis.step or 0) < 0 for axis in spatial.values())
    return scene if backwards else with_position(scene, places, unit)
