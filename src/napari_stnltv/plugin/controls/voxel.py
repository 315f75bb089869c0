"""The field for the size of an image's voxels, which goes to its layers."""

from contextlib import suppress
from typing import Any

import numpy as np
from qtpy.QtCore import Signal

from napari_stnltv import units
from napari_stnltv.pipeline.request.axes import in_order
from napari_stnltv.plugin.controls.form import Form, Numbers
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.layers import voxels
from napari_stnltv.plugin.layers.metadata import spatial


class VoxelForm(Form):
    """Shows the layers' size in µm. Emptied, it goes back to the one that the image came with."""

    committed = Signal()
    on_layers = True

    def __init__(self, image: ImagePicker) -> None:
        super().__init__()
        self._image = image
        self._shown: Any = None
        self._stated: Any = None
        self._committing = False
        self.field = self.add(
            "Voxel (µm)",
            Numbers("Voxel", "Z, Y, X"),
            "The image's own sampling in µm: Z, Y, X for a stack, or the size of a pixel. It "
            "becomes the scale of the image's layers and results.",
        )
        self.rows.clear()  # The layers keep it.
        self.field.native.editingFinished.connect(self._on_typed)
        image.changed.connect(self._follow)

    @property
    def choice(self) -> tuple[float, ...] | None:
        with suppress(ValueError):
            return tuple(self.typed().values()) or None
        return None

    @choice.setter
    def choice(self, steps: tuple[float, ...] | None) -> None:
        if steps is not None and len(steps) == len(self._letters()):
            self.field.numbers = steps
            self.commit()

    @property
    def overrules(self) -> bool:
        return self._stated is not None and self.choice is not None

    def typed(self) -> dict[str, float]:
        """In µm, by letter; empty if the size is the one that the image came with."""
        if self.field.numbers == self._stated:
            return {}
        letters = self._letters()
        typed = [] if self.field.numbers is None else np.ravel(self.field.numbers).tolist()
        typed += typed[-1:] * (len(typed) == len(letters) - 1)
        if typed and (len(typed) != len(letters) or not all(0 < (x or 0) < np.inf for x in typed)):
            raise ValueError(f"Voxel: give the size along {', '.join(letters)} in µm.")
        return dict(zip(letters, typed, strict=False))

    def commit(self) -> None:
        """Give the layers what stands in the field."""
        if self._image.valid and self.field.numbers != self._shown:
            steps = self.typed()
            self.resize_image((steps, "µm") if steps else None)
            self.committed.emit()

    def resize_image(self, size: voxels.Size | None) -> None:
        image, self._committing = self._image, True
        try:
            voxels.resize(image.viewer, image.layers, image.axes.value, size)
        finally:
            self._committing = False
        self.begin()

    def begin(self) -> None:
        self._shown, self._stated = self._sizes()
        self.field.numbers = self._shown
        self.field.native.setPlaceholderText("Z, Y, X" if "Z" in self._letters() else "pixel size")

    def _letters(self) -> str:
        return in_order(spatial(self._image.axes.value.upper()))

    def _sizes(self) -> tuple[Any, Any]:
        """As the layers have it, and as they had it at first."""
        if not self._image.valid:
            return None, None
        about = self._image.source().about
        stated = voxels.stated_size(self._image.layers, about)
        # A file's size is shown with few digits, and a typed one as it was typed.
        typed = stated != voxels.size_of(about)
        return self._numbers(voxels.size_of(about), 12 if typed else 4), self._numbers(stated, 4)

    def _numbers(self, size: voxels.Size, digits: int) -> tuple[float | None, ...] | None:
        steps, unit = size
        if not (steps and units.name(unit)):
            return None
        sizes = map(steps.get, self._letters())
        return tuple(s and float(f"{units.convert(s, unit, 'µm'):.{digits}g}") for s in sizes)

    def _follow(self) -> None:
        same = self._sizes() == (self._shown, self._stated)
        if self._image.valid and not (same or self._committing):
            self.begin()

    def _on_typed(self) -> None:
        with suppress(ValueError):  # Run says what is wrong with it.
            self.commit()
