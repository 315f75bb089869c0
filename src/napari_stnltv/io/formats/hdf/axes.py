"""The axes of a variable and their coordinates, as CF, NeXus, HyperSpy or ilastik name them."""

import json
import posixpath
import re
from dataclasses import dataclass, field, replace

import numpy as np

from napari_stnltv.io.common.layout import axis_letter
from napari_stnltv.io.formats.hdf.attributes import Attributes, numbers, text, unit_of, word, words
from napari_stnltv.io.formats.hdf.contents import Contents, Variable
from napari_stnltv.io.formats.hdf.values import Values

_STANDARD_NAMES = {
    "X": "(grid_)?longitude|projection_x_(angular_)?coordinate",
    "Y": "(grid_)?latitude|projection_y_(angular_)?coordinate",
    "Z": "depth|height|altitude|air_pressure|model_level_number|(atmosphere|ocean)_.*_coordinate",
    "T": "time",
    "C": ".*(wavelength|wavenumber|radiation_frequency)|sensor_band_identifier",
}
_UNITS = {
    "X": "degrees?_?e(ast)?",
    "Y": "degrees?_?n(orth)?",
    "Z": "[hk]?pa|[md]?bar|(milli|deci)bars?|atm",
    "T": ".* since .*",
}
# Coordinates that stray from an even grid by this part of a step are only rounded or jittery.
_STRAY = 0.05
# No instrument has a longer axis, and a few bytes can declare one that would fill the memory.
_MOST_COORDINATES = 10**7


def stated_letter(attributes: Attributes) -> str | None:
    """The axis that the attributes of a coordinate say it is."""
    name, unit = word(attributes, "standard_name"), (unit_of(attributes) or "").lower()
    # Some programs can only give a spectral axis as Z, so its standard name comes first.
    letters = [letter for letter, known in _STANDARD_NAMES.items() if re.fullmatch(known, name)]
    letters += [letter for letter in "XYZT" if word(attributes, "axis") == letter.lower()]
    letters += [letter for letter, known in _UNITS.items() if re.fullmatch(known, unit)]
    letters += ["Z"] * (word(attributes, "positive") in ("up", "down"))
    return next(iter(letters), None)


@dataclass(frozen=True)
class Axis:
    """A dimension. Its coordinates are those of `scale`, or else a start and a step."""

    name: str
    size: int
    letter: str | None = None
    attributes: Attributes = field(default_factory=dict)
    scale: Variable | None = None
    ramp: tuple[float, float] | None = None

    @property
    def unit(self) -> str | None:
        return unit_of(self.attributes)

    def values(self) -> np.ndarray | None:
        """Read the coordinates of the samples' centres, with NaN for those that are missing."""
        if self.size > _MOST_COORDINATES:
            return None
        if self.scale is None:
            return None if self.ramp is None else self.ramp[0] + self.ramp[1] * np.arange(self.size)
        values = Values(self.scale, precise=True)[()]
        if self.is_longitude and np.isfinite(values).all():
            values = np.unwrap(values, period=360)
        # NeXus may give the edges of the bins.
        return values if len(values) == self.size else (values[1:] + values[:-1]) / 2

    @property
    def in_degrees(self) -> bool:
        if self.unit:
            return self.unit.lower().startswith("degree")
        names = {self.name.lower(), word(self.attributes, "standard_name")}
        return bool(names & {"lon", "longitude", "lat", "latitude"})

    @property
    def is_longitude(self) -> bool:
        return self.letter == "X" and self.in_degrees

    def grid(self) -> tuple[float, float] | None:
        """The first coordinate and the step, if they are evenly spaced."""
        values = self.values()
        if values is None or self.size < 2 or not np.isfinite(values).all():
            return None
        step = float(values[-1] - values[0]) / (self.size - 1)
        stray = np.abs(values - values[0] - step * np.arange(self.size)).max()
        allowed = _STRAY * abs(step)
        if self.scale is not None and self.scale.source.dtype == np.float32:
            rounding = float(np.spacing(np.float32(np.abs(values).max())))
            allowed = max(allowed, min(rounding, abs(step) / 2))
        return (float(values[0]), step) if step and stray <= allowed else None


