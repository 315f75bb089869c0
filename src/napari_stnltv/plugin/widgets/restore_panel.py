"""The controls of Restore, and the runs that they describe."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui import widgets

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import strength
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.expert import ExpertForm
from napari_stnltv.plugin.controls.form import Form
from napari_stnltv.plugin.controls.missing import MissingForm
from napari_stnltv.plugin.controls.noise import NoiseRegion
from napari_stnltv.plugin.controls.psf_view import PsfView
from napari_stnltv.plugin.layers.catalog import record_of
from napari_stnltv.plugin.layers.metadata import spatial
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.widgets.findings import Findings
from napari_stnltv.plugin.widgets.live import LivePanel
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.widgets.previewer import Previewer
from napari_stnltv.plugin.work import psfs
from napari_stnltv.plugin.work.learning import Lessons
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.optics import fitted_optics

_SIMULATED = ("noise", "value_range", "upscale", "shifts", "time", "sensing", "border")
# The settings that bear on what is found in an image.
_OF_THE_NOISE = ("axes", "noise", "nodata")


class RestorePanel(LivePanel):
    def __init__(self, napari_viewer: Any) -> None:
        tip = "The image to restore. Layers that are the channels of one image are listed as one."
        super().__init__(napari_viewer, tip, removed="Show what was removed")
        form = self.form
        self._lessons = Lessons()
        self.image.moves_to = bool
        self.findings = form.add(None, Findings(self._plain_run))
        self.neighbours = form.add(
            None,
            widgets.CheckBox(text="Use neighbouring frames"),
            "Restore each time point with the help of those around it. It removes more noise, "
            "and takes longer.",
        )
        self.blur = form.add(None, BlurForm(self.viewer, self.image, fits=True))
        self.psf_button = form.add(
            "", self.action("Show the PSF", "Show the blur as Run would use it.", self.show_psf)
        )
        self.psf_view = form.add(None, PsfView())
        self.strength = form.add("Strength", strength.Strength(), strength.TIP)
        self.preview = self.pin(Previewer(self, self.image, self.strength, self._make_run))
        self.run_button = self.pin(self.action("Run", "Restore the whole image.", self.run))
        form.add(
            "Preview of",
            self.preview.region,
            "What is in view, or the last rectangle drawn in a Shapes layer.",
        )
        form.fold("Check, save and repeat", self.checker)
        self.show_removed = self.checker.show_removed
        self.instrument.fold_into(form)
        defects = self._defects = self._add_defects(form.fold("Noise and missing data", Form()))
        self.expert = form.fold("Advanced", ExpertForm())

        self.image.changed.connect(self._on_image)
        for part in (self.image, self.blur, self.instrument, defects, self.expert):
            part.changed.connect(self.preview.outdate)
            part.changed.connect(self._show_rows)
        for part in (self.image, self.instrument, defects, self.expert):
            part.changed.connect(self.findings.outdate)
        self.findings.mark_button.clicked.connect(self._mark_empty_area)
        self.findings.warned.connect(self._say_it_once)
        self.neighbours.changed.connect(self._on_neighbours)
        self.preview.toggled.connect(self._on_preview)
        self.checker.looked_away.connect(self.preview.switch_off)
        self.form.show_row(self.preview.region, False)
        self.blur.sampling.committed.connect(self._on_voxel)
        self.expert.controls["spacing"].native.editingFinished.connect(self._on_spacing)
        self.keep_with_image(
            [
                ("", self.blur), ("Strength", self.strength), ("Preview of", self.preview.region),
                ("", self.instrument), ("", defects), ("", self.expert),
            ]
        )  # fmt: skip
        self._show_rows()
        self.findings.outdate()

    def _add_defects(self, form: Form) -> Form:
        self.noise = form.add(None, NoiseRegion(self.viewer, self.image))
        self.missing = form.add(None, MissingForm(self.viewer))
        return form

    @reporting
    def run(self) -> None:
        self._size_layers()
        self.launch(self._make_run())

    @reporting
    def show_psf(self) -> None:
        self._do("Preparing the PSF", self._display_psf, psfs.pictures, self._make_run())

    def begin(self) -> None:
        """A simulated image brings its model."""
        if self.image.layers and "model" in (record := record_of(self.image.layers[0])):
            model = Settings.from_dict(record["model"])
            self.blur.give(model, "As simulated")
            self.expert.put(model, only=_SIMULATED)

    def showing(self, result: Result) -> None:
        used = result.making.settings
        if fitted_optics(used) is not None and not self.blur.microscope.aberration.keep.value:
            self.blur.offer_fit(used)
            self._show_rows()  # A PSF that is on show is no longer the one in use.

    def deliver(self, run: Run, output: Output) -> None:
        super().deliver(run, output)
        result = self.checker.result
        if "settings" in output.record and result and run.source.ids == self.image.source_ids:
            self.findings.state(run, result.making.settings, [*result.making.notes])

    def started(self, exclusive: bool) -> None:
        super().started(exclusive)
        if exclusive:
            self.preview.setChecked(False)
            self.preview.setEnabled(False)

    def noted(self, notes: list[str]) -> None:
        """A preview repeats the warnings that stand under the image."""
        standing = self.findings.notes if self.preview.isChecked() else []
        super().noted([note for note in notes if note not in standing])

    def cancel(self) -> None:
        self.preview.setChecked(False)
        super().cancel()

    def fail(self, error: Exception) -> None:
        self.preview.setChecked(False)
        super().fail(error)

    def shut(self) -> None:
        self.preview.setChecked(False)
        self.findings.stop()
        super().shut()

    def ended(self, task: Task) -> None:
        super().ended(task)
        self.preview.setEnabled(True)

    def _do(self, stage: str, then: Any, function: Any, *arguments: Any) -> None:
        self.start(partial(in_one_step, stage, function, *arguments), then)

    def _make_run(self, blurred: bool = True) -> Run:
        source = self.image.source()
        blur = self.blur.values(source) if blurred else {}
        plain = {"nodata": self.missing.nodata_value(), **self.instrument.values()}
        settings = Settings(source.axes, **(plain | blur | self.expert.values()))
        run = Run(
            source,
            replace(settings, strength=self.strength.value),
            self.missing.mask_maker(self.image.layers[0], source),
            empty=self.noise.region_maker(source),
            lessons=self._lessons,
            references=self.instrument.chosen(source),
        )
        return replace(run, psf=self.blur.measurer(source)) if blurred else run

    def _plain_run(self) -> Run | None:
        """The run that only removes noise, which tells the most for the least work."""
        run = self._make_run(blurred=False)
        settings = run.settings
        if settings.sensing is not None:
            return None
        if settings.method != "auto" or settings.upscale > 1 or settings.time == "fuse":
            kept = {name: getattr(settings, name) for name in _OF_THE_NOISE}
            run.settings = Settings(**kept, **self.instrument.values())
        return run

    def _display_psf(self, row: Any) -> None:
        self.psf_view.display(row)
        self.form.show_row(self.psf_view, True)
        self.form.show_row(self.psf_button, False)
        self.status.clear()

    def _mark_empty_area(self) -> None:
        self._defects.folder.expand(animate=False)
        self.noise.draw()

    def _say_it_once(self) -> None:
        """What stands under the image need not stand at the bottom too."""
        notes = self.warning.text().splitlines()
        self.warning.setText("\n".join(x for x in notes if x not in self.findings.notes))

    def _on_image(self) -> None:
        self._lessons = Lessons()

    def _on_neighbours(self, wanted: bool) -> None:
        time = self.expert.controls["time"]
        if wanted != (time.value == "joint"):
            time.value = "joint" if wanted else None

    def _on_preview(self, previewing: bool) -> None:
        self.form.show_row(self.preview.region, previewing)
        if previewing:
            self.checker.show_input()

    def _show_rows(self) -> None:
        try:
            series = self.image.source().sizes.get("T", 1) > 1
        except ValueError:
            series = False
        self.neighbours.value = self.expert.controls["time"].value == "joint"
        self.form.show_row(self.neighbours, series)
        self.form.show_row(self.psf_button, self.blur.kind.value != "none")
        self.form.show_row(self.psf_view, False)

    def _on_voxel(self) -> None:
        """Of the two fields for the voxel size, the one that was typed last counts."""
        self.expert.controls["spacing"].numbers = None

    def _on_spacing(self) -> None:
        field = self.expert.controls["spacing"]
        if field.native.isModified() and self.image.valid:
            field.native.setModified(False)
            with suppress(ValueError):  # Run says what is wrong with it.
                if field.numbers is None:
                    self.blur.sampling.resize_image(None)
                self._size_layers()

    def _size_layers(self) -> None:
        """Give the layers the voxel size that was typed, under Blur or under Advanced."""
        self.blur.sampling.commit()
        source, given = self.image.source(), self.expert.controls["spacing"].numbers
        if given is None:
            return
        steps, letters = Settings(spacing=given).spacing or (), spatial(source.axes)
        if len(steps) == len(letters):
            unit = "µm" if self.blur.sized else source.about.unit
            self.blur.sampling.resize_image((dict(zip(letters, steps, strict=True)), unit))
