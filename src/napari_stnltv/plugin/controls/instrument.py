"""The controls that undo what the instrument did."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui import widgets

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.form import Form, as_tooltip, button, choice, note, side_by_side
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.sources import ReferenceChoice, ShiftChoice
from napari_stnltv.plugin.layers.beside import beside, files_of
from napari_stnltv.plugin.layers.catalog import file_axes, layers_of
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.work.references import Reference
from napari_stnltv.presentation.wording import named_references

TITLE = "Instrument"
_FORMS = " A frame, a stack of frames, or a push-broom's lines, from a layer or a file."
_REFERENCES = {
    "dark": "Taken without light. It is subtracted from the image, and from the flat or white.",
    "flat": "An evenly lit field. It evens the light out, and keeps the image's units.",
    "white": "A white target. The image is divided by it, and so becomes reflectance.",
}
_STRIPES = {
    "Remove if found": "auto", "In rows": "rows", "In columns": "columns", "In both": "both",
    "Leave them": "off",
}  # fmt: skip
_SWITCHES = {
    "hot_pixels": (
        "Replace hot pixels",
        "And cosmic rays. Untick it for stars or single molecules.",
    ),
    "ripple": ("Remove ripple", "A periodic ripple, as from electrical pick-up, if one is found."),
    "comb": ("Line up odd rows", "Mend the comb of a bidirectional scan, if one is found."),
}
_FILLS = {"Holes, not the border": "holes", "All of it": "all", "None of it": "none"}


class InstrumentForm(Form):
    """It is folded away, under a line that offers the references beside the image, if any."""

    def __init__(self, viewer: Any, image: ImagePicker) -> None:
        super().__init__()
        self._viewer, self._image = viewer, image
        self.references = {
            kind: self.add(kind.title(), ReferenceChoice(viewer, kind), tip + _FORMS)
            for kind, tip in _REFERENCES.items()
        }
        self.controls: dict[str, Any] = {}
        self.controls["channel_shifts"] = self.add(
            "Alignment",
            ShiftChoice(viewer),
            "Move the channels onto the first. If they share no structure, restore an image of "
            "beads with From this image, and then choose its result here.",
        )
        self.controls["stripes"] = self.add(
            "Stripes",
            choice(_STRIPES),
            "Offsets, gains and shadows along rows or columns, and dead lines, as from scanners, "
            "light sheets and sCMOS cameras.",
        )
        for name, (text, tip) in _SWITCHES.items():
            self.controls[name] = self.add("", widgets.CheckBox(value=True, text=text), tip)
        self.controls["fill_nodata"] = self.add(
            "Fill nodata",
            choice(_FILLS),
            "Which of the samples that were not measured are filled in.",
        )
        self.offer = note()
        tip = "Choose these files under Instrument."
        self._offering = side_by_side(self.offer, button("Use", tip, self._take_offer))
        self._offering.layout().setStretch(0, 1)  # type: ignore[union-attr]

    def fold_into(self, parent: Form) -> None:
        parent.add(None, self._offering)
        parent.fold(TITLE, self)
        for one, other in (("flat", "white"), ("white", "flat")):
            self.references[one].changed.connect(partial(self._exclude, one, other))
        self._image.spared = self._reference_layers
        self._image.picked.connect(self._tell)
        self.changed.connect(self._on_change)
        self._on_change()

    def values(self) -> dict[str, Any]:
        """Arguments for `Settings`, but for the references."""
        return {name: control.value for name, control in self.controls.items()}

    def chosen(self, source: Source) -> list[Reference]:
        layers = self._image.layers
        for kind, box in self.references.items():
            if set(box.layers) & set(layers):
                raise ValueError(f"{source.name} is its own {kind} reference. Choose another.")
        order = file_axes(layers[0], source.layer_axes) if len(layers) == 1 else None
        chosen = filter(None, (box.reference(order) for box in self.references.values()))
        return [replace(each, likely=beside(layers[0]).get(each.kind)) for each in chosen]

    def put(self, settings: Settings, file: Path | None) -> None:
        for name, control in self.controls.items():
            if isinstance(control, ShiftChoice):
                control.put(settings)
            else:
                control.value = getattr(settings, name)
        for box in self.references.values():
            box.put(settings, file)

    def _files(self, kind: str) -> set[Path]:
        box = self.references[kind]
        if isinstance(box.value, Path):
            return {box.value}
        return files_of(box.layers[0]) if box.layers else set()

    def _reference_layers(self) -> set[Any]:
        """Those in use as references, and those named as the references of an open image."""
        layers, boxes = layers_of(self._viewer, "Image"), self.references.values()
        files = {file for layer in layers for file in beside(layer).values()}
        files |= {box.value for box in boxes if isinstance(box.value, Path)}
        named = {layer for layer in layers if files and files & files_of(layer)}
        return named.union(*(box.layers for box in boxes))

    def _offered(self) -> dict[str, Path]:
        found = beside(self._image.layers[0]) if self._image.layers else {}
        return {kind: file for kind, file in found.items() if file not in self._files(kind)}

    def _take_offer(self) -> None:
        for kind, file in self._offered().items():
            self.references[kind].use_file(file)

    def _exclude(self, one: str, other: str) -> None:
        if self.references[one].value is not None:
            self.references[other].value = None

    def _on_change(self) -> None:
        self._image.refresh(None)
        self._tell()

    def _tell(self) -> None:
        """What is in use shows while the fold is closed."""
        used = [kind for kind, box in self.references.items() if box.value is not None]
        used += ["alignment"] * (self.controls["channel_shifts"].value is not None)
        self.folder.rename(f"{TITLE}: {', '.join(used)}" if used else TITLE)
        offered = self._offered()
        self._offering.setVisible(bool(offered))
        kinds = "a " * (len(offered) == 1) + named_references([*offered]) if offered else ""
        self.offer.setText(kinds and f"Its folder has {kinds}.")
        self.offer.setToolTip(as_tooltip(", ".join(file.name for file in offered.values())))
