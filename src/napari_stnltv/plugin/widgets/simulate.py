"""The Simulate degradation widget."""

from functools import partial
from typing import Any

from magicgui import widgets

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.choices import Choices
from napari_stnltv.plugin.controls.form import Form, Numbers, choice
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.layers.catalog import layers_of
from napari_stnltv.plugin.layers.output import Output, show
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.simulation import simulate

# The paper's scenarios: (side of the uniform blur, percent missing, noise).
PRESETS = {
    "Colour: 3×3 blur, 80 % missing": (3, 80, 10),
    "Spectral: 90 % missing": (1, 90, 5),
    "Spectral: 5×5 blur, 70 % missing": (5, 70, 5),
}
# (argument of `degrade`, label, text when empty, tooltip).
_NOISES = (
    ("photons", "Photons", "no photon noise",
     "Add Poisson noise, with this many photons at the brightest sample. Fewer is noisier."),
    ("background", "Background", "0", "A level added before the photons are counted."),
    ("correlation", "Correlation", "0", "How alike the noise of adjacent pixels is, up to 0.95."),
    ("channel_correlation", "Shared", "0", "How alike the noise of two channels is, up to 1."),
    ("row_offsets", "Row stripes", "0", "The standard deviation of an offset for each row."),
    ("column_offsets", "Column stripes", "0", "The standard deviation of one for each column."),
    ("dead_lines", "Dead lines", "0", "The share of the columns that record nothing, as 0.01."),
    ("impulses", "Impulses", "0",
     "The share of samples to replace by the lowest or the highest value, such as 0.05."),
)  # fmt: skip
_MODELS = (
    ("downsample", "Downsample", "1", "Average blocks of this many pixels along Y and X."),
    ("shifts", "Frame shifts", "one frame",
     "Take several frames, each moved by (y, x) coarse pixels, as in (0, 0), (0.5, 0.5)."),
    ("measurements", "Projections", "none",
     "Compressive sensing: take this many random projections per pixel, such as 0.25."),
)  # fmt: skip


class SimulateWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        form = self.form
        self.image = form.add(
            None, ImagePicker(self.viewer, "Image", "The clean image.", follows="clean")
        )
        self.image.moves_to = bool
        under_image = form.add(None, Form())
        self.preset = form.add(
            "Preset", choice({"Custom": None, **PRESETS}), "The three scenarios of the paper."
        )
        self.model = model = form.add(None, Form())
        self.blur = model.add(None, BlurForm(self.viewer, self.image))
        self.missing = model.add(
            "Missing %",
            widgets.FloatSpinBox(value=0, min=0, max=99.9, step=5),
            "The share of pixels to drop. Each channel loses a different set.",
        )
        self.sigma = model.add(
            "Noise σ",
            Numbers("Noise σ", "0", 10),
            "The noise's standard deviation in the image's units: one, or one for each channel.",
        )
        self.stretch = model.add(
            "",
            widgets.CheckBox(text="Stretch channels to 0–255"),
            "Do this first, as the paper does. The stretched image is added as the reference.",
        )
        self.seed = form.add(
            "Seed", widgets.SpinBox(max=2**31 - 1), "The same seed gives the same measurements."
        )
        self.numbers: dict[str, Numbers] = {}
        self.laplacian = self._fold("More noise", _NOISES).add(
            "",
            widgets.CheckBox(text="Laplacian, not Gaussian"),
            "Draw the noise σ from a distribution with heavier tails.",
        )
        self.spectra = self._fold("More models", _MODELS).add(
            "Mix by spectra",
            dialogs.spectra_field(),
            "Take the channels as abundances, and mix them by the spectra in this file.",
        )
        self.run_button = self.pin(self.action("Degrade", "Add the degraded image.", self.run))
        self._presetting = False
        self.preset.changed.connect(self._on_preset)
        model.changed.connect(self._on_edit)
        parts = [("", model), ("Seed", self.seed), ("Preset", self.preset)]
        self.choices = under_image.add(None, Choices("Simulate", self.image, parts))
        self.choices.taken.connect(self.say)

    def _fold(self, title: str, rows: tuple[tuple[str, str, str, str], ...]) -> Form:
        form = self.model.fold(title, Form())
        for name, label, empty, tip in rows:
            self.numbers[name] = form.add(label, Numbers(label, empty), tip)
        return form

    @reporting
    def run(self) -> None:
        self.blur.sampling.commit()
        source = self.image.source()
        typed = {
            name: field.numbers for name, field in {**self.numbers, "sigma": self.sigma}.items()
        }
        model = {name: value for name, value in typed.items() if value is not None}
        blur = Settings(axes=source.axes, **self.blur.values(source))
        model.update(
            blur=Run(source, blur, psf=self.blur.measurer(source)),
            missing=self.missing.value / 100,
            laplacian=self.laplacian.value,
            seed=self.seed.value,
        )
        spectra = dialogs.chosen_file(self.spectra)
        self.start(partial(simulate, source, model, self.stretch.value, spectra), self._deliver)

    def _deliver(self, outputs: list[Output]) -> None:
        layers = [show(self.viewer, output) for output in outputs][-1]
        # napari draws nothing where a sample is missing, so any image below would fill the holes.
        for layer in layers_of(self.viewer, "Image"):
            layer.visible = layer in layers
        self.status.setText("Done. Restore picks up this image and its model.")

    def _on_preset(self) -> None:
        if self.preset.value is None:
            return
        self._presetting = True
        side, self.missing.value, self.sigma.numbers = self.preset.value
        self.blur.kind.value = "uniform" if side > 1 else "none"
        self.blur.side.value = side
        self.stretch.value, self.laplacian.value = True, False
        self.spectra.line_edit.value = ""
        for field in self.numbers.values():
            field.numbers = None
        self._presetting = False

    def _on_edit(self) -> None:
        if not self._presetting:
            self.preset.value = None
