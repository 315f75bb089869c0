"""The buttons that save a result and its report."""

import re
from pathlib import Path

from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.form import Form, choice, side_by_side
from napari_stnltv.plugin.layers.catalog import Layers, name_of, propose_axes
from napari_stnltv.plugin.layers.scenes import scene_to_save
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work import saving
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.scene import Scene

_TYPES = {"Floating point": "float", "16-bit": "16", "As the input": "same"}
_FORMATS = {
    ".ome.tif": "OME-TIFF", ".tif": "GeoTIFF or TIFF", ".zarr": "OME-Zarr", ".hdr": "ENVI",
    ".npy": "NumPy", ".png": "PNG",
}  # fmt: skip


class Keeper(Form):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel, self.fail = panel, panel.fail
        self._run: Run | None = None
        self._layers: Layers = ()
        tip = "The type of the saved samples. Whole numbers are rounded and clipped, not rescaled."
        self.kind = self.add("Save as", choice(_TYPES), tip)
        tip = "Save all channels of the result in one file, with its metadata and settings."
        save = panel.action("Save result", tip, self.save)
        tip = "Save a page with before, after, the noise, the PSF and a methods paragraph."
        self._buttons = self.add(
            None, side_by_side(save, panel.action("Save report", tip, self.report))
        )

    def hold(self, run: Run | None, layers: Layers) -> None:
        self._run, self._layers = run, layers
        self.show_row(self._buttons, bool(layers))

    @reporting
    def save(self) -> None:
        run, scene = self._result()
        proposal = self._beside_input(run, name_of(self._layers)) + saving.suffix_for(scene)
        if path := dialogs.file_to_save(self, "Save the result", proposal, _FORMATS):
            arguments = (path, scene, self.kind.value, run.source.arrays[0].dtype)
            self._panel.save("Saving", saving.save, *arguments)

    @reporting
    def report(self) -> None:
        run, scene = self._result()
        if scene.settings is None:
            raise ValueError("An unfinished estimate has no report. Press Run, and let it finish.")
        proposal = self._beside_input(run, f"{run.source.name} report") + ".html"
        kinds = {".html": "HTML", ".pdf": "PDF"}
        if path := dialogs.file_to_save(self, "Save the report", proposal, kinds):
            self._panel.save("Writing the report", _report, path, run, scene)

    def _result(self) -> tuple[Run, Scene]:
        if self._run is None or not self._layers:
            raise ValueError("There is no result yet.")
        return self._run, scene_to_save(self._layers, propose_axes(self._layers)[0])

    def _beside_input(self, run: Run, name: str) -> str:
        file = run.source.record.get("file") or ""
        return str(Path(file).parent / re.sub(r'[\\/:*?"<>|…]', "", name).strip())


def _report(path: Path, run: Run, result: Scene) -> str:
    from napari_stnltv.presentation.report import report

    saving.spare(run.files(), path)
    report(path, run.source.scene(), result, title=run.source.name, overwrite=True)
    return f"Saved {path.name}."
