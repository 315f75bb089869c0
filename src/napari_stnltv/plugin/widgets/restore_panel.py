"""The controls of Restore, and the runs that they describe."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui import widgets

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import instrument, part, strength
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.expert import METHOD_TIP, ExpertForm
from napari_stnltv.plugin.controls.form import Form, Notice
from napari_stnltv.plugin.controls.missing import MissingForm
from napari_stnltv.plugin.controls.noise import NoiseRegion
from napari_stnltv.plugin.controls.psf_view import PsfView
from napari_stnltv.plugin.controls.shelf import Shelf
from napari_stnltv.plugin.controls.spacing import Spacing
from napari_stnltv.plugin.controls.verdict import Verdict
from napari_stnltv.plugin.layers.catalog import record_of
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.widgets.findings import Findings
from napari_stnltv.plugin.widgets.live import LivePanel
from napari_stnltv.plugin.widgets.noise_map import NoiseMap
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.widgets.previewer import Previewer
from napari_stnltv.plugin.work import psfs
from napari_stnltv.plugin.work.forecast import forecast
from napari_stnltv.plugin.work.learning import Lessons
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.scores import METHODS
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.optics import fitted_optics

_PSF_TIP = "Show or hide the blur as Run would use it, a fitted one beside the stated one."
_ADVANCED = "Noise, missing data and more"
_NAMES = {method: name for name, method in METHODS.items()}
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
        self.noise_map = self.findings.details.add(None, NoiseMap(self, self.image, self.findings))
        self.expert = ExpertForm()
        self.method = form.add("Method", self.expert.controls["method"], METHOD_TIP)
        self.neighbours = form.add(
            None,
            widgets.CheckBox(text="Use neighbouring frames"),
            "Restore each time point with the help of those around it. It removes more noise, "
            "and takes longer.",
        )
        self.blur = form.add(None, BlurForm(self.viewer, self.image, fits=True))
        self.psf_button = self.action("PSF", _PSF_TIP, self.show_psf)
        self.blur.add_beside(self.blur.kind, "", self.psf_button)
        self.psf_view = form.add(None, PsfView())
        self.strength = form.add("Strength", strength.Strength(), strength.TIP)
        self.preview = self.pin(Previewer(self, self.image, self.strength, self._make_run))
        self.run_button = self.pin(self.action("Run", "Restore the image, or its part.", self.run))
        form.add(
            "Preview of",
            self.preview.region,
            "What is in view, or the last rectangle drawn in a Shapes layer.",
        )
        form.fold("Check and save", self.checker)
        self.show_removed = self.checker.show_removed
        self.shelf = form.add(None, Shelf())
        self.part = part.PartForm(self.viewer, self.image)
        self.part.fold_into(form)
        self.instrument.fold_into(form)
        self._advanced = form.fold(_ADVANCED, Form())
        defects = self._add_defects(self._advanced.add(None, Form()))
        self._advanced.add(None, self.expert)
        tip = "Restore only a drawn region, or some frames, planes or bands."
        self.shelf.hold("Part", tip, self.part.folder, part.TITLE)
        tip = "Dark, flat and white references, channel alignment, stripes and hot pixels."
        self.shelf.hold("Instrument", tip, self.instrument.folder, instrument.TITLE)
        tip = "Where to measure the noise, missing data, and every other setting."
        self.shelf.hold("Advanced", tip, self._advanced.folder, _ADVANCED)
        self.verdict, self.forecast = Verdict(), Notice()
        for notice in (self.verdict, self.forecast):
            self.column.insertWidget(self.column.indexOf(self.status), notice)

        self.image.changed.connect(self._on_image)
        for each in (self.image, self.blur, self.instrument, defects, self.expert):
            each.changed.connect(self.preview.outdate)
            each.changed.connect(self._show_rows)
        for each in (self.image, self.instrument, defects, self.expert):
            each.changed.connect(self.findings.outdate)
        self.checker.turned.connect(self._on_turned)
        self.image.picked.connect(self._on_turned)
        for signal in (self.findings.folded, self.checker.looked_away, self.preview.clicked):
            signal.connect(self.noise_map.switch_off)
        self.findings.mark_button.clicked.connect(self._mark_empty_area)
        self.findings.warned.connect(self._say_it_once)
        self.neighbours.changed.connect(self._on_neighbours)
        self.preview.toggled.connect(self._on_preview)
        self.checker.looked_away.connect(self.preview.switch_off)
        self.form.show_row(self.preview.region, False)
        self._spacing = Spacing(self.image, self.blur, self.expert.controls["spacing"])
        self.keep_with_image(
            [
                ("", self.blur), ("Strength", self.strength), ("Preview of", self.preview.region),
                ("", self.instrument), ("", defects), ("", self.expert),
                ("Method", self.method), ("", self.part),
            ]
        )  # fmt: skip
        self._on_turned()
        self.findings.outdate()

    def _add_defects(self, form: Form) -> Form:
        self.noise = form.add(None, NoiseRegion(self.viewer, self.image))
        self.missing = form.add(None, MissingForm(self.viewer))
        return form

    @reporting
    def run(self) -> None:
        self._spacing.commit()
        run = self._run_on_part()
        self.launch(run)
        blurred = self.blur.kind.value != "none"
        self.forecast.setText(forecast(run.source.sizes, run.settings, blurred))

    @reporting
    def show_psf(self) -> None:
        """That of the controls, or without a blur there, that of the result on show."""
        if not self.psf_view.isHidden():
            self.form.show_row(self.psf_view, False)
            return
        run, result = self._make_run(), self.checker.result
        used = result.making.settings if result and result.inputs else Settings()
        if result and self.blur.kind.value == "none":
            run = Run(result.before(), replace(used, dark=None, flat=None, white=None))
        display = partial(self._display_psf, self.image.source_ids)
        self._do("Preparing the PSF", display, psfs.pictures, run, used)

    def begin(self) -> None:
        """A simulated image brings its model."""
        if self.image.layers and "model" in (record := record_of(self.image.layers[0])):
            model = Settings.from_dict(record["model"])
            self.blur.give(model, "As simulated")
            self.expert.put(model, only=_SIMULATED)

    def showing(self, result: Result) -> None:
        used = result.making.settings
        self.blur.make_room()
        if fitted_optics(used) is not None and not self.blur.microscope.aberration.keep.value:
            self.blur.offer_fit(used)
            self._show_rows()  # A PSF that is on show is no longer the one in use.

    def verdict_on(self, result: Result) -> str:
        """That of the result on show has a place of its own."""
        return "" if result == self.checker.result else super().verdict_on(result)

    def deliver(self, run: Run, output: Output) -> None:
        super().deliver(run, output)
        result = self.checker.result
        of_the_image = run.source.ids == self.image.source_ids and not run.source.spans
        if "settings" in output.record and result and of_the_image:
            self.findings.state(run, result.making.settings, [*result.making.notes])
        self._on_turned()

    def started(self, exclusive: bool) -> None:
        super().started(exclusive)
        if exclusive:
            self.noise_map.switch_off()
            self.preview.setChecked(False)
            self.preview.setEnabled(False)

    def launch(self, run: Run) -> None:
        super().launch(run)
        self.verdict.hide()  # It would seem to be about the image that is taking shape.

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
        self.noise_map.shut()
        self.findings.stop()
        super().shut()

    def ended(self, task: Task) -> None:
        super().ended(task)
        self.preview.setEnabled(True)
        self.noise_map.ended(task)
        self.forecast.setText("")
        self.verdict.setText(self.verdict.text())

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
            _NAMES[settings.method],
            empty=self.noise.region_maker(source),
            lessons=self._lessons,
            references=self.instrument.chosen(source),
        )
        return replace(run, psf=self.blur.measurer(source)) if blurred else run

    def _run_on_part(self) -> Run:
        run = self._make_run()
        return run.on_part(self.part.spans(run.source))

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

    def _display_psf(self, image_ids: object, row: Any) -> None:
        if image_ids == self.image.source_ids:
            self.psf_view.display(row)
            self.form.show_row(self.psf_view, True)
        self.status.clear()

    def _mark_empty_area(self) -> None:
        self._advanced.folder.expand(animate=False)
        self.noise.draw()

    def _say_it_once(self) -> None:
        """What stands under the image or in the verdict need not stand at the bottom too."""
        notes, said = self.warning.text().splitlines(), [*self.findings.notes, self.verdict.caveat]
        self.warning.setText("\n".join(x for x in notes if x not in said))

    def _on_turned(self) -> None:
        self.verdict.tell(self.checker.result)
        self.findings.omit(self.verdict.caveat)
        self._say_it_once()
        self._show_rows()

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
        series = self.image.valid and self.image.source().sizes.get("T", 1) > 1
        self.neighbours.value = self.expert.controls["time"].value == "joint"
        self.form.show_row(self.neighbours, series)
        result = self.checker.result
        deblurred = bool(result and result.inputs and result.making.settings.psf is not None)
        self.blur.show_row(self.psf_button, deblurred or self.blur.kind.value != "none")
        self.form.show_row(self.psf_view, False)
