"""The table of scores, on the screen and as CSV."""

import csv
import math
from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_stnltv.disk.staging import write_whole
from napari_stnltv.plugin.controls.form import as_tooltip, note
from napari_stnltv.plugin.work.scores import WHOLE, Score

# For each figure: its short heading, its full one, and its decimals on the screen.
_COLUMNS = {
    "SNR": ("SNR", "SNR (dB)", 2),
    "M-SNR": ("M-SNR", "Mean SNR of the channels (dB)", 2),
    "PSNR": ("PSNR", "Peak SNR (dB)", 2),
    "SSIM": ("SSIM", "Structural similarity", 3),
    "Spectral angle": ("Angle", "Spectral angle (degrees)", 2),
    "Time": ("Time", "Time (s)", 1),
}
_LACKING = "It lacks samples that the reference has, so it is not ranked with the rest."
_ROW_HEIGHT = 20


class _Cell(QTableWidgetItem):
    """Sorts by `order` within its league. Lesser leagues stay below, whichever way it sorts."""

    def __init__(self, text: str, order: Any, score: Score) -> None:
        super().__init__(text)
        self.order, self.league = order, score.league
        tip = score.name
        if score.league < WHOLE:
            tip += f". {score.reason or _LACKING}"
            self.setForeground(QColor("#909090"))
        self.setToolTip(as_tooltip(tip))

    def __lt__(self, other: Any) -> bool:
        if self.league == other.league:
            return bool(self.order < other.order)
        order = self.tableWidget().horizontalHeader().sortIndicatorOrder()  # type: ignore[union-attr]
        return (self.league < other.league) == (order == Qt.SortOrder.DescendingOrder)


def _figure(value: float, decimals: int, score: Score) -> _Cell:
    known = not math.isnan(value)
    cell = _Cell(f"{value:.{decimals}f}" * known, value if known else -math.inf, score)
    cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
    return cell


class ScoreTable(QTableWidget):
    sorted = Signal()

    def __init__(self) -> None:
        super().__init__(0, 1 + len(_COLUMNS))
        self._scores: Sequence[Score] = ()
        for column, (short, full, _) in enumerate([("Image", "Name", 0), *_COLUMNS.values()]):
            heading = QTableWidgetItem(short)
            heading.setToolTip(f"{full}. Click to sort.")
            self.setHorizontalHeaderItem(column, heading)
        header, numbers = self.horizontalHeader(), self.verticalHeader()
        assert header is not None
        assert numbers is not None
        numbers.hide()
        numbers.setDefaultSectionSize(_ROW_HEIGHT)
        header.setStyleSheet("QHeaderView::section { padding: 2px 0; font-weight: normal }")
        header.setDefaultSectionSize(52)
        header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        header.sectionClicked.connect(self.sorted)
        header.setSortIndicator(1, Qt.SortOrder.DescendingOrder)
        self.setWordWrap(False)
        self.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setFixedHeight(126)

    def fill(self, scores: Sequence[Score]) -> None:
        self._scores = scores
        self.setSortingEnabled(False)
        self.clearSpans()
        self.setRowCount(0)
        self.setRowCount(len(scores))
        for row, score in enumerate(scores):
            name = _Cell(score.name, score.name, score)
            name.setData(Qt.ItemDataRole.UserRole, row)
            self.setItem(row, 0, name)
            for column, (figure, (_, _, decimals)) in enumerate(_COLUMNS.items(), 1):
                value = score.figures.get(figure, math.nan)
                self.setItem(row, column, _figure(value, decimals, score))
        self.setSortingEnabled(True)
        self._give_reasons()
        self.selectRow(0)

    def _give_reasons(self) -> None:
        """In place of the figures. Such rows stay last in any order, so their spans can too."""
        width = sum(map(self.columnWidth, range(1, self.columnCount())))
        for row, score in enumerate(self.scores()):
            if score.reason:
                label = note()
                label.setText(score.reason)
                label.setToolTip(as_tooltip(score.reason))
                self.setSpan(row, 1, 1, len(_COLUMNS))
                self.setCellWidget(row, 1, label)
                self.setRowHeight(row, max(label.heightForWidth(width) + 4, _ROW_HEIGHT))

    def scores(self) -> list[Score]:
        """In the order shown."""
        names = (self.item(row, 0) for row in range(self.rowCount()))
        return [self._scores[name.data(Qt.ItemDataRole.UserRole)] for name in names if name]

    def save(self, path: Path, warnings: Sequence[str] = ()) -> None:
        """`warnings` concern every row."""
        writer = csv.writer(text := StringIO())
        writer.writerow(["Image", *(full for _, full, _ in _COLUMNS.values()), "Note"])
        for score in self.scores():
            figures = (score.figures.get(name, math.nan) for name in _COLUMNS)
            cells = ("" if math.isnan(value) else f"{value:.6g}" for value in figures)
            said = " ".join([score.reason, *score.notes, *warnings]).strip()
            writer.writerow([_as_text(score.name), *cells, said and _as_text(said)])
        # With the byte-order mark, spreadsheets read the file as UTF-8.
        write_whole(path, text.getvalue().encode("utf-8-sig"))


def _as_text(name: str) -> str:
    """A spreadsheet takes "=A1" for a formula and "1-2" for a date, but not after an apostrophe."""
    return name if name[:1].isalpha() else f"'{name}"
