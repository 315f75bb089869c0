"""The Restore widget: its panel, and repeating a run by settings, a script or a folder."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication

from napari_stnltv import units
from napari_stnltv.io.common.layout import spacing_by_axis
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.form import Form, side_by_side
from napari_stnltv.plugin.layers.catalog import file_axes, propose_axes, scene_of
from napari_stnltv.plugin.widgets.batch import dock_batch
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.widgets.restore_panel import RestorePanel
from napari_stnltv.plugin.work import saving
from napari_stnltv.plugin.work.folder import restore_folder
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.script import script

_REPEAT = "Settings, folder and script"


class RestoreWidget(RestorePanel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        form = self.form.fold(_REPEAT, Form())
        tip = "Save or load the settings, restore a folder, or copy a script."
        self.shelf.hold("Repeat", tip, form.folder, _REPEAT)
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
        self._do("Writing the script", self._copy, script, self._run_on_part(), self.image.layers)

    @reporting
    def restore_folder(self) -> None:
        run = self._portable_run()
        start = str(Path(run.source.record.get("file") or "").parent)
        source = dialogs.folder_to_use(self, "The folder of images to restore", start)
        target = source and dialogs.folder_to_use(self, "The folder for the results", str(source))
        deblurs, original = self.blur.kind.value != "none", run.source.arrays[0].dtype
        if source and target and (kind := self.checker.keeper.kind_for_folder(deblurs, original)):
            batch = partial(
                restore_folder,
                typed_optics=self.blur.typed_optics() if self.blur.kind.value == "optics" else None,
                typed_voxel=run.settings.spacing is not None,
                guessed_axes=propose_axes(self.image.layers) == (run.source.layer_axes, True),
                watch=dock_batch(self.viewer).begin(),
            )
            work = partial(_restore_folder, partial(batch, source, target), run, kind)
            left_out = self._left_out()
            self.start(work, lambda summary: self.status.setText(summary + left_out))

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
        painted = " Painted defects were left out." * (self.missing.defects.value is not None)
        return painted + " The chosen part was left out." * self.part.chosen

    def _copy(self, text: str) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(text)
        self.status.setText("The script is on the clipboard.")


def _save_settings(run: Run, path: Path, left_out: str) -> str:
    saving.spare(run.files(), path)
    run.resolved().save(path)
    return f"Saved {path.name}.{left_out}"


def _restore_folder(batch: Callable[..., Steps[str]], run: Run, kind: str) -> Steps[str]:
    yield Progress("Starting on the folder", 0.0)
    settings, original = run.resolved(), run.source.arrays[0].dtype
    dtype = saving.stored_type(kind, run.source.scene(), original, settings.white is not None)
    dtype = kind if kind == "same" else dtype  # Each file's own, which may not be this image's.
    references = [file for reference in run.references for file in reference.files()]
    measured = run.psf()
    return (yield from batch(settings, dtype, references, psf_optics=measured and measured.optics))
