"""The strength slider."""

import math

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QDoubleSpinBox, QHBoxLayout, QWidget
from superqt import QDoubleSlider

TIP = "1 is the strength chosen from the data. More removes more noise, and more fine detail."


class Strength(QWidget):
    """A logarithmic slider from 1/4 to 4, and a box that goes beyond."""

    moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.slider = QDoubleSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(-2, 2)
        self.slider.setSingleStep(0.1)
        self.slider.setPageStep(0.5)
        self.box = QDoubleSpinBox()
        self.box.setRange(0.01, 100)
        self.box.setSingleStep(0.1)
        self.box.setKeyboardTracking(False)
        self.box.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
        self.box.setStyleSheet("min-width: 36px; max-width: 36px; padding: 1px 4px")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.slider, 1)
        layout.addWidget(self.box)
        self.value = 1.0
        self.slider.valueChanged.connect(self._on_slider)
        self.box.valueChanged.connect(self._set)

    @property
    def value(self) -> float:
        return self._value

    @value.setter
    def value(self, strength: float) -> None:
        self._set(strength)

    choice = value

    def _set(self, strength: float) -> None:
        # Kept apart from the controls, which would round a value from a settings file.
        self._value = strength
        for control, shown in ((self.slider, math.log2(strength)), (self.box, strength)):
            control.blockSignals(True)
            control.setValue(shown)
            control.blockSignals(False)
        self.moved.emit()

    def _on_slider(self, position: float) -> None:
        self._set(round(2**position, 2))
