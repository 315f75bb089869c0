"""The control that keeps a preview in step with the view and the settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton

from napari_stnltv.plugin.controls.form import explain
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.strength import Strength
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers import view
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.widgets.panel import Panel
from napari_stnltv.plugin.work.preview import Preview, Window, window
from napari_stnltv.plugin.work.runs import Run

_LOOK_MILLISECONDS = 150


class Previewer(QPushButton):
    """While it is down, it looks regularly at what should be shown, and starts once that rests.

    Looking covers the camera, the sliders and the shapes alike, whose events come in bursts.
    """

    def __init__(
        self, panel: Panel, image: ImagePicker, strength: Strength, make_run: Callable[[], Run]
    ) -> None:
        super().__init__("Preview")
        explain(self, "Restore only what is in view, again whenever the view or a setting changes.")
        self.setCheckable(True)
        self._panel, self._image, self._strength, self._make_run = panel, image, strength, make_run
        self.region = LayerChoice(panel.viewer, ("Shapes",), "What is in view")
        self._layers = Passing(panel.viewer)
        self._preview: Preview | None = None
        self._copied: dict[tuple[int, str], Any] = {}
        self._seen: tuple[Window, float] | None = None
        self._started: tuple[Window, float] | None = None
        self._own_level = False
        self._timer = QTimer(self)
        self._timer.setInterval(_LOOK_MILLISECONDS)
        self._timer.timeout.connect(self._look)
        self.toggled.connect(self._on_toggled)

    def switch_off(self) -> None:
        self.setChecked(False)

    def outdate(self) -> None:
        """Anything but the strength has changed, so the choices must be made anew."""
        self._preview = self._seen = self._started = None

    def _on_toggled(self, down: bool) -> None:
        self._seen = self._started = None
        if down:
            self._timer.start()
            return
        self._timer.stop()
        if not self._panel.exclusive:
            self._panel.stop()
            self._panel.status.clear()
        if not self._panel.viewer_closed():
            self._layers.clear()

    def _look(self) -> None:
        panel = self._panel
        if panel.viewer_closed():
            self.setChecked(False)
            return
        try:
            self._follow()
        except ValueError as error:
            # A field may be half typed: say so here, without a notification for each key.
            panel.stop()
            self._started = None
            panel.status.setText(str(error))
        except Exception as error:
            panel.fail(error)

    def _follow(self) -> None:
        if self._preview is None:
            self._panel.stop()
            self._layers.clear()
            self._preview = Preview(self._make_run())
        self._copy_display()
        axes = self._preview.run.source.layer_axes
        spans = window(self._panel.viewer, self._image.layers[0], axes, self.region.value)
        before, self._seen = self._seen, (spans, self._strength.value)
        if self._seen == before and self._seen != self._started:
            self._started = self._seen
            work = partial(self._preview.steps, *self._seen)
            self._panel.start(work, self._show, exclusive=False, ready=self._lay)

    def _copy_display(self) -> None:
        """The preview covers the input, whose controls are the ones at hand."""
        names = ["contrast_limits"] * (not self._own_level) + ["gamma", "colormap"]
        for source, layer in zip(self._image.layers, self._layers.layers, strict=False):
            for name in names:
                # Only a change is copied, since a deblurred preview starts with wider limits.
                if self._copied.setdefault((id(layer), name), now := getattr(source, name)) != now:
                    self._copied[id(layer), name] = now
                    setattr(layer, name, now)

    def _lay(self, output: Output) -> bool:
        self._own_level = output.limits is not None
        if not self._layers.intact:
            self._layers.clear()
            self._copied.clear()
        return self._layers.update(output)

    def _show(self, output: Output) -> None:
        if (shapes := self.region.value) is not None:
            self._layers.lift_above(shapes)  # napari fills a new rectangle with white.
        self._copy_display()
        if self._own_level and "C" in output.layer_axes:
            view.follow_bands(self._panel.viewer)
        height, width = (output.data.shape[output.axes.index(letter)] for letter in "YX")
        self._panel.status.setText(f"Preview of {height} × {width} pixels. Run restores them all.")
