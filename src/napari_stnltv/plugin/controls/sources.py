"""The lists from which a reference, and the channels' shifts, are chosen."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls import dialogs
from napari_stnltv.plugin.controls.watching import Watching, fill
from napari_stnltv.plugin.layers.catalog import (
    Layers,
    images_of,
    name_of,
    propose_axes,
    record_of,
    scene_of,
)
from napari_stnltv.plugin.layers.memory import id_of, with_ids
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.work.references import Reference

Entry = tuple[str, Any]

_FROM_SETTINGS = "From the settings"
_SHIFTS = "channel_shifts"
_BROWSE = object()


class _Sources(QComboBox, Watching):
    """What the layers offer, and one entry that came from elsewhere."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._entries: list[Entry] = []
        self._brought: list[Entry] = []
        self._chosen: Entry = ("", None)
        self.currentIndexChanged.connect(self._on_index)
        self.watch(viewer)

    @property
    def value(self) -> Any:
        return self._chosen[1]

    @value.setter
    def value(self, value: Any) -> None:
        before, self._entries = self.value, self._listed()
        index = next((i for i, entry in enumerate(self._entries) if entry[1] == value), 0)
        self._chosen = self._entries[index]
        fill(self, [name for name, _ in self._entries], index)
        if self.value != before:
            self.changed.emit()

    @property
    def choice(self) -> Entry | None:
        return None if self.value is None else self._chosen

    @choice.setter
    def choice(self, entry: Entry | None) -> None:
        known = entry is None or entry in self._listed()
        self._brought = [] if known else [entry]  # type: ignore[list-item]
        self.value = entry and entry[1]

    def bring(self, name: str, value: Any) -> None:
        self._brought = [(name, value)]
        self.value = value

    def refresh(self, added: Any) -> None:
        self.value = self.value

    def _listed(self) -> list[Entry]:
        raise NotImplementedError

    def _on_index(self, index: int) -> None:
        self.value = self._entries[index][1]


class ReferenceChoice(_Sources):
    """Its value is None, an image's layers, a file's path, or a `Reference` from settings."""

    def __init__(self, viewer: Any, kind: str) -> None:
        self.kind = kind
        super().__init__(viewer)

    @property
    def layers(self) -> Layers:
        return self.value if isinstance(self.value, tuple) else ()

    @property
    def choice(self) -> Entry | None:
        if self.layers:
            return "", tuple(map(id_of, self.layers))
        return None if self.value is None else self._chosen

    @choice.setter
    def choice(self, entry: Entry | None) -> None:
        if entry is None or isinstance(entry[1], tuple):
            self._brought = []
            self.value = entry and with_ids(self.viewer, entry[1])
        else:
            self.bring(*entry)

    def use_file(self, path: Path) -> None:
        self.bring(path.name, path.absolute())

    def put(self, settings: Settings, file: Path | None) -> None:
        if (given := getattr(settings, self.kind)) is None:
            self.value = None
        else:
            self.bring(_FROM_SETTINGS, Reference(self.kind, file, value=given, order=settings.axes))

    def reference(self, order: str | None) -> Reference | None:
        """It reads no sample. `order` is that of the axes in the image's file."""
        if isinstance(self.value, Path):
            return Reference(self.kind, self.value, order=order)
        if layers := self.layers:
            axes, guessed = propose_axes(layers)
            bare = guessed and len(layers) == 1
            return Reference(self.kind, source=take(layers, axes), layers=layers, bare=bare)
        return self.value

    def refresh(self, added: Any) -> None:
        """The layers of an image come and go one by one."""
        images = (image for image in images_of(self.viewer) if set(image) & set(self.layers))
        self.value = next(images, None) if self.layers else self.value

    def edited(self, layer: Any) -> None:
        if layer in self.layers:
            self.changed.emit()

    def _listed(self) -> list[Entry]:
        images = (x for x in images_of(self.viewer) if record_of(x[0]).get("role") != "difference")
        named = [(name_of(image), image) for image in images]
        return [("None", None), *self._brought, *named, ("Choose a file…", _BROWSE)]

    def _on_index(self, index: int) -> None:
        if self._entries[index][1] is not _BROWSE:
            super()._on_index(index)
        elif path := dialogs.file_to_open(self, f"The {self.kind} reference", "All files (*)"):
            self.use_file(path)
        else:
            self.refresh(None)


class ShiftChoice(_Sources):
    """Its value is that of `Settings.channel_shifts`."""

    def put(self, settings: Settings) -> None:
        given = settings.channel_shifts
        found = given if isinstance(given, tuple) else getattr(settings.chosen, _SHIFTS, None)
        self._brought = [(_FROM_SETTINGS, found)] if found else []
        self.value = given

    def _listed(self) -> list[Entry]:
        entries = [("Off", None), ("From this image", "auto"), *self._brought]
        for image in images_of(self.viewer):
            stored = getattr(scene_of(image[0]), "settings", None) or {}
            shifts = (stored.get("chosen") or {}).get(_SHIFTS)
            if shifts and record_of(image[0]).get("role") != "difference":
                entries.append((f"As in {name_of(image)}", tuple(map(tuple, shifts))))
        # Shifts stay in use when the beads that they came from are closed.
        known = any(value == self.value for _, value in entries)
        return entries if known else [*entries, self._chosen]
