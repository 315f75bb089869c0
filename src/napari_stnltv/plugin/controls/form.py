"""Rows of labelled controls."""

import ast
import re
from collections.abc import Callable, Mapping
from html import escape
from typing import Any, TypeVar

from magicgui import widgets
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import (
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QWidget,
)
from superqt import QCollapsible

from napari_stnltv.presentation.bands import rounded

Control = TypeVar("Control")
_ANY_HEIGHT = (1 << 24) - 1


class Form(QWidget):
    """Takes magicgui widgets, and Qt widgets that may have a `changed` signal."""

    changed = Signal()
    folder: "Fold"

    def __init__(self) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setVerticalSpacing(3)
        self._grid.setColumnMinimumWidth(0, 90)
        self._grid.setColumnStretch(1, 1)
        self._rows: dict[int, list[QWidget]] = {}
        # Qt owns only the native half of a magicgui widget.
        self._controls: list[Any] = []
        # The label and control of all that `Choices` keeps with an image.
        self.rows: list[tuple[str, Any]] = []

    def add(self, label: str | None, control: Control, tip: str = "") -> Control:
        """Add a row. Without a label, the control takes its whole width."""
        native: Any = getattr(control, "native", control)
        row = self._grid.rowCount()
        parts = [native] if label is None else [QLabel(label), native]
        for column, part in enumerate(parts):
            self._grid.addWidget(part, row, column, 1, 3 - len(parts))
        return self._enrol(label or "", control, parts, tip)

    def add_beside(self, first: Any, label: str, control: Control, tip: str = "") -> Control:
        """Add a control to the right of the labelled row of `first`."""
        parts, native = self._rows[id(first)], getattr(control, "native", control)
        row = self._grid.getItemPosition(self._grid.indexOf(parts[-1]))[0]
        assert row is not None
        self._grid.removeWidget(parts[-1])
        added: list[Any] = [QLabel(label), native] if label else [native]
        parts[-1] = side_by_side(parts[-1], *added)
        self._grid.addWidget(parts[-1], row, 1)
        return self._enrol(label, control, added, tip)

    def begin(self) -> None:
        """Fill in what another image brings. The controls have their first values again."""

    def heading(self, text: str) -> None:
        self.add(None, QLabel(f"<b>{text}</b>"))

    def fold(self, title: str, form: Control) -> Control:
        """Add another form, folded away."""
        assert isinstance(form, Form)
        form.folder = self.add(None, Fold(title, form))
        self.rows.append((title, form))
        form.changed.connect(self._announce)
        return form

    def show_row(self, control: Any, shown: bool) -> None:
        for part in self._rows[id(control)]:
            part.setVisible(shown)

    def _enrol(self, label: str, control: Control, parts: list[QWidget], tip: str) -> Control:
        for part in parts if tip else ():
            explain(part, tip)
        if isinstance(parts[-1], QComboBox):
            narrow(parts[-1])
        if hasattr(control, "changed"):
            control.changed.connect(self._announce)
        self._rows[id(control)] = parts
        self._controls.append(control)
        self.rows.append((label, control))
        return control

    def _announce(self) -> None:
        self.changed.emit()


class Fold(QCollapsible):
    renamed = Signal()

    def __init__(self, title: str, form: Form) -> None:
        # superqt's arrows are black in any theme, while text follows it.
        super().__init__(f"▸ {title}", expandedIcon=QIcon(), collapsedIcon=QIcon())
        self.toggled.connect(self._on_toggled)
        self.setDuration(0)
        for layout in (self.layout(), self.content().layout()):
            assert layout is not None
            layout.setContentsMargins(0, 0, 0, 0)
        explain(self.toggleButton(), "Show or hide these controls.")
        self.addWidget(form)
        self.collapse(animate=False)
        self.content().hide()

    def rename(self, title: str) -> None:
        self.setText(self.text()[:2] + title)
        self.renamed.emit()

    def _on_toggled(self, unfolded: bool) -> None:
        self.setText(("▾" if unfolded else "▸") + self.text()[1:])
        # superqt holds the content to its height so far, which cuts off rows that appear later.
        self.content().setMaximumHeight(_ANY_HEIGHT * unfolded)
        self.content().setVisible(unfolded)  # Or a gap would stay for it.

    def eventFilter(self, a0: Any, a1: Any) -> bool:
        return False  # superqt's would limit the height again.


class Numbers(widgets.LineEdit):
    """A number of any size, or several with commas between; None when empty.

    Numbers that are put in are shown rounded, and keep all their digits until the text is edited.
    """

    def __init__(self, name: str, empty: str = "", value: Any = None) -> None:
        super().__init__(label=name)
        self.native.setPlaceholderText(empty)
        self.numbers = value

    @property
    def numbers(self) -> Any:
        try:
            text = self._exact if self.value == rounded(self._exact) else self.value
            parsed = ast.literal_eval(text.strip() or "None")
            if _numeric(parsed):
                return parsed
        except (ValueError, SyntaxError, TypeError):
            pass
        raise ValueError(
            f"{self.label}: cannot read {self.value!r}. Write numbers with a decimal point, and "
            "commas between them."
        )

    @numbers.setter
    def numbers(self, value: Any) -> None:
        text = "" if value is None else repr(value)
        text = text[1:-1] if isinstance(value, tuple) else text
        self._exact = re.sub(r"(?<=\d)\.0\b", "", text)
        self.value = rounded(self._exact)
        self.native.setCursorPosition(0)


def _numeric(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_numeric, value))
    return value is None or isinstance(value, int | float)


def choice(options: Mapping[str, Any]) -> widgets.ComboBox:
    return widgets.ComboBox(choices=list(options.items()))


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    control = QPushButton(text)
    explain(control, tip)
    control.clicked.connect(action)
    return control


def one_shot(parent: QWidget, action: Callable[[], object]) -> QTimer:
    """A timer that fires once for each start, and goes with its parent."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def side_by_side(*parts: QWidget) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        layout.addWidget(part)
    return row


def note() -> QLabel:
    """A label for text that may hold layer names and long paths."""
    _as_note(label := QLabel())
    return label


class Notice(QLabel):
    """A note that takes no room while it is empty. An `urgent` one stands out in either theme."""

    def __init__(self, urgent: bool = True) -> None:
        super().__init__()
        _as_note(self)
        if urgent:
            self.setStyleSheet("border-left: 3px solid #e8a22b; padding-left: 3px")
        self.hide()

    def setText(self, text: str | None) -> None:
        super().setText(text)
        self.setVisible(bool(text))


def _as_note(label: QLabel) -> None:
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setMinimumWidth(1)


def explain(widget: QWidget, tip: str) -> None:
    widget.setToolTip(as_tooltip(tip))


def as_tooltip(text: str) -> str:
    """Qt wraps only rich text, and takes any that looks like markup for it."""
    return f"<p>{escape(text, quote=False)}</p>"


def narrow(box: QComboBox) -> None:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
