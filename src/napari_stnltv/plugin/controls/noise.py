"""The control that marks where there is nothing but noise."""

from typing import Any

from napari_stnltv.plugin.controls.form import Form, button, narrow, side_by_side
from napari_stnltv.plugin.controls.missing import MaskMaker
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.watching import LayerChoice
from napari_stnltv.plugin.layers.painted import new_shapes, regions
from napari_stnltv.plugin.layers.source import Source


class NoiseRegion(Form):
    def __init__(self, viewer: Any, image: ImagePicker) -> None:
        super().__init__()
        self._viewer, self._image = viewer, image
        self.layer = LayerChoice(viewer, ("Labels", "Shapes"), "The whole image")
        narrow(self.layer)
        self.layer.changed.connect(self.changed)
        draw = button("Draw", "Add a layer, and drag a rectangle over an empty area.", self.draw)
        self.add(
            "Noise from",
            side_by_side(self.layer, draw),
            "Where to measure the noise. If the whole image misleads, mark an area that holds "
            "nothing else. Noise that is typed further down is then not used.",
        )
        self.rows.append(("Noise from", self.layer))

    def draw(self) -> None:
        """A shape counts in all channels, but only in its own plane: the next may not be empty."""
        try:
            source = self._image.source()
        except ValueError:
            return  # The line under Axes says why.
        axes = source.grids[0].axes.lstrip("C")
        self.layer.value = new_shapes(self._viewer, source, "empty area", axes)

    def region_maker(self, source: Source) -> MaskMaker:
        """A function for the worker, which gives the mask that `estimate_noise` takes."""
        layer = self.layer.value
        if layer is None:
            return lambda: None
        painted = regions(layer, self._image.layers[0], source)
        across = (source.axes.index("C"),) if "C" in source.axes else ()

        def region() -> Any:
            marked = painted().max(axis=across, keepdims=True) > 0
            if not marked.any():
                raise ValueError(
                    f"Draw over an area that holds only noise, in the layer “{layer.name}”."
                )
            return marked

        return region
