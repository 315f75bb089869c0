"""A small picture of a PSF."""

from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_stnltv.plugin.controls.form import Form, note

if TYPE_CHECKING:
    from napari_stnltv.presentation.report.pictures import Row

_HEIGHT, _MOST_WIDTH = 100, 150


class PsfView(Form):
    def __init__(self) -> None:
        super().__init__()
        self.sections = [QLabel() for _ in range(4)]
        self.titles = [QLabel() for _ in self.sections]
        grid = QGridLayout(sheet := QWidget())
        grid.setContentsMargins(0, 0, 0, 0)
        for index, pair in enumerate(zip(self.titles, self.sections, strict=True)):
            for line, label in enumerate(pair, index // 2 * 2):
                grid.addWidget(label, line, index % 2, Qt.AlignmentFlag.AlignCenter)
        tip = "The PSF across its peak: along Y and X, and for a stack along Z and X."
        self.add(None, sheet, tip)
        self.caption = self.add(None, note())

    def display(self, row: "Row") -> None:
        for label in (*self.titles, *self.sections):
            label.hide()
        for title, label, picture in zip(self.titles, self.sections, row.pictures, strict=False):
            rows, columns, _ = picture.rgb.shape
            samples = np.rint(255 * picture.rgb).astype(np.uint8).tobytes()
            image = QImage(samples, columns, rows, 3 * columns, QImage.Format.Format_RGB888)
            zoom = min(_HEIGHT / (rows * picture.aspect), _MOST_WIDTH / columns)
            size = max(round(zoom * columns), 1), max(round(zoom * rows * picture.aspect), 1)
            label.setPixmap(QPixmap.fromImage(image.scaled(*size).copy()))
            title.setText(picture.title)
            title.show()
            label.show()
        self.caption.setText(row.caption)