def axis_of(scale: Variable, size: int, name: str = "") -> Axis:
    """The axis that has these coordinates."""
    own = posixpath.basename(scale.name)
    stated, named = stated_letter(scale.attributes), axis_letter(name) or axis_letter(own)
    named = named or axis_letter(word(scale.attributes, "long_name"))
    # Some programs can only give a spectral axis as Z. A lone letter is too weak a hint.
    spectral = (stated, named) == ("Z", "C") and len(name or own) > 1
    letter = named if spectral else stated or named
    return Axis(name or own, size, letter, scale.attributes, scale)


def axes_of(contents: Contents, variable: Variable) -> list[Axis]:
    """Describe each axis of a variable, without reading any coordinates."""
    shape = variable.source.shape
    groups = [posixpath.join(variable.group, f"axis-{n}") for n in range(len(shape))]
    if all(group in contents.attributes for group in groups):
        return [_hyperspy_axis(contents, *each) for each in zip(groups, shape, strict=True)]
    axes = []
    auxiliary = contents.coordinates(variable)
    for n, listed in enumerate(_listed_names(contents, variable)):
        name, size = variable.dimensions[n] or listed, shape[n]
        beside = contents.variables.get(posixpath.join(variable.group, listed or name))
        scales = [variable.scales[n], beside]
        scales += [each for each in auxiliary if name and each.dimensions == (name,)]
        fitting = [s for s in scales if s and s.source.shape in ((size,), (size + 1,))]
        found = [axis_of(scale, size, name) for scale in fitting]
        found.append(Axis(name, size, axis_letter(name)))
        # A dimension's own coordinates may only count, while auxiliary ones measure.
        own = found[0].letter
        measured = (each for each in found if each.unit and own in (None, each.letter))
        axes.append(next(measured, found[0]))
    for each in auxiliary:
        # The dimensions of a swath's latitudes are its rows and columns.
        unnamed = [n for n, a in enumerate(axes) if a.name in each.dimensions and not a.letter]
        if len(unnamed) == each.source.ndim == 2 and stated_letter(each.attributes) in ("X", "Y"):
            for n, letter in zip(unnamed, "YX", strict=True):
                axes[n] = replace(axes[n], letter=letter)
    return axes


def letters_of(axes: list[Axis]) -> tuple[str | None, str | None]:
    """The axes as letters, and the name of one that had to be taken for the channels."""
    letters = [axis.letter or "?" for axis in axes]
    if len(letters) == 2:
        return ("XY" if "".join(letters) in ("XY", "X?", "?Y") else "YX"), None
    guessed = None
    if letters.count("?") == 1 and {"Y", "X"} <= set(letters) and "C" not in letters:
        guessed = axes[letters.index("?")].name
        letters[letters.index("?")] = "C"
    if "?" in letters or len(set(letters)) < len(letters) or not {"Y", "X"} <= set(letters):
        return None, None
    return "".join(letters), guessed


def _listed_names(contents: Contents, variable: Variable) -> list[str]:
    own, count = variable.attributes, variable.source.ndim
    if "axistags" in own:
        return [axis["key"] for axis in json.loads(text(own["axistags"]))["axes"]]
    group = contents.attributes.get(variable.group, {})
    names = [""] * count
    for given in (*(own.get(key) for key in ("axes", "dims", "DimensionNames")), group.get("axes")):
        listed = [] if given is None else words(given)
        listed = list(listed[0]) if len(listed) == 1 else listed
        if len(listed) == count:
            names = ["" if name == "." else name for name in listed]
            break
    # NeXus may also give each axis its place, and that comes first.
    default = words(group.get("axes", ""))
    places = {
        k.removesuffix("_indices"): numbers(group, k) for k in group if k.endswith("_indices")
    }
    for name, place in places.items():
        n = int(place[0]) if place.size == 1 and np.isfinite(place[0]) else -1
        if 0 <= n < count and (name in default or not names[n]):
            names = ["" if each == name else each for each in names]
            names[n] = name
    return names


def _hyperspy_axis(contents: Contents, group: str, size: int) -> Axis:
    attributes = contents.attributes[group]
    name = text(attributes.get("name", ""))
    ramp = float(attributes.get("offset", 0)), float(attributes.get("scale", 1))
    listed = contents.variables.get(f"{group}/axis")
    return Axis(name, size, axis_letter(name), attributes, listed, ramp)
