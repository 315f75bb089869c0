"""The list of a file's images: its positions, scenes, wells or variables."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QAbstractItemView, QListWidget

from napari_stnltv.plugin.controls.form import Numbers, note, one_shot
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers.beside import file_of
from napari_stnltv.plugin.layers.catalog import layers_of, record_of
from napari_stnltv.plugin.layers.memory import recall, remember
from napari_stnltv.plugin.layers.scenes import LayerData
from napari_stnltv.plugin.opening import open_image, turn_to
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.work.task import in_one_step

NAME = "Images in the file"


class Chooser(Panel):
    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self._path = Path()
        self._entries: Sequence[Any] = ()
        self.heading = self.form.add(None, note())
        self.list = self.form.add(None, QListWidget(), "Double-click an image to open it.")
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.list.setMinimumHeight(360)
        self.shape = self.form.add(
            "Shape",
            Numbers("Shape", "rows, columns"),
            "For a matrix of bands and pixels: the rows and columns of its image.",
        )
        self.list.itemDoubleClicked.connect(lambda _: self.open())
        self.pin(self.action("Open", "Open the selected image, and hide the others.", self.open))
        self._looking = one_shot(self, self._follow_closing)
        Listener(self).listen(self.viewer.layers.events.removed, self._on_removed)

    def fill(self, path: Path, entries: Sequence[Any], opened: str | None) -> None:
        self._path, self._entries = path, entries
        self._note_entries()
        self.status.clear()
        self.heading.setText(f"{path.name} holds:")
        self.shape.numbers = None
        self.form.show_row(self.shape, path.suffix.lower() == ".mat")
        self.list.clear()
        for row, entry in enumerate(entries):
            letters = entry.axes or [""] * len(entry.shape)
            sizes = (f"{a} {n}".strip() for a, n in zip(letters, entry.shape, strict=True))
            self.list.addItem(f"{entry.name}: {' × '.join(sizes)}")
            if entry.variable == opened:
                self.list.setCurrentRow(row)

    @reporting
    def open(self) -> None:
        entry, shape = self._entries[max(self.list.currentRow(), 0)], self.shape.numbers
        if shape is not None and not isinstance(shape, tuple):
            raise ValueError("Shape: give the rows and the columns, as in 100, 100.")
        work = partial(
            in_one_step,
            f"Opening {entry.name}",
            open_image,
            self._path,
            entry,
            self._entries,
            shape,
        )
        self.start(work, self._add)

    def _add(self, layers: list[LayerData]) -> None:
        for layer in self._open_layers():
            layer.visible = False
        added = [self.viewer.add_image(data, **options) for data, options, _ in layers]
        self._note_entries()
        if record_of(added[0]):
            turn_to(self.viewer, added[0])
        self.status.setText(f"Opened {record_of(added[0]).get('name', added[0].name)}.")

    def _open_layers(self) -> list[Any]:
        return [x for x in layers_of(self.viewer, "Image") if file_of(x) == self._path]

    def _note_entries(self) -> None:
        remember(self._open_layers(), "entries", self._entries)

    def _on_removed(self, event: Any) -> None:
        if file_of(event.value) == self._path:
            self._looking.start(0)  # Once all that are being closed have gone.

    def _follow_closing(self) -> None:
        """Go on to another file that is open, or away."""
        if self._open_layers() or self.task is not None or self.parent() is None:
            return
        for layer in reversed(layers_of(self.viewer, "Image")):
            if (entries := recall([layer], "entries")) and (path := file_of(layer)):
                self.fill(path, entries, record_of(layer).get("variable"))
                return
        self.viewer.window.remove_dock_widget(self)
        self.deleteLater()


def offer(viewer: Any, path: Path, entries: Sequence[Any], opened: str | None) -> Chooser:
    """Dock the list, or use the one that is there. A dialog would hold up a script."""
    from qtpy.QtWidgets import QApplication

    docked = (each for each in QApplication.allWidgets() if isinstance(each, Chooser))
    chooser = next((each for each in docked if each.viewer is viewer and each.parent()), None)
    if chooser is None:
        viewer.window.add_dock_widget(chooser := Chooser(viewer), name=NAME)
    chooser.fill(path, entries, opened)
    # A label map or a thumbnail is no reason to push the widget in use aside.
    chooser.comes_forward = opened is None or sum(not entry.auxiliary for entry in entries) > 1
    if chooser.comes_forward and (dock := chooser.parentWidget()) is not None:
        dock.show()
        dock.raise_()
    return chooser
