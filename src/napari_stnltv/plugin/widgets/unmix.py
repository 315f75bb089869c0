"""The Unmix widget."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui import widgets

from napari_stnltv.io import Spectra, read_spectra
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs, strength
from napari_stnltv.plugin.controls.form import choice
from napari_stnltv.plugin.controls.pickers import ImageChecklist
from napari_stnltv.plugin.controls.plot import Plot, band_axis
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.catalog import Layers, propose_axes, record_of, role_of
from napari_stnltv.plugin.layers.painted import regions
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.plugin.widgets.live import LivePanel
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.work import spectra
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import in_one_step
from napari_stnltv.presentation.colors import spectrum_colors

_FINDING = "Finding the spectra"
_ORIGINS = {
    "Single-dye controls": "controls",
    "A file": "file",
    "Labelled regions": "regions",
    "The simulation": "simulation",
}


class UnmixWidget(LivePanel):
    unmixes = True

    def __init__(self, napari_viewer: Any) -> None:
        tip = "The image in which the dyes or materials are mixed."
        super().__init__(napari_viewer, tip, removed="Show the residual")
        form = self.form
        self.image.moves_to = self._is_another_stack
        self.origin = form.add(
            "Spectra from", choice(_ORIGINS), "Where the pure spectra come from."
        )
        self.controls = form.add(
            "Controls",
            ImageChecklist(self.viewer, self._is_control),
            "Images of one dye each, taken with the same channels. Tick those to use.",
        )
        self.file = form.add(
            "File",
            dialogs.spectra_field(),
            "A table or an ENVI library. If it and the image have wavelengths, it is resampled.",
        )
        self.regions = form.add(
            "Regions",
            LayerChoice(self.viewer, ("Labels", "Shapes"), "Choose a layer"),
            "A layer with one label, or one shape, over a pure patch of each material.",
        )
        self.names = form.add(
            "Names", widgets.LineEdit(), "A name for each spectrum, with commas between."
        )
        self.names.native.setPlaceholderText("automatic")
        self.strength = form.add("Strength", strength.Strength(), strength.TIP)
        self.sum_to_one = form.add(
            "",
            widgets.CheckBox(text="Abundances sum to one"),
            "For shares of a pixel, as of land cover, with spectra in the image's units.",
        )
        self.plot = form.add(
            None,
            Plot(self.viewer, 185, "Press Show spectra to check them."),
            "The spectra. The more alike two are, the noisier their abundances.",
        )
        form.fold("Check and save", self.checker)
        self.instrument.fold_into(form)
        self.controls.refresh()
        self.pin(
            self.action("Show spectra", "Plot the spectra, without unmixing.", self.show_spectra)
        )
        self.run_button = self.pin(self.action("Unmix", "Add a layer for each spectrum.", self.run))
        self.origin.changed.connect(self._show_rows)
        self.image.changed.connect(self.controls.refresh)
        self.instrument.changed.connect(self.controls.refresh)
        self.image.picked.connect(self._clear_plot)
        self.keep_with_image(
            [
                ("Spectra from", self.origin), ("File", self.file), ("Regions", self.regions),
                ("Names", self.names), ("Strength", self.strength), ("", self.sum_to_one),
                ("", self.instrument),
            ]
        )  # fmt: skip
        self._show_rows()

    @reporting
    def show_spectra(self) -> None:
        run = self._make_run()
        work = partial(in_one_step, _FINDING, self._finder(run))
        self.start(work, partial(self._plot, run.source, self.names.value))

    @reporting
    def run(self) -> None:
        run = self._make_run()
        then = partial(self._unmix, run, self.names.value)
        self.start(partial(in_one_step, _FINDING, self._finder(run)), then)

    def _make_run(self) -> Run:
        source = self.image.source()
        settings = replace(
            source.model or Settings(),
            axes=source.axes,
            value_range=None,
            strength=self.strength.value,
            sum_to_one=self.sum_to_one.value,
            **self.instrument.values(),
        )
        return Run(source, settings, suffix="unmixed", references=self.instrument.chosen(source))

    def _unmix(self, run: Run, typed: str, found: Spectra) -> None:
        run.names = self._plot(run.source, typed, found)
        run.settings = replace(run.settings, spectra=found.values)
        self.launch(run)

    def _plot(self, source: Source, typed: str, found: Spectra) -> tuple[str, ...]:
        """Another image may have been picked since the names were `typed`."""
        names = tuple(filter(None, map(str.strip, typed.split(",")))) or found.names
        if len(names) != len(found.values):
            raise ValueError(
                f"There are {len(names)} names for {len(found.values)} spectra. Give one for each, "
                "or none."
            )
        x, label = band_axis(source.about, source.channels)
        lines = [(name, x, y) for name, y in zip(names, found.values, strict=True)]
        if source.ids == self.image.source_ids:
            self.plot.plot(lines, label, "", spectrum_colors(found.values, source.about))
        self.status.setText(f"{len(names)} spectra of {source.channels} channels.")
        return names

    def _finder(self, run: Run) -> Callable[[], Spectra]:
        """A function for the worker, which no longer needs the controls."""
        source = run.source
        if source.channels < 2:
            raise ValueError(f"{source.name} has one channel. Name its channel axis C under Axes.")
        origin, about = self.origin.value, source.about
        if origin == "file" and (path := dialogs.chosen_file(self.file)):
            fit: dict[str, Any] = {"wavelengths": about.wavelengths, "channels": source.channels}
            return partial(read_spectra, path, wavelength_unit=about.wavelength_unit, **fit)
        if origin == "controls" and self.controls.value:
            if any(reference.kind == "white" for reference in run.references):
                raise ValueError(
                    "Controls are in counts, and a white reference gives reflectance. Choose it "
                    "as Flat, or take the spectra from regions or a file."
                )
            return partial(spectra.from_controls, list(map(self._control, self.controls.value)))
        if origin == "regions" and self.regions.value is not None:
            labels = regions(self.regions.value, self.image.layers[0], source)
            return lambda: spectra.from_regions(run.stated_source(run.corrections()), labels())
        if origin == "simulation" and (model := source.model) and model.spectra is not None:
            return partial(Spectra, model.spectra, source.record["materials"])
        raise ValueError(_LACKING[origin].format(channels=source.channels))

    def _control(self, layers: Layers) -> Source:
        axes, guessed = propose_axes(layers)
        mine = self.image.axes.value
        return take(layers, mine if guessed and len(mine) == len(axes) else axes)

    def _is_control(self, layers: Layers) -> bool:
        if layers == self.image.layers or role_of(layers[0]):
            return False
        try:
            alike = self._control(layers).channels == self.image.source().channels > 1
        except ValueError:
            return False
        return alike and self.image.spared().isdisjoint(layers)

    def _is_another_stack(self, layers: Layers) -> bool:
        """An image with the same channels is opened as a control, and any other as a stack."""
        record = record_of(layers[0])
        if "channels" not in record and len(layers) > 1:
            return False  # More of its channels may be on their way.
        try:
            channels = record.get("channels") or self._control(layers).channels
            return channels not in (1, self.image.source().channels)
        except ValueError:
            return False

    def _clear_plot(self) -> None:
        self.plot.plot([], "", "")

    def begin(self) -> None:
        if self.image.layers and "materials" in record_of(self.image.layers[0]):
            self.origin.value = "simulation"

    def _show_rows(self) -> None:
        for name in ("controls", "file", "regions"):
            self.form.show_row(getattr(self, name), self.origin.value == name)


_LACKING = {
    "file": "Choose the file that holds the spectra.",
    "controls": "Open an image of each dye alone, with the same {channels} channels, and tick it.",
    "regions": "Choose a Labels or Shapes layer that marks a pure patch of each material.",
    "simulation": "This image was not mixed by Simulate degradation. Take the spectra elsewhere.",
}
