"""The controls that describe a microscope."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from napari_stnltv.optics.microscope import MEANINGS, MEDIA, NEEDS, Optics
from napari_stnltv.plugin.controls.aberration import AberrationForm
from napari_stnltv.plugin.controls.form import Form, Numbers, choice

_MODALITIES = {
    "Choose one": None, "Wide-field": "widefield", "Confocal": "confocal",
    "Spinning disc": "spinning-disc", "Two-photon": "two-photon", "Light-sheet": "light-sheet",
}  # fmt: skip
_KINDS = tuple(filter(None, _MODALITIES.values()))
_DIRECTIONS = {
    "Not stated (away)": None,
    "Away from the lens": "away",
    "Towards the lens": "towards",
}
# For each field: its label, and its text when empty.
_FIELDS = {
    "na": ("NA", "as 1.4"),
    "immersion": ("Immersion", "oil, water…"),
    "excitation": ("Excitation", "nm, for each channel"),
    "emission": ("Emission", "nm, for each channel"),
    "pinhole": ("Pinhole", "Airy units"),
    "sheet": ("Sheet", "µm"),
    "sample_index": ("Specimen", "index, as the immersion"),
    "depth": ("Depth", "µm from the coverslip"),
}
_OF_SOME = ("excitation", "emission", "pinhole", "sheet")
_SELDOM = ("sample_index", "depth")
_SELDOM_TITLE = "Specimen, depth, bright-field"
_BRIGHTFIELD = "brightfield"


class _Medium(Numbers):
    """A refractive index, or the name of a medium."""

    @Numbers.numbers.getter  # type: ignore[attr-defined]
    def numbers(self) -> Any:
        return MEDIA.get(self.value.strip().lower()) or super().numbers


class MicroscopeForm(Form):
    """`fits` is whether the optics are for a run that can fit their aberration."""

    def __init__(self, fits: bool) -> None:
        super().__init__()
        self._channels, self._stack = 1, False
        self._putting = False
        self._stated: dict[str, Any] = {}
        self.modality = self.add("Microscope", choice(_MODALITIES), "How the image was formed.")
        self.fields: dict[str, Numbers] = {}
        self.seldom = Form()
        for name, (label, empty) in _FIELDS.items():
            field = (_Medium if name in ("immersion", "sample_index") else Numbers)(label, empty)
            meaning = MEANINGS[name][0].upper() + MEANINGS[name][1:]
            several = " Give one, or one for each channel with commas between." * (name in _OF_SOME)
            form = self.seldom if name in _SELDOM else self
            add = partial(form.add_beside, self.fields["na"]) if name == "immersion" else form.add
            self.fields[name] = add(label, field, f"{meaning}.{several}")
        self.direction = self.seldom.add(
            "Z runs",
            choice(_DIRECTIONS),
            "Whether later planes lie further from the objective, or nearer to it. That mirrors "
            "an aberrated PSF along Z.",
        )
        self.transmitted = self.seldom.add(
            "Bright-field",
            Numbers("Bright-field", "no channel"),
            "The channels of transmitted light, counting from 0. They are not deblurred.",
        )
        self.aberration = self.add(None, AberrationForm(fits))
        self.fold(_SELDOM_TITLE, self.seldom)
        self.modality.changed.connect(self._show_rows)
        for control in (self.modality, self.transmitted, *self.fields.values()):
            control.changed.connect(self._tell_aberration)
        self._show_rows()

    def optics(self) -> Optics:
        return self.aberration.added_to(self._typed())

    def _typed(self) -> Optics:
        modality, typed = self.modality.value, self.transmitted.numbers
        plain = [] if typed is None else np.ravel(typed).tolist()
        if set(plain) - set(range(self._channels)):
            raise ValueError(f"Bright-field: give channel numbers from 0 to {self._channels - 1}.")
        if plain:
            own = modality if isinstance(modality, tuple) else (modality,) * self._channels
            modality = tuple(_BRIGHTFIELD if c in plain else one for c, one in enumerate(own))
        wanted = self._wanted()
        numbers = {name: field.numbers for name, field in self.fields.items() if name in wanted}
        return Optics(modality, direction=self.direction.value, **numbers)

    def gist(self) -> str:
        """As in "wide-field, NA 1.4"."""
        kind = self.modality.current_choice.lower() if self.modality.value in _KINDS else ""
        na = self.fields["na"].value.strip()[:6]
        parts = kind, na and f"NA {na}", "aberration kept" * self.aberration.keep.value
        return ", ".join(filter(None, parts))

    def lacking(self) -> list[str]:
        """The labels of the fields that a PSF still needs."""
        return [
            _FIELDS[name][0] if name in _FIELDS else "Microscope" for name in self.optics().missing
        ]

    def hint(self) -> str:
        """A channel without a wavelength among others that have one is often transmitted light."""
        optics = self.optics()
        unknown = [
            str(c) for c in range(optics.channels or 0) if "emission" in optics.channel(c).missing
        ]
        if not unknown or len(unknown) == optics.channels:
            return ""
        return (
            f" If channel {', '.join(unknown)} is transmitted light, type that under Bright-field."
        )

    def put(self, optics: Optics) -> None:
        """Set every control, and keep the aberration if there is one."""
        self._put_stated(optics)
        self.aberration.hold(optics, keep=True)

    def _put_stated(self, optics: Optics) -> None:
        self._putting = True  # Half way, the fields describe no objective.
        each = optics.modality if isinstance(optics.modality, tuple) else (optics.modality,)
        if each == (_BRIGHTFIELD,):
            each *= self._channels
        plain = tuple(index for index, one in enumerate(each) if one == _BRIGHTFIELD)
        kinds = set(each) - {_BRIGHTFIELD}
        self.modality.choices = list(_MODALITIES.items())
        if len(kinds) > 1:
            self.modality.set_choice("As stated for each channel", each)
        self.modality.value = each if len(kinds) > 1 else next(iter(kinds), None)
        self.transmitted.numbers = plain[0] if len(plain) == 1 else plain or None
        for name, field in self.fields.items():
            field.numbers = getattr(optics, name)
        self.direction.value = optics.direction
        self._putting = False
        self._tell_aberration()

    def fill_in(self, stated: Optics | None, channels: int, stack: bool) -> None:
        """From a file, in place of all that was there."""
        self._channels, self._stack = channels, stack
        self._put_stated(stated or Optics())
        self._stated = self._described()
        self.aberration.hold(stated, keep=True, of_the_file=True)
        self._show_rows()

    def typed(self) -> dict[str, Any]:
        """The fields of `Optics` that the user has given another value than the file's."""
        optics, now = self.optics(), self._described()
        changed = [name for name, text in now.items() if text != self._stated[name]]
        if not self.aberration.of_the_file:
            changed.append("aberration")
        return {name: value for name in changed if (value := getattr(optics, name)) is not None}

    def _described(self) -> dict[str, Any]:
        shown = {"modality": (self.modality.value, self.transmitted.numbers)}
        shown |= {name: field.numbers for name, field in self.fields.items()}
        return shown | {"direction": self.direction.value}

    def _tell_aberration(self) -> None:
        if not self._putting:
            with suppress(ValueError):
                self.aberration.follow(self._typed(), self._stack)

    def _wanted(self) -> set[str]:
        modality = self.modality.value
        kinds = modality if isinstance(modality, tuple) else (modality,)
        needed = {name for kind in kinds for name in NEEDS.get(kind, ("emission",))}
        return set(_FIELDS) - set(_OF_SOME) | needed

    def _show_rows(self) -> None:
        for name in _OF_SOME:
            self.show_row(self.fields[name], name in self._wanted())
        self.seldom.show_row(self.direction, self._stack)
        self.seldom.show_row(self.transmitted, self._channels > 1)
