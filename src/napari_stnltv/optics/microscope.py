"""What is known of a microscope, and the blur that follows from it."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array, check_choice, check_number
from napari_stnltv.optics.aberration import Aberration

# For each modality, what its PSF needs besides the objective.
NEEDS = {
    "widefield": ("emission",),
    "confocal": ("emission", "excitation", "pinhole"),
    "spinning-disc": ("emission", "excitation", "pinhole"),
    "two-photon": ("excitation",),
    "light-sheet": ("emission", "sheet"),
    "brightfield": (),
}
MODALITIES = tuple(NEEDS)
# Those whose aberration a stack shows. A pinhole rejects the haze that it is read from.
FITTED = ("widefield", "light-sheet")
DIRECTIONS = ("away", "towards")
MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.456, "oil": 1.515}
MEANINGS = {
    "modality": f"one of {', '.join(MODALITIES)}",
    "na": "the objective's numerical aperture",
    "immersion": "the refractive index of the immersion medium",
    "emission": "the wavelength that is detected, in nm",
    "excitation": "the wavelength that excites, in nm",
    "pinhole": "the pinhole's diameter, in Airy units",
    "sheet": "the light sheet's thickness at half its height, in µm",
    "sample_index": "the refractive index of the specimen",
    "depth": "how far the focus is from the coverslip, in µm",
    "direction": "whether later planes lie further away from the objective, or towards it",
}
PER_CHANNEL = ("modality", "emission", "excitation", "pinhole", "sheet")

PerChannel = float | Sequence[float | None] | None


@dataclass(frozen=True)
class Optics:
    """A microscope, from which the point spread function is computed.

    Any field may be left out, as when a file states only some. What a PSF then lacks is asked for
    by name; ``dataclasses.replace(optics, na=1.4)`` adds it. `modality`, `emission`, `excitation`,
    `pinhole` and `sheet` take one value, or one for each channel.

    Attributes
    ----------
    modality
        "widefield", "confocal", "spinning-disc", "two-photon" or "light-sheet"; or "brightfield"
        for transmitted light, which is not deblurred.
    na
        The numerical aperture of the objective that detects.
    immersion
        The immersion medium's refractive index, or "air", "water", "silicone", "glycerol", "oil".
    emission, excitation
        Wavelengths in nm. Two-photon needs only the laser's; wide-field and light-sheet need only
        the emission.
    pinhole
        Its diameter in Airy units, for confocal and spinning-disc.
    sheet
        The light sheet's full width at half maximum, in µm.
    sample_index, depth
        The specimen's refractive index, and the distance from the coverslip in µm. Together they
        give spherical aberration. By default the index is the immersion's, and the depth zero.
    direction
        "away" if each plane lies deeper in the specimen than the one before, as is assumed, or
        "towards" if it lies nearer to the objective. That mirrors an aberrated PSF along Z.
    aberration
        How the objective departs from an ideal one. A run fits it to a stack, unless it is given.
    """

    modality: str | Sequence[str | None] | None = None
    na: float | None = None
    immersion: float | str | None = None
    emission: PerChannel = None
    excitation: PerChannel = None
    pinhole: PerChannel = None
    sheet: PerChannel = None
    sample_index: float | str | None = None
    depth: float | None = None
    direction: str | None = None
    aberration: Aberration | None = None

    def __post_init__(self) -> None:
        for name, tidy in _TIDY.items():
            value = getattr(self, name)
            if name in PER_CHANNEL and np.ndim(value) == 1:
                value = tuple(None if v is None else tidy(v, name) for v in value)
                value = value if any(v is not None for v in value) else None
            elif value is not None:
                value = tidy(value, name)
            object.__setattr__(self, name, value)
        if len(set(self._lengths().values())) > 1:
            counts = ", ".join(f"{n} for {name}" for name, n in self._lengths().items())
            raise ValueError(f"The optics have {counts}. Give one value, or one for each channel.")
        if self.na and isinstance(self.immersion, float) and self.na >= self.immersion:
            raise ValueError(
                f"na = {self.na:g} is not possible with an immersion index of {self.immersion:g}. "
                "The numerical aperture is always the smaller: check both."
            )

    def _lengths(self) -> dict[str, int]:
        values = {name: getattr(self, name) for name in PER_CHANNEL}
        return {name: len(value) for name, value in values.items() if isinstance(value, tuple)}

    @property
    def channels(self) -> int | None:
        """How many channels are described; None if one description serves any number."""
        return max(self._lengths().values(), default=None)

    def channel(self, index: int) -> "Optics":
        """The optics of one channel."""
        return replace(self, **{name: getattr(self, name)[index] for name in self._lengths()})

    @property
    def missing(self) -> tuple[str, ...]:
        """The names of the fields that a PSF still needs, in any channel."""
        lacking = set()
        for one in map(self.channel, range(self.channels or 1)):
            if one.modality != "brightfield":
                own = NEEDS.get(str(one.modality), () if one.excitation else ("emission",))
                needed = ("modality", "na", "immersion", *own)
                lacking |= {name for name in needed if getattr(one, name) is None}
        return tuple(name for name in MEANINGS if name in lacking)

    def psf(self, spacing: Sequence[float]) -> Array:
        """The point spread function, integrated over each pixel and of sum one.

        Parameters
        ----------
        spacing
            (Z, Y, X) in µm, or (Y, X) for the plane in focus.

        Returns
        -------
        An array with those axes, of odd sizes that it chooses itself. If the optics describe
        several channels, a last axis holds a PSF for each.
        """
        return self._psf(spacing).astype(float, order="C")

    def _psf(self, spacing: Sequence[float]) -> Array:
        """The same in single precision, and shared, so it cannot be written to."""
        from napari_stnltv.optics.diffraction import compute_psfs

        if self.missing:
            wanted = "; ".join(f"{name} ({MEANINGS[name]})" for name in self.missing)
            raise ValueError(f"The optics do not state all that a PSF needs. Give {wanted}.")
        steps = tuple(check_number(v, "Each spacing", True) for v in np.ravel(spacing).tolist())
        if len(steps) not in (2, 3):
            raise ValueError(f"spacing has {len(steps)} entries. Give (Z, Y, X) or (Y, X), in µm.")
        return compute_psfs(self, steps)

    def to_dict(self) -> dict[str, Any]:
        """The fields that are stated, as plain data that JSON can hold."""
        stated = {name: value for name, value in asdict(self).items() if value is not None}
        return json.loads(json.dumps(stated))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Optics":
        """Undo `to_dict`."""
        unknown = sorted(set(stored) - {field.name for field in fields(cls)})
        if unknown:
            raise ValueError(
                f"The optics have no field {', '.join(unknown)}. Use {', '.join(MEANINGS)}."
            )
        return cls(**stored)


def airy_units(diameter: float, na: float, emission: float) -> float:
    """A pinhole's diameter in the specimen, in µm, over that of the Airy disc at `emission` nm."""
    return diameter / (1.22e-3 * emission / na)


