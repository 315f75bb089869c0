"""The slider of a wipe, which keeps the wipe in step with the view."""

from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QSlider

from napari_stnltv.plugin.controls.form import Form, button, one_shot, side_by_side
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers.view import camera_of, canvas_grid
from napari_stnltv.plugin.layers.wipe import Wipe

STEPS = 100
# By then napari has drawn a changed layout, and knows what is in view.
_DRAWN_MILLISECONDS = 150


class Wiper(Form):
    # The layout of the view has changed, so the wipe must be laid again.
    outdated = Signal()

    def __init__(self, viewer: Any, wipe: Wipe) -> None:
        super().__init__()
        self._grid_of_canvas = canvas_grid(viewer)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, STEPS)
        self.slider.setValue(STEPS)
        # The handle is the divide, with before on its left, so at the far left all is after. Each
        # end is named for what it shows. The value is the share of after.
        self.slider.setInvertedAppearance(True)
        self._ends = QLabel("All after"), QLabel("All before")
        flip = button("Flip", "Switch between before and after, in all channels.", self.flip)
        self.add(
            None,
            side_by_side(self._ends[0], self.slider, self._ends[1], flip),
            "Drag the divide between the input, on the left, and the result.",
        )
        self.slider.sliderReleased.connect(wipe.tidy)
        self._settling = one_shot(self, wipe.redraw)
        self._relaying = one_shot(self, self._tell)
        listener, dims = Listener(self), viewer.dims.events
        for emitter in (self._grid_of_canvas.events.enabled, dims.order, dims.ndisplay):
            listener.listen(emitter, self._on_layout)
        listener.listen(camera_of(viewer).events.zoom, wipe.follow_zoom)

    def flip(self) -> None:
        self.slider.setValue(0 if self.slider.value() == STEPS else STEPS)

    def laid(self) -> None:
        """Called whenever the layers have been set to the slider."""
        for label, other_end in zip(self._ends, (0, STEPS), strict=True):
            label.setEnabled(self.slider.value() != other_end)
        if self._grid_of_canvas.enabled:
            self._settling.start(_DRAWN_MILLISECONDS)

    def _on_layout(self) -> None:
        self._relaying.start(_DRAWN_MILLISECONDS)

    def _tell(self) -> None:
        if 0 < self.slider.value() < STEPS:
            self.outdated.emit()
