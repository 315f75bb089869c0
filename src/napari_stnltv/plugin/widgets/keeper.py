"""The buttons that save a result and its report."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_stnltv.io.packing import in_words
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.form import Form, choice, side_by_side
from napari_stnltv.plugin.layers.beside import files_of
from napari_stnltv.plugin.layers.catalog import propose_axes
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.layers.scenes import scene_to_save
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work import saving
from napari_stnltv.plugin.work.clipping import Clipping
from napari_stnltv.plugin.work.task import in_one_step
from napari_stnltv.scene import Scene

_TYPES = {"Floating point": "float", "16-bit": "16", "As the input": "same"}
_FORMATS = {
    ".ome.tif": "OME-TIFF", ".tif": "GeoTIFF or TIFF", ".zarr": "OME-Zarr", ".hdr": "ENVI",
    ".npy": "NumPy", ".png": "PNG",
}  # fmt: skip
_MAY_CLIP = (
    "Deblurring makes bright spots brighter, often beyond what whole numbers hold. They would be "
    "clipped, and the table would name those files.\n\nFloating point keeps every value."
)


class Keeper(Form):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel, self.fail = panel, panel.fail
        self._held: Result | None = None
        tip = "The type of the saved samples. You are asked before whole numbers clip over 1 %."
        self.kind = self.add("Save as", choice(_TYPES), tip)
        tip = "Save all channels of the result in one file, with its metadata and settings."
        save = panel.action("Save result", tip, self.save)
        tip = "Save a page with before, after, the noise, the PSF and a methods paragraph."
        self._report = panel.action("Save report", tip, self.report)
        self._buttons = self.add(None, side_by_side(save, self._report))

    def hold(self, result: Result | None) -> None:
        self._held = result
        self.show_row(self._buttons, result is not None)

    def kind_for_folder(self, deblurs: bool, original: np.dtype) -> str | None:
        """None if the user backs out. A folder's run cannot stop to ask about each file."""
        kind = self.kind.value
        if not deblurs or kind == "float" or (kind == "same" and original.kind == "f"):
            return kind
        answers = {"float": "Floating point", kind: f"{self.kind.current_choice}, and clip"}
        return dialogs.decision(self, "The results may not fit", _MAY_CLIP, answers)

    @reporting
    def save(self) -> None:
        result, scene = self._result()
        proposal = _beside(scene, result.name) + saving.suffix_for(scene)
        if path := dialogs.file_to_save(self, "Save the result", proposal, _FORMATS):
            arguments = (path, scene, self.kind.value, result.input_type)
            work = partial(in_one_step, "Checking the range", saving.foresee, *arguments)
            self._panel.start(work, partial(self._write, *arguments))

    @reporting
    def report(self) -> None:
        result, scene = self._result()
        if not result.finished:
            raise ValueError("An unfinished estimate has no report. Press Run, and let it finish.")
        before = result.before()
        proposal = _beside(scene, f"{before.name} report") + ".html"
        kinds = {".html": "HTML", ".pdf": "PDF"}
        if path := dialogs.file_to_save(self, "Save the report", proposal, kinds):
            self._panel.save("Writing the report", _report, path, before, scene)

    def _result(self) -> tuple[Result, Scene]:
        """Its files are those that nothing may replace."""
        if (result := self._held) is None:
            raise ValueError("There is no result yet.")
        scene = scene_to_save(result.layers, propose_axes(result.layers)[0])
        inputs = sorted(str(file) for layer in result.inputs for file in files_of(layer))
        files = (*scene.extra.get("files", ()), *inputs)
        return result, replace(scene, extra={**scene.extra, "files": files})

    def _write(
        self, path: Path, scene: Scene, kind: str, original: np.dtype, found: Clipping | None
    ) -> None:
        answer = self._ask(found) if found is not None and found.notable else "clip"
        if answer is None:
            self._panel.status.setText("Nothing was saved.")
            return
        kind = "float" if answer == "float" else kind
        scaled = found if answer == "scale" else None
        self._panel.save("Saving", saving.save, path, scene, kind, original, scaled)

    def _ask(self, found: Clipping) -> str | None:
        self._panel.status.clear()
        answers = {"float": "Floating point"} if found.holds_floats else {}
        answers |= {"scale": "Scale to fit", "clip": "Clip"}
        lines = [
            found.words(),
            *["Floating point keeps every value."] * found.holds_floats,
            "Scale to fit records its factor in the file, and this plugin undoes it. Other "
            f"programs may show the stored numbers. {in_words(*found.packing)}",
        ]
        return dialogs.decision(self, "The result does not fit", "\n\n".join(lines), answers)


def _beside(result: Scene, name: str) -> str:
    file = next(iter(result.extra["files"]), "")
    return str(Path(file).parent / re.sub(r'[\\/:*?"<>|…]', "", name).strip())


def _report(path: Path, before: Source, result: Scene) -> str:
    from napari_stnltv.presentation.report import report

    saving.spare(map(Path, result.extra["files"]), path)
    report(path, before.scene(), result, title=before.name, overwrite=True)
    return f"Saved {path.name}."
