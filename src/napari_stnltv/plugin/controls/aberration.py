"""The controls that choose between fitting an aberration, keeping one, and having none."""

from dataclasses import replace

from magicgui import widgets

from napari_stnltv.optics.microscope import FITTED, Optics
from napari_stnltv.pipeline.request.findings import describe_aberration
from napari_stnltv.plugin.controls.form import Form, Notice


class AberrationForm(Form):
    """Holds the aberration that was last fitted or loaded, with the objective that it is of."""

    def __init__(self, fits: bool) -> None:
        super().__init__()
        self._fits = fits
        self._held: Optics | None = None
        self.of_the_file = False
        self._stated, self._stack = Optics(), False
        self.fit = self.add(
            "",
            widgets.CheckBox(text="Fit to the stack", value=True),
            "Give the PSF the aberration that the stack clearly shows, if it shows any.",
        )
        self.keep = self.add(
            "",
            widgets.CheckBox(text="Keep this aberration"),
            "Use it without another fit: for this image, a folder, saved settings, and images "
            "that take these settings over. Untick it to go back to the optics as stated.",
        )
        self.words = self.add("", Notice(urgent=False))
        self.keep.changed.connect(self._show_rows)
        self._show_rows()

    @property
    def choice(self) -> Optics | None:
        return self._held if self.keep.value else None

    @choice.setter
    def choice(self, kept: Optics | None) -> None:
        if kept is not None:
            self.hold(kept, keep=True)

    def added_to(self, stated: Optics) -> Optics:
        kept = self._held if self.keep.value else None
        return stated if kept is None else replace(stated, aberration=kept.aberration)

    def hold(self, optics: Optics | None, keep: bool, of_the_file: bool = False) -> None:
        self._held = optics if optics is not None and optics.aberration else None
        self.of_the_file = of_the_file
        self.keep.value = keep and self._suits()
        self._show_rows()

    def release(self) -> None:
        """Stop using any aberration but the file's own."""
        if not self.of_the_file:
            self.keep.value = False

    def follow(self, stated: Optics, stack: bool) -> None:
        """Take note of what the other controls say."""
        self._stated, self._stack = stated, stack
        self.keep.value = self.keep.value and self._suits()
        self._show_rows()

    def _suits(self) -> bool:
        held, stated = self._held, self._stated
        return held is not None and all(
            getattr(held, name) in (None, getattr(stated, name)) for name in ("na", "immersion")
        )

    def _show_rows(self) -> None:
        held, modality = self._held, self._stated.modality
        kinds = modality if isinstance(modality, tuple) else (modality,)
        fitted = self._fits and self._stack and any(kind in FITTED for kind in kinds)
        self.show_row(self.fit, fitted and not self.keep.value)
        for control in (self.keep, self.words):
            self.show_row(control, held is not None)
        self.keep.enabled = self._suits()
        if held is not None:
            faults = describe_aberration(held) or "as given"
            other = " It is of another objective, and is not used." * (not self._suits())
            self.words.setText(f"{faults[0].upper()}{faults[1:]}.{other}")
