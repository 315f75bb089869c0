"""A row of buttons that stands for several folded sections."""

from functools import partial

from qtpy.QtWidgets import QHBoxLayout, QPushButton, QWidget

from napari_stnltv.plugin.controls.form import Fold, explain


class Shelf(QWidget):
    """A section takes room only while it is open, or its title tells of something in use."""

    def __init__(self) -> None:
        super().__init__()
        self._row = QHBoxLayout(self)
        self._row.setContentsMargins(0, 0, 0, 0)
        self._row.setSpacing(3)

    def hold(self, name: str, tip: str, fold: Fold, plain_title: str) -> None:
        button = QPushButton(name)
        button.setCheckable(True)
        explain(button, tip)
        self._row.addWidget(button)
        button.clicked.connect(fold.toggleButton().click)
        follow = partial(_follow, button, fold, plain_title)
        fold.toggled.connect(follow)
        fold.renamed.connect(follow)
        follow()


def _follow(button: QPushButton, fold: Fold, plain_title: str, *_: object) -> None:
    button.setChecked(fold.isExpanded())
    fold.setVisible(fold.isExpanded() or fold.text()[2:] != plain_title)
