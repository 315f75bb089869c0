"""The table of a folder's batch, with the files that need a look first."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QBoxLayout,
    QHeaderView,
    QStyledItemDelegate,
    QTableWidget,
    QTableWidgetItem,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)

from napari_stnltv import io
from napari_stnltv.plugin.controls.form import note
from napari_stnltv.plugin.layers.catalog import images_of, record_of
from napari_stnltv.plugin.layers.scenes import LayerData
from napari_stnltv.plugin.messages import explanation, without_folders
from napari_stnltv.plugin.opening import open_image, turn_to
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.remedies import in_the_window
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.batch.news import Standing
from napari_stnltv.presentation.batch.rows import DOUBTFUL, FAILED, WAITING, Row, by_urgency

NAME = "Batch"
_POLL_MILLISECONDS = 200
_HEADINGS = ("Image", "Status", "Route", "Time", "Why")
# Behind white text, these read in the light theme and in the dark one.
_COLORS = {FAILED: "#b3261e", DOUBTFUL: "#9a5b00"}
# From this width in pixels, the details stand beside the table and all columns are shown.
_WIDE = 600
# Of the table and of the details. With more, the dock pushes a window beyond 768 pixels.
_LEAST_HEIGHT = 64


class _BothEnds(QStyledItemDelegate):
    """The names of a folder's images often differ only at their ends."""

    def initStyleOption(self, option: Any, index: Any) -> None:
        super().initStyleOption(option, index)
        option.textElideMode = Qt.TextElideMode.ElideMiddle


