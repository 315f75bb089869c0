"""The controls that limit a run to a region, or to some frames, planes or bands."""

import re
from contextlib import suppress
from typing import Any

from magicgui import widgets

from napari_stnltv.io.cropping import Spans
from napari_stnltv.plugin.controls.form import Form, button, narrow, side_by_side
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.painted import box_around, new_shapes
from napari_stnltv.plugin.layers.source import Source

TITLE = "Only a part"
_RANGES = {"T": "Frames", "Z": "Planes", "C": "Bands"}
# With more, the row is wider than the panel beside its scroll bar.
_LETTERS = 2
_RANGE = re.compile(r"(\d+)(?:\s*(?:-|–|to)\s*(\d+))?")


class PartForm(Form):
    """It is folded away, and its title says what is chosen."""

    def __init__(self, viewer: Any, image: ImagePicker) -> None:
        super().__init__()
        self._viewer, self._image = viewer, image
        self.region = LayerChoice(viewer, ("Shapes",), "The whole field")
        narrow(self.region)
        self.region.setMinimumContentsLength(_LETTERS)
        self.region.changed.connect(self.changed)
        draw = button("Draw a region", "Add a layer, and drag a rectangle in it.", self.draw)
        tip = "Run restores the box around the last shape in this layer, in all planes and frames."
        self.add("Region", side_by_side(self.region, draw), tip)
        self.rows.append(("Region", self.region))
        tip = "The first and the last to restore, counting from 0: 0-9 is the first ten."
        self.ranges = {a: self.add(label, widgets.LineEdit(), tip) for a, label in _RANGES.items()}

    def fold_into(self, parent: Form) -> None:
        parent.fold(TITLE, self)
        self.changed.connect(self._tell)
        self._image.changed.connect(self._tell)
        self._tell()

    @property
    def chosen(self) -> bool:
        return self.region.value is not None or any(self._typed().values())

    def draw(self) -> None:
        with suppress(ValueError):  # The line under Axes says why there is no image.
            source = self._image.source()
            axes = source.grids[0].axes.lstrip("CTZ")  # So that it shows in every plane.
            self.region.value = new_shapes(self._viewer, source, "region to restore", axes)

    def spans(self, source: Source) -> Spans:
        spans = {
            letter: _span(text, _RANGES[letter], source.sizes[letter])
            for letter, text in self._typed().items()
            if text
        }
        if (shapes := self.region.value) is not None:
            spans |= box_around(shapes, self._image.layers[0], source)
        return spans

    def _lengths(self) -> dict[str, int]:
        """Channels in layers of their own are chosen in the layer list."""
        if not self._image.valid:
            return {}
        source = self._image.source()
        letters = "TZ" + "C" * (len(source.arrays) == 1 and not source.rgb)
        return {a: n for a, n in source.sizes.items() if a in letters and n > 1}

    def _typed(self) -> dict[str, str]:
        return {letter: self.ranges[letter].value.strip() for letter in self._lengths()}

    def _tell(self) -> None:
        lengths = self._lengths()
        for letter, field in self.ranges.items():
            self.show_row(field, letter in lengths)
            field.native.setPlaceholderText(f"all: 0-{lengths.get(letter, 1) - 1}")
        used = ["region"] * (self.region.value is not None)
        used += [f"{_RANGES[a].lower()} {text[:11]}" for a, text in self._typed().items() if text]
        self.folder.rename(f"Only {', '.join(used)}" if used else TITLE)


def _span(text: str, label: str, length: int) -> tuple[int, int]:
    found = _RANGE.fullmatch(text)
    if found is None or not int(found[1]) <= int(found[2] or found[1]) < length:
        raise ValueError(f"{label}: give the first and the last, within 0-{length - 1}.")
    return int(found[1]), int(found[2] or found[1]) + 1
