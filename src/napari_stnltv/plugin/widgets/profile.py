"""The values along a line that the user draws, before and after."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Signal

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.controls.form import one_shot
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.controls.plot import BEFORE_AFTER, Line, Plot, faint
from napari_stnltv.plugin.layers import line
from napari_stnltv.plugin.layers.looks import color_of
from napari_stnltv.plugin.layers.passing import remove
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.messages import explanation
from napari_stnltv.plugin.widgets.errand import Errand
from napari_stnltv.plugin.work.probes import Pair, profiles
from napari_stnltv.plugin.work.task import Task, in_one_step
from napari_stnltv.presentation.colors import GREY, NAMED

_REDRAW_MILLISECONDS = 80
_HEIGHT = 170
_DRAW = "Drag over the image to draw a line."
_NO_PLANE = "A profile needs the 2-D view of a plane."

# A channel's place among those that are read, its name and its colour.
_Channel = tuple[int, str, str]


class ProfilePlot(Plot):
    """`layer` holds the line while a result is followed."""

    # The user has deleted the line's layer.
    dropped = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, _HEIGHT, _DRAW)
        self.setFixedHeight(_HEIGHT)
        self.layer: Any = None
        self._result: Result | None = None
        # What the line was laid for.
        self._laid: tuple[Any, ...] = ()
        self._drawing = False
        self._errand = Errand(self, self._on_read)
        # No layer may be added or removed while napari goes through its list.
        self._due = one_shot(self, self._refresh)
        self._listener = Listener(self)
        for name in ("point", "order", "ndisplay"):
            self._listener.listen(viewer.dims.events[name], self._on_change)
        self._listener.listen(viewer.layers.events.removed, self._on_change)

    def follow(self, result: Result | None) -> None:
        """The line stays where it is for another result of the same image."""
        self._result = result
        self._errand.stop()
        self.clear(_DRAW)
        for layer in (*result.inputs, *result.layers) if result else ():
            for name in ("visible", "scale"):
                self._listener.listen(layer.events[name], self._on_change)
        self._due.start(0)

    def put_away(self) -> None:
        self._due.stop()
        layer, self.layer, self._laid = self.layer, None, ()
        remove(self._viewer, [layer] * (layer is not None))

    def _on_change(self) -> None:
        if self._result is not None and not self._due.isActive():
            self._due.start(_REDRAW_MILLISECONDS)

    def _on_edit(self, event: Any) -> None:
        self._drawing = str(event.action) in ("adding", "changing")
        self._on_change()

    def _refresh(self) -> None:
        viewer, result = self._viewer, self._result
        if result is None or not result.inputs:
            self.put_away()
        elif self.layer is not None and self.layer not in viewer.layers:
            self.put_away()
            self.dropped.emit()
        elif not (
            line.plane_of(viewer, result.inputs[0]) and line.plane_of(viewer, result.layers[0])
        ):
            self.put_away()
            self.clear(_NO_PLANE)
        elif self._errand.task is not None:
            self._on_change()
        else:
            self._lay(result)
            self._read(result)

    def _lay(self, result: Result) -> None:
        image = result.inputs[0]
        laid = (id(image), tuple(image.scale), line.plane_of(self._viewer, image))
        if laid != self._laid:
            self.put_away()
            self.layer, self._laid = line.add_line(self._viewer, image, result.layers[0]), laid
            self._listener.listen(self.layer.events.data, self._on_edit)
            self._listener.listen(self.layer.events.set_data, self._on_change)  # During a drag.
            self._drawing = False
        if not self._drawing:
            line.keep_one(self._viewer, self.layer)

    def _read(self, result: Result) -> None:
        if (course := line.course(self._viewer, self.layer)) is None:
            self.clear(_DRAW)
            return
        try:
            pair = Pair.of(result.before(), result.after(), result.making.settings)
        except ValueError as error:
            self.clear(explanation(error))
            return
        if not (channels := pair.channels_at(course[0])):
            self.clear("This band was not restored.")
            return
        reflectance = pair.corrected and result.making.settings.white is not None
        arguments = pair, course, channels, _shown(result, len(channels))
        value = "Reflectance" if reflectance else "Value"
        self._errand.start(partial(in_one_step, "", _plot, *arguments, value))

    def _on_read(self, task: Task) -> None:
        if task.error is not None:
            self.clear(explanation(task.error))
        elif any(np.isfinite(values).any() for _, _, values in task.value[0]):
            self.plot(*task.value)
        else:
            self.clear("Nothing was restored along this line, in this plane.")


def _shown(result: Result, count: int) -> list[_Channel]:
    """The channels that are switched on."""
    inputs = result.inputs
    if len(inputs) != count:
        names = ("red", "green", "blue", "violet") if count > 1 else ("green",)
        return [(index, name, NAMED[name]) for index, name in enumerate(names[:count])]
    twins = result.layers if len(result.layers) == count else inputs
    on = [index for index in range(count) if inputs[index].visible or twins[index].visible]
    return [
        (index, inputs[index].name, color_of(inputs[index].colormap) or GREY)
        for index in on or range(count)
    ]


def _plot(
    pair: Pair, course: Array, channels: range, shown: list[_Channel], value: str
) -> tuple[list[Line], str, str, list[str]]:
    """The arguments of `Plot.plot`."""
    (x, old), (new_x, new), unit = profiles(pair, course, channels)
    label = f"Distance ({unit or 'pixels'})"
    names, colors = [*pair.names], [*BEFORE_AFTER]
    if len(shown) > 1:
        label += f". Faint: {pair.names[0].lower()}"
        names = [""] * len(shown) + [name for _, name, _ in shown]
        colors = [faint(color) for *_, color in shown] + [color for *_, color in shown]
    curves = [(x, old[:, c]) for c, *_ in shown] + [(new_x, new[:, c]) for c, *_ in shown]
    return [(name, *curve) for name, curve in zip(names, curves, strict=True)], label, value, colors