class BatchView(QWidget):
    """A panel can hold it, and `dock_batch` puts it under the canvas."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = getattr(viewer, "__wrapped__", viewer)
        self.rows: list[Row] = []
        self._standing = Standing()
        self._inbox = [self._standing]
        self._opening: Row | None = None
        # The images that were opened for a row, by the mark that their layers carry.
        self._opened: dict[Row, list[str]] = {}
        self.errand = Errand(self, self._add)

        self.heading = note()
        self.table = table = QTableWidget(0, len(_HEADINGS))
        table.setHorizontalHeaderLabels(_HEADINGS)
        header, numbers = table.horizontalHeader(), table.verticalHeader()
        assert header is not None
        assert numbers is not None
        numbers.hide()
        numbers.setDefaultSectionSize(20)
        header.setStyleSheet("QHeaderView::section { padding: 2px 6px; font-weight: normal }")
        for column in (0, _HEADINGS.index("Why")):
            header.setSectionResizeMode(column, QHeaderView.ResizeMode.Stretch)
        for column, width in enumerate((72, 100, 56), 1):
            header.resizeSection(column, width)
        table.setWordWrap(False)
        table.setItemDelegateForColumn(0, _BothEnds(table))
        table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        table.setMinimumHeight(_LEAST_HEIGHT)
        table.itemSelectionChanged.connect(self._explain)
        table.cellDoubleClicked.connect(lambda line, _: self.open(self.rows[line]))
        self.details = QTextBrowser()
        self.details.setMinimumHeight(_LEAST_HEIGHT)

        self._pair = QBoxLayout(QBoxLayout.Direction.TopToBottom)
        self._pair.addWidget(table, 2)
        self._pair.addWidget(self.details, 1)
        column_of_all = QVBoxLayout(self)
        column_of_all.setContentsMargins(4, 0, 4, 2)
        column_of_all.addWidget(self.heading)
        column_of_all.addLayout(self._pair, 1)

        self._timer = QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_POLL_MILLISECONDS)

    def begin(self) -> Callable[[Standing], None]:
        """Empty the table, and return a `watch` for `restore_folder`, for any thread to call."""
        # A list of its own, so that a cancelled batch cannot speak for the next.
        self._inbox = inbox = [Standing()]
        self.refresh()
        return partial(inbox.__setitem__, 0)

    def refresh(self) -> None:
        before, self._standing = self._standing, self._inbox[0]
        if self._standing.rows is not before.rows:
            self._fill()
        if self._standing.rows is not before.rows or self._standing.table != before.table:
            self._sum_up()

    def open(self, row: Row) -> None:
        """Show an image and its result, and hide the other images."""
        present = {record_of(image[0]).get("image") for image in images_of(self.viewer)}
        if row in self._opened and present.issuperset(self._opened[row]):
            self.errand.stop()
            self._show(row)
            return
        self._opening = row
        self.heading.setText(f"Opening {row.input}…")
        self.errand.start(partial(in_one_step, "Opening", _read, row, Path(self._standing.folder)))

    def sizeHint(self) -> QSize:
        return QSize(360, 200)

    def resizeEvent(self, event: Any) -> None:
        wide, directions = self.width() >= _WIDE, QBoxLayout.Direction
        self._pair.setDirection(directions.LeftToRight if wide else directions.TopToBottom)
        for heading in ("Route", "Why"):
            self.table.setColumnHidden(_HEADINGS.index(heading), not wide)
        super().resizeEvent(event)

    def _selected(self) -> Row | None:
        lines = [item.row() for item in self.table.selectedItems()]
        return self.rows[lines[0]] if lines else None

    def _fill(self) -> None:
        chosen, old = self._selected(), self.rows
        self.rows = by_urgency(self._standing.rows.values())
        self.table.blockSignals(True)
        self.table.setRowCount(len(self.rows))
        for line, row in enumerate(self.rows):
            if line >= len(old) or row is not old[line]:
                self._put(line, row)
        self.table.clearSelection()
        # The selection follows its image, and does not pull the view along.
        self.table.setAutoScroll(False)
        for line, row in enumerate(self.rows):
            if chosen is not None and row.result == chosen.result:
                self.table.selectRow(line)
        self.table.setAutoScroll(True)
        self.table.blockSignals(False)
        self._explain()

    def _put(self, line: int, row: Row) -> None:
        why = _worded(row, row.reason)
        for column, text in enumerate((row.input, row.status, row.route, _duration(row), why)):
            cell = QTableWidgetItem(text)
            cell.setToolTip(f"<p>{escape(row.input)}</p>")
            if column == _HEADINGS.index("Status") and row.status in _COLORS:
                cell.setBackground(QColor(_COLORS[row.status]))
                cell.setForeground(QColor("white"))
            self.table.setItem(line, column, cell)

    def _sum_up(self) -> None:
        statuses = [row.status for row in self.rows]
        counts = ", ".join(f"{statuses.count(s)} {s}" for s in dict.fromkeys(statuses))
        table = Path(self._standing.table).name
        saved = f" Saved as {table}." if table else ""
        self.heading.setText(counts and f"{counts}.{saved} Double-click an image to open it.")
        self.heading.setToolTip(self._standing.table)

    def _explain(self) -> None:
        """Of the selected row, or else of the most urgent."""
        if (row := self._selected() or next(iter(self.rows), None)) is None:
            self.details.clear()
            return
        lines = [*dict.fromkeys([row.reason, *row.warnings.splitlines(), row.verdict, row.found])]
        lines += [f"Route: {row.route}. Result: {row.result}"] * row.made
        lines += ["It has not been restored yet."] * (row.status == WAITING)
        texts = [f"<b>{escape(row.input)}</b>", *(escape(_worded(row, t)) for t in lines if t)]
        self.details.setHtml("".join(f"<p style='margin: 0 0 3px'>{t}</p>" for t in texts))

    def _add(self, task: Task) -> None:
        row = self._opening
        assert row is not None
        if task.error is not None:
            self.heading.setText(f"It cannot be opened. {explanation(task.error)}")
            return
        self._opened[row] = []
        for layers in task.value:
            added = [getattr(self.viewer, f"add_{kind}")(d, **how) for d, how, kind in layers]
            self._opened[row].append(record_of(added[0]).get("image", ""))
        self._show(row)

    def _show(self, row: Row) -> None:
        # Channels add up on the screen, so two images at once would show neither.
        last = self._opened[row][-1]
        for image in images_of(self.viewer):
            wanted = record_of(image[0]).get("image", "") == last
            for layer in image:
                layer.visible = wanted
            if wanted and record_of(image[0]):
                turn_to(self.viewer, image[0])
        self._sum_up()


def dock_batch(viewer: Any) -> BatchView:
    """Dock a view under the canvas, or bring back the one that is there."""
    viewer = getattr(viewer, "__wrapped__", viewer)
    views = (each for each in QApplication.allWidgets() if isinstance(each, BatchView))
    view = next((each for each in views if each.viewer is viewer and each.parent()), None)
    if view is None:
        view = BatchView(viewer)
        viewer.window.add_dock_widget(view, name=NAME, area="bottom")
    if (dock := view.parentWidget()) is not None:
        dock.show()
    return view


def _worded(row: Row, text: str) -> str:
    return in_the_window(without_folders(text)).replace(f"{Path(row.path).name}: it", "It")


def _duration(row: Row) -> str:
    if row.seconds is None or not row.made:
        return ""
    return f"{row.seconds:.3g} s" if row.seconds < 120 else f"{row.seconds / 60:.0f} min"


def _read(row: Row, folder: Path) -> list[list[LayerData]]:
    """The layers of the input, and those of its result if it has one."""
    images = [_layers(Path(row.path), row.variable)]
    if row.made:
        images.append(_layers(folder / row.result, None))
        for _, options, _ in images[-1]:
            options["name"] += " restored"
    return images


def _layers(path: Path, variable: str | None) -> list[LayerData]:
    entries = io.list_images(path)
    wanted = (e for e in entries if e.variable == variable or not (variable or e.auxiliary))
    return open_image(path, next(wanted, entries[0]), entries)
