"""Keeping what the user chose in a widget's controls with the image that it was chosen for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QPushButton, QSizePolicy

from napari_stnltv.plugin.controls.form import Form, explain
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.plot import shortened
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.catalog import layers_of, name_of, record_of
from napari_stnltv.plugin.layers.memory import id_of, recall, remember, with_ids

# For the number of each slot that differs from what the image starts with, its value.
Chosen = dict[int, Any]

_PLAIN = (widgets.LineEdit, widgets.CheckBox, widgets.SpinBox, widgets.FloatSpinBox)
_MOST_LETTERS = 24


@dataclass(frozen=True)
class _Slot:
    label: str
    control: Any

    @property
    def painted(self) -> bool:
        """A region that was drawn on one image says nothing of the next."""
        return isinstance(self.control, LayerChoice) and self.control.painted

    @property
    def on_layers(self) -> bool:
        return getattr(self.control, "on_layers", False)

    def get(self) -> Any:
        control = self.control
        if isinstance(control, widgets.ComboBox):
            return control.current_choice, control.value
        return control.value if isinstance(control, _PLAIN) else control.choice

    def set(self, value: Any) -> None:
        control = self.control
        if isinstance(control, widgets.ComboBox):
            if value[1] not in control.choices:
                control.set_choice(*value)
            control.value = value[1]
        else:
            setattr(control, "value" if isinstance(control, _PLAIN) else "choice", value)


class Choices(QPushButton):
    """Each image starts afresh, and gets back what was chosen for it, in any later widget too.

    The button gives it what was chosen for the image before. `parts` are labelled controls, or
    forms, whose rows all count. A control that is not magicgui's takes part by having a property
    `choice`, which holds no layer; with `on_layers` it keeps that itself, and is only passed on.
    A form's `begin` fills in what an image brings, and then the panel's `begin` is called.
    """

    # What was taken over, and what to warn of.
    taken = Signal(str, str)

    def __init__(
        self,
        key: str,
        image: ImagePicker,
        parts: Sequence[tuple[str, Any]],
        begin: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._key, self._image, self._begin = key, image, begin
        everything = [each for label, part in parts for each in _within(label, part)]
        self._forms = [control for _, control in everything if isinstance(control, Form)]
        self._slots = [_Slot(label, control) for label, control in everything if _counts(control)]
        self._blank = self._fresh = [slot.get() for slot in self._slots]
        self._shown: tuple[tuple[str, ...], str] = ((), "")
        self._carried: Chosen = {}
        self._busy = False
        image.leaving.connect(self._leave)
        self.clicked.connect(self._take)
        image.changed.connect(self._follow)
        for slot in self._slots:
            if slot.painted:
                slot.control.changed.connect(self._note_painted)
        self._listener = Listener(self)
        self._listener.pausing.connect(self._close)
        self._listener.resumed.connect(self._go_on)
        self._turn()
        self._go_on()

    def _keep(self) -> None:
        layers, chosen = self._image.layers, self._chosen()
        own = {n: value for n, value in chosen.items() if not self._slots[n].on_layers}
        remember(layers, self._key, own)
        passed = {n: value for n, value in chosen.items() if not self._slots[n].painted}
        if layers and passed:
            # The channels of an image are closed one by one.
            several = record_of(layers[0]).get("layers", 1) > 1
            name = record_of(layers[0])["name"] if several else name_of(layers)
            remember([self._image.viewer], self._key, (self._image.source_ids, name, passed))

    def _leave(self) -> None:
        if self._busy or self._listener.paused:
            return
        if self._image.mistaken or not self._image.layers:
            # These were chosen for the image that comes now.
            chosen = self._chosen().items()
            self._carried = {n: value for n, value in chosen if not self._slots[n].on_layers}
        else:
            self._keep()

    def _close(self) -> None:
        self._keep()
        remember(
            [self._image.viewer],
            f"{self._key} closed",
            (self._image.source_ids, self._surroundings()),
        )

    def _go_on(self) -> None:
        """With the image that the last such widget had, unless the user has turned to another."""
        ids, surroundings = recall([self._image.viewer], f"{self._key} closed", ((), None))
        if surroundings == self._surroundings() and (layers := with_ids(self._image.viewer, ids)):
            self._image.pick(layers)

    def _surroundings(self) -> dict[str, bool]:
        viewer = self._image.viewer
        return {id_of(x): x in viewer.layers.selection for x in layers_of(viewer, "Image")}

    def _chosen(self) -> Chosen:
        values = enumerate(slot.get() for slot in self._slots)
        return {n: value for n, value in values if value != self._fresh[n]}

    def _follow(self) -> None:
        if self._busy:
            return
        if self._image.source_ids != self._shown[0]:
            self._turn()
        elif self._image.axes.value != self._shown[1] and self._image.valid:
            self._keep()  # Other axes give the file's optics other channels.
            self._turn()

    def _turn(self) -> None:
        carried, self._carried = self._carried, {}
        self._shown = self._image.source_ids, self._image.axes.value
        self._put(recall(self._image.layers, self._key, {}) | carried)

    def _put(self, chosen: Chosen) -> None:
        self._busy = True
        try:
            for slot, value in zip(self._slots, self._blank, strict=True):
                if not slot.on_layers and slot.get() != value:
                    slot.set(value)
            for form in self._forms:
                form.begin()
            self._begin()
            self._fresh = [None if slot.on_layers else slot.get() for slot in self._slots]
            for number in sorted(chosen):
                self._slots[number].set(chosen[number])
        finally:
            self._busy = False
        self._note_painted()
        self._offer()
        self._follow()  # The image may have turned out to be one of its own references.

    def _note_painted(self) -> None:
        """For them to follow when the image gets another voxel size."""
        ids = {slot.get() for slot in self._slots if slot.painted} - {None}
        if ids and not self._busy:
            layers = self._image.layers
            remember(layers, "painted", recall(layers, "painted", set()) | ids)

    def _last(self) -> tuple[str, Chosen]:
        ids, name, chosen = recall([self._image.viewer], self._key, ((), "", {}))
        another = self._shown[0] and set(ids).isdisjoint(self._shown[0])
        return name, chosen if another else {}

    def _offer(self) -> None:
        name, chosen = self._last()
        self.setVisible(any(self._slots[n].get() != value for n, value in chosen.items()))
        self.setText(f"Use the settings of {shortened(name, _MOST_LETTERS)}".replace("&", "&&"))
        explain(self, f"Take over what you chose for {name}: {self._labels(chosen)}.")

    def _take(self) -> None:
        name, chosen = self._last()
        self._put({n: v for n, v in self._chosen().items() if self._slots[n].painted} | chosen)
        self.hide()
        lost = [n for n, value in chosen.items() if self._slots[n].get() != value]
        taken = [n for n in chosen if n not in lost]
        stated = [
            n
            for n in taken
            if self._fresh[n] not in (self._blank[n], chosen[n])
            or getattr(self._slots[n].control, "overrules", False)
        ]
        doubts = ("Taken in place of this image's own", stated), ("Not taken over", lost)
        warning = " ".join(f"{text}: {self._labels(each)}." for text, each in doubts if each)
        self.taken.emit(f"As for {name}: {self._labels(taken)}." * bool(taken), warning)

    def _labels(self, numbers: Any) -> str:
        return ", ".join(dict.fromkeys(filter(None, (self._slots[n].label for n in numbers))))


def _within(label: str, control: Any) -> Iterator[tuple[str, Any]]:
    """A form comes after its rows, whose values it may build on."""
    for row in control.rows if isinstance(control, Form) else ():
        yield from _within(*row)
    if isinstance(control, widgets.FileEdit):
        control = control.line_edit
    yield (control.text if isinstance(control, widgets.CheckBox) else label), control


def _counts(control: Any) -> bool:
    return isinstance(control, (widgets.ComboBox, *_PLAIN)) or hasattr(type(control), "choice")
