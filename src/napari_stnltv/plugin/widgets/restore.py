"""The Restore widget."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui import widgets
from qtpy.QtWidgets import QApplication

from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs, strength
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.expert import ExpertForm
from napari_stnltv.plugin.controls.form import Form, button, side_by_side
from napari_stnltv.plugin.controls.missing import MissingForm
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.layers.catalog import record_of
from napari_stnltv.plugin.layers.output import Output, display_range
from napari_stnltv.plugin.widgets.live import LivePanel
from napari_stnltv.plugin.widgets.panel import reporting
from napari_stnltv.plugin.widgets.previewer import Previewer
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.script import script
from napari_stnltv.plugin.work.task import Task

_SIMULATED = ("noise", "value_range", "upscale", "shifts", "time", "sensing")


class RestoreWidget(LivePanel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        form = self.form
        tip = "The image to restore. Layers that are the channels of one image are listed as one."
        self.image = form.add(None, ImagePicker(self.viewer, "Image", tip, follows="degraded"))
        self.blur = form.add(None, BlurForm(self.viewer, self.image))
        self.strength = form.add("Strength", strength.Strength(), strength.TIP)
        self.preview = self.pin(Previewer(self, self.image, self.strength, self._make_run))
        self.run_button = self.pin(self.action("Run", "Restore the whole image.", self.run))
        form.add(
            "Preview of",
            self.preview.region,
            "What is in view, or the last rectangle drawn in a Shapes layer.",
        )
        self.missing = form.fold("Missing data", MissingForm(self.viewer))
        self.expert = form.fold("Advanced", ExpertForm())
        self._add_keeping(form.fold("Check, save and repeat", Form()))

        self._simulation: str | None = None
        for part in (self.image, self.blur, self.missing, self.expert):
            part.changed.connect(self.preview.outdate)
        self.image.picked.connect(self._take_simulation)
        self.preview.toggled.connect(self._show_region)
        self._show_region(False)
        self._take_simulation()

    def _add_keeping(self, form: Form) -> None:
        self.show_removed = form.add(
            None,
            widgets.CheckBox(text="Add a layer of what was removed"),
            "The input less the result. It should look like noise: if it shows structure, lower "
            "the strength. With a blur, it also shows the edges that were sharpened.",
        )
        tip = "The JSON file that stnltv restore --settings reads."
        save = button("Save settings", tip, self.save_settings)
        form.add(None, side_by_side(save, button("Load settings", tip, self.load_settings)))
        tip = "Put a Python script on the clipboard that gives the same result as Run."
        form.add(None, button("Copy as a script", tip, self.copy_script))

    def settings(self) -> Settings:
        axes = self.image.source().axes
        return Settings(
            axes=axes,
            strength=self.strength.value,
            psf=self.blur.psf(axes),
            nodata=self.missing.nodata_value(),
            **self.expert.values(),
        )

    def apply(self, settings: Settings) -> None:
        """Set every control."""
        if settings.spectra is not None:
            raise ValueError("These settings are for unmixing. Use them with stnltv unmix.")
        self.strength.value = settings.strength
        self.blur.give(settings.psf, "From the settings")
        self.missing.nodata.numbers = settings.nodata
        self.expert.put(settings)
        if (
            settings.axes
            and self._in_file_order()
            and len(settings.axes) == len(self.image.axes.value)
        ):
            self.image.axes.value = settings.axes

    @reporting
    def run(self) -> None:
        self.preview.setChecked(False)
        run = self._make_run()
        self.launch(run, self.image.layers, partial(_restore, run, self.show_removed.value))
        self.preview.setEnabled(False)

    @reporting
    def save_settings(self) -> None:
        settings, spacing = self.settings(), self.image.source().about.spacing
        # The command line applies these to a file, whose axes may be in another order.
        settings = settings if self._in_file_order() else replace(settings, axes=None)
        if settings.spacing is None and len(set(spacing or ())) > 1:
            settings = replace(settings, spacing=spacing)
        if path := dialogs.file_to_save(self, "Save settings", "settings.json"):
            settings.save(path)
            left_out = " Painted defects are not in it." * (self.missing.defects.value is not None)
            self.status.setText(f"Saved {path.name}.{left_out}")

    @reporting
    def load_settings(self) -> None:
        if path := dialogs.file_to_open(self, "Load settings", "Settings (*.json);;All files (*)"):
            self.apply(Settings.load(path))
            self.status.setText(f"Loaded {path.name}.")

    @reporting
    def copy_script(self) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(script(self._make_run(), self.image.layers))
        self.status.setText("The script is on the clipboard.")

    def cancel(self) -> None:
        self.preview.setChecked(False)
        super().cancel()

    def fail(self, error: Exception) -> None:
        self.preview.setChecked(False)
        super().fail(error)

    def shut(self) -> None:
        self.preview.setChecked(False)
        super().shut()

    def ended(self, task: Task) -> None:
        super().ended(task)
        self.preview.setEnabled(True)

    def _make_run(self) -> Run:
        source = self.image.source()
        return Run(source, self.settings(), self.missing.mask_maker(self.image.layers[0], source))

    def _in_file_order(self) -> bool:
        return len(self.image.layers) == 1 and "image" not in record_of(self.image.layers[0])

    def _show_region(self, previewing: bool) -> None:
        self.form.show_row(self.preview.region, previewing)

    def _take_simulation(self) -> None:
        """Show a simulated image's model in the controls, and take it away with the image."""
        record = record_of(self.image.layers[0]) if self.image.layers else {}
        simulation = record["image"] if "model" in record else None
        if simulation != self._simulation:
            self._simulation = simulation
            model = Settings.from_dict(record.get("model", {}))
            self.blur.give(model.psf, "As simulated")
            self.expert.put(model, only=_SIMULATED)


def _restore(run: Run, with_removed: bool) -> Steps[list[Output]]:
    if with_removed and not run.prepare().local:
        raise ValueError(
            "What was removed can be shown only where the result has the input's grid. Untick it "
            "under Check, save and repeat."
        )
    result = yield from run.steps()
    if not with_removed:
        return [result]
    yield Progress("Finding what was removed", 1.0)
    removed = run.removed(result)
    reach = float(np.abs(display_range(removed.data)).max())
    return [replace(removed, look={"contrast_limits": (-reach, reach), "visible": False}), result]