def _modality(value: Any, name: str) -> str:
    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower())).replace("disk", "disc")

    for modality in MODALITIES:
        if letters(modality) == letters(str(value)):
            return modality
    raise ValueError(f"{name} must be {MEANINGS[name]}, not {value!r}.")


def _between(low: float, high: float) -> Callable[[Any, str], float]:
    """Limits that are wide for any instrument, and catch a value in the wrong unit."""

    def tidy(value: Any, name: str) -> float:
        number = check_number(value, name)
        if not low <= number <= high:
            raise ValueError(
                f"{name} is {MEANINGS[name]}, and must lie between {low:g} and {high:g}, "
                f"not at {number:g}."
            )
        return number

    return tidy


def _direction(value: Any, name: str) -> str:
    check_choice(value, DIRECTIONS, name)
    return str(value)


def _aberration(value: Any, name: str) -> Aberration:
    known = [field.name for field in fields(Aberration)]
    if isinstance(value, Mapping) and set(value) <= set(known):
        return Aberration(**value)
    if not isinstance(value, Aberration):
        raise ValueError(f"{name} must be an Aberration, with any of {', '.join(known)}.")
    return value


def _index(value: Any, name: str) -> float:
    if isinstance(value, str) and value.lower() not in MEDIA:
        raise ValueError(f"{name} must be a refractive index or one of {', '.join(MEDIA)}.")
    return _between(1, 2)(MEDIA[value.lower()] if isinstance(value, str) else value, name)


_TIDY: dict[str, Callable[[Any, str], Any]] = {
    "modality": _modality,
    "na": _between(0.01, 1.8),
    "immersion": _index,
    "emission": _between(150, 3000),
    "excitation": _between(150, 3000),
    "pinhole": _between(0.01, 30),
    "sheet": _between(0.1, 200),
    "sample_index": _index,
    "depth": _between(0, 10_000),
    "direction": _direction,
    "aberration": _aberration,
}
