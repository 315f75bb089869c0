"""The button that lays a map of the noise over the image."""

from functools import partial

from qtpy.QtWidgets import QPushButton

from napari_stnltv.plugin.controls.form import explain, one_shot
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.widgets.findings import Findings
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.noise_map import noise_map
from napari_stnltv.plugin.work.preview import in_view
from napari_stnltv.plugin.work.task import Task, in_one_step

_MEANING = (
    "The noise in this plane, as its standard deviation: brighter is noisier. With several "
    "layers, hide the top one to see the next."
)


class NoiseMap(QPushButton):
    """It is down for as long as the map is shown, or on its way."""

    def __init__(self, panel: Panel, image: ImagePicker, findings: Findings) -> None:
        super().__init__("Show the noise map")
        explain(self, "How strong the noise is at each pixel of the plane in view.")
        self.setCheckable(True)
        self._panel, self._image, self._findings, self.fail = panel, image, findings, panel.fail
        self._layers = Passing(panel.viewer)
        self._task: Task | None = None
        # No layer may be removed while napari goes through its list.
        self._tidying = one_shot(self, self._put_away)
        self.toggled.connect(lambda: self._on_toggled())

    def switch_off(self) -> None:
        self.setChecked(False)

    def shut(self) -> None:
        self.switch_off()
        self._put_away()

    def ended(self, task: Task) -> None:
        """Any task of the panel has, and that may be this map's, without its value."""
        if task is self._task:
            self._task = None
            if not self._panel.delivering:
                self.switch_off()

    @reporting
    def _on_toggled(self) -> None:
        panel, used = self._panel, self._findings.used
        if not self.isChecked():
            if self._task is not None:
                panel.stop()
                panel.status.clear()
            elif panel.status.text() == _MEANING:
                panel.status.clear()
            self._tidying.start(0)
        elif used is None or panel.exclusive:
            self.switch_off()
        else:
            self._put_away()
            source, index = self._image.source(), in_view(panel.viewer, self._image.layers[0])
            place = dict(zip(source.layer_axes, index, strict=False))
            work = partial(in_one_step, "Mapping the noise", noise_map, source, used, place)
            panel.start(work, self._show, exclusive=False, ready=self._layers.update)
            self._task = panel.task

    def _put_away(self) -> None:
        self._tidying.stop()
        if not self._panel.viewer_closed():
            self._layers.clear()

    def _show(self, output: Output) -> None:
        self._panel.status.setText(_MEANING)
        if self._layers.intact:  # napari gives the value under the pointer for the selected one.
            self._panel.viewer.layers.selection = self._layers.layers[-1:]
