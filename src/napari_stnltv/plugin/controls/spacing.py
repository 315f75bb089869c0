"""The two fields for an image's voxel size, under Blur and under Advanced, as one."""

from contextlib import suppress

from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.controls.blur import BlurForm
from napari_stnltv.plugin.controls.form import Numbers
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.layers.metadata import spatial


class Spacing:
    """The one that was typed last counts."""

    def __init__(self, image: ImagePicker, blur: BlurForm, field: Numbers) -> None:
        self._image, self._blur, self._field = image, blur, field
        blur.sampling.committed.connect(self._on_voxel)
        field.native.editingFinished.connect(self._on_typed)

    def commit(self) -> None:
        """Give the layers the size that was typed."""
        self._blur.sampling.commit()
        source, given = self._image.source(), self._field.numbers
        if given is None:
            return
        steps, letters = Settings(spacing=given).spacing or (), spatial(source.axes)
        if len(steps) == len(letters):
            unit = "µm" if self._blur.sized else source.about.unit
            self._blur.sampling.resize_image((dict(zip(letters, steps, strict=True)), unit))

    def _on_voxel(self) -> None:
        self._field.numbers = None

    def _on_typed(self) -> None:
        if self._field.native.isModified() and self._image.valid:
            self._field.native.setModified(False)
            with suppress(ValueError):  # Run says what is wrong with it.
                if self._field.numbers is None:
                    self._blur.sampling.resize_image(None)
                self.commit()
