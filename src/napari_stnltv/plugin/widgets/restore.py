"""The Restore widget."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QApplication

from napari_stnltv import units
from napari_stnltv.io.common.layout import spacing_by_axis
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs, strength
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.expert import ExpertForm
from napari_stnltv.plugin.controls.form import Form, side_by_side
from napari_stnltv.plugin.controls.missing import MissingForm
from napari_stnltv.plugin.controls.noise import NoiseRegion
from napari_stnltv.plugin.controls.psf_view import PsfView
from napari_stnltv.plugin.layers.catalog import file_axes, record_of, scene_of
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.widgets.findings import Findings
from napari_stnltv.plugin.widgets.live import LivePanel
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.widgets.previewer import Previewer
from napari_stnltv.plugin.work import psfs, saving
from napari_stnltv.plugin.work.folder import restore_folder
from napari_stnltv.plugin.work.learning import Lessons
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.script import script
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.optics import fitted_optics

_SIMULATED = ("noise", "value_range", "upscale", "shifts", "time", "sensing", "border")
# The settings that bear on what is found in an image.
_OF_THE_NOISE = ("axes", "noise", "nodata")


class RestoreWidget(LivePanel):
    def __init__(self, napari_viewer: Any) -> None:
        tip = "The image to restore. Layers that are the channels of one image are listed as one."
        super().__init__(napari_viewer, tip, removed="Show what was removed")
        form = self.form
        self._lessons = Lessons()
        self._simulation: str | None = None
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
        self._add_repeating(form.fold("Check, save and repeat", self.checker))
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
        self.image.picked.connect(self._take_simulation)
        self.findings.mark_button.clicked.connect(self._mark_empty_area)
        self.neighbours.changed.connect(self._on_neighbours)
        self.preview.toggled.connect(self._on_preview)
        self.checker.looked_away.connect(self.preview.switch_off)
        self.form.show_row(self.preview.region, False)
        self._take_simulation()
        self._show_rows()
        self.findings.outdate()

    def _add_defects(self, form: Form) -> Form:
        self.noise = form.add(None, NoiseRegion(self.viewer, self.image))
        self.missing = form.add(None, MissingForm(self.viewer))
        return form

    def _add_repeating(self, form: Form) -> None:
        tip = "The JSON file that stnltv restore --settings reads."
        save = self.action("Save settings", tip, self.save_settings)
        form.add(None, side_by_side(save, self.action("Load settings", tip, self.load_settings)))
        tip = "Restore every image in a folder with these settings, into another folder."
        folder = self.action("Restore a folder", tip, self.restore_folder)
        tip = "Put a Python script on the clipboard that gives the same result as Run."
        form.add(None, side_by_side(folder, self.action("Copy as a script", tip, self.copy_script)))

    def settings(self) -> Settings:
        """It reads the references, and measures the beads and the noise region."""
        return self._make_run().resolved()

    def apply(self, settings: Settings, file: Path | None = None) -> None:
        """Set every control. `file` is where the settings came from."""
        if settings.spectra is not None:
            raise ValueError("These settings are for unmixing. Use them with stnltv unmix.")
        if settings.spacing is not None and settings.unit is not None:
            spacing = (units.convert(step, settings.unit, "µm") for step in settings.spacing)
            settings = replace(settings, spacing=tuple(spacing))
        self.strength.value = settings.strength
        self.blur.give(settings, "From the settings")
        self.missing.nodata.numbers = settings.nodata
        self.noise.layer.value = None
        self.instrument.put(settings, file)
        self.expert.put(settings)
        layers, axes = self.image.layers, self.image.axes.value.strip().upper()
        # Settings name the axes in their file's order, which need not be the layer's.
        stored = file_axes(layers[0], axes) if len(layers) == 1 else None
        if settings.axes and stored and len(settings.axes) == len(stored):
            self.image.axes.value = axes.translate(str.maketrans(stored, settings.axes))

    @reporting
    def run(self) -> None:
        self.launch(self._make_run(), self.image.layers)

    @reporting
    def show_psf(self) -> None:
        self._do("Preparing the PSF", self._display_psf, psfs.pictures, self._make_run())

    @reporting
    def save_settings(self) -> None:
        run = self._portable_run()
        if path := dialogs.file_to_save(self, "Save settings", "settings.json"):
            self.save("Saving", _save_settings, run, path, self._left_out())

    @reporting
    def load_settings(self) -> None:
        if path := dialogs.file_to_open(self, "Load settings", "Settings (*.json);;All files (*)"):
            self.apply(Settings.load(path), path.absolute())
            self.status.setText(f"Loaded {path.name}.")

    @reporting
    def copy_script(self) -> None:
        self._do("Writing the script", self._copy, script, self._make_run(), self.image.layers)

    @reporting
    def restore_folder(self) -> None:
        run = self._portable_run()
        start = str(Path(run.source.record.get("file") or "").parent)
        source = dialogs.folder_to_use(self, "The folder of images to restore", start)
        target = source and dialogs.folder_to_use(self, "The folder for the results", str(source))
        if source and target:
            work = partial(_restore_folder, run, source, target, self.checker.keeper.kind.value)
            left_out = self._left_out()
            self.start(work, lambda summary: self.status.setText(summary + left_out))

    def deliver(self, run: Run, output: Output) -> None:
        if "settings" in output.record and self._inputs == self.image.layers:
            notes = self.warning.text().splitlines()
            used = Settings.from_dict(output.record["settings"])
            self.findings.state(run, used, notes)
            if fitted_optics(used) is not None:
                self.blur.offer_fit(used)
                self._show_rows()  # A PSF that is on show is no longer the one in use.
            self.warning.setText("")
        super().deliver(run, output)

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
        settings = Settings(source.axes, **(plain | self.expert.values() | blur))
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

    def _portable_run(self) -> Run:
        """A run with settings for files, which bring their own axes and spacing."""
        run, layer = self._make_run(), self.image.layers[0]
        settings, about, stated = run.settings, run.source.about, scene_of(layer)
        by_hand = stated is None or spacing_by_axis(stated) != spacing_by_axis(about)
        if settings.spacing is None and about.spacing is not None and by_hand:
            needs_unit = self.blur.kind.value in ("optics", "beads", "layer")
            if needs_unit or len(set(about.spacing)) > 1:
                unit = about.unit if needs_unit else None
                settings = replace(settings, spacing=about.spacing, unit=unit)
        axes = file_axes(layer, run.source.layer_axes) if len(self.image.layers) == 1 else None
        return replace(run, settings=replace(settings, axes=axes))

    def _left_out(self) -> str:
        return " Painted defects were left out." * (self.missing.defects.value is not None)

    def _copy(self, text: str) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(text)
        self.status.setText("The script is on the clipboard.")

    def _display_psf(self, row: Any) -> None:
        self.psf_view.display(row)
        self.form.show_row(self.psf_view, True)
        self.form.show_row(self.psf_button, False)
        self.status.clear()

    def _mark_empty_area(self) -> None:
        self._defects.folder.expand(animate=False)
        self.noise.draw()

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

    def _take_simulation(self) -> None:
        """Show a simulated image's model in the controls, and take it away with the image."""
        record = record_of(self.image.layers[0]) if self.image.layers else {}
        simulation = record["image"] if "model" in record else None
        if simulation != self._simulation:
            self._simulation = simulation
            model = Settings.from_dict(record.get("model", {}))
            self.blur.give(model, "As simulated")
            self.blur.take_voxel(model)
            self.expert.put(model, only=_SIMULATED)


def _save_settings(run: Run, path: Path, left_out: str) -> str:
    saving.spare(run.files(), path)
    run.resolved().save(path)
    return f"Saved {path.name}.{left_out}"


def _restore_folder(run: Run, source: Path, target: Path, kind: str) -> Steps[str]:
    yield Progress("Starting on the folder", 0.0)
    settings, original = run.resolved(), run.source.arrays[0].dtype
    dtype = saving.stored_type(kind, run.source.scene(), original, settings.white is not None)
    dtype = kind if kind == "same" else dtype  # Each file's own, which may not be this image's.
    references = [file for reference in run.references for file in reference.files()]
    return (yield from restore_folder(source, target, settings, dtype, references))
