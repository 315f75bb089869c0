"""The controls that mark samples as not measured."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.controls.form import Form, Numbers
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.painted import regions
from napari_stnltv.plugin.layers.source import Source

MaskMaker = Callable[[], Array | None]


class MissingForm(Form):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.nodata = self.add(
            "Nodata value",
            Numbers("Nodata value", "NaN, and the file's own"),
            "Samples with this value were not measured, and are filled in. NaN always is.",
        )
        self.defects = self.add(
            "Defects",
            LayerChoice(viewer, ("Labels", "Shapes"), "None"),
            "A Labels or Shapes layer painted over dust, scratches or dead pixels. What it covers "
            "is filled in from the surroundings.",
        )
        self.every_channel = self.add(
            "",
            widgets.CheckBox(value=True, text="In every channel"),
            "A defect painted in one channel of a stack counts in all of them.",
        )

    def nodata_value(self) -> float | None:
        if isinstance(value := self.nodata.numbers, tuple | list):
            raise ValueError("Nodata value: give one number, with a decimal point.")
        return value

    def mask_maker(self, image_layer: Any, source: Source) -> MaskMaker:
        """A function for the worker, which gives the mask that `restore` takes."""
        if self.defects.value is None:
            return lambda: None
        painted = regions(self.defects.value, image_layer, source)
        across = (
            (source.axes.index("C"),) if self.every_channel.value and "C" in source.axes else ()
        )
        return lambda: painted().max(axis=across, keepdims=True) == 0
