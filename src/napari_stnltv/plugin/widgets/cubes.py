"""The views of a cube, before and after: three bands in false colour, and a pixel's spectrum."""

from functools import partial

from magicgui import widgets
from qtpy.QtCore import Signal

from napari_stnltv.plugin.controls.form import Form, Numbers, side_by_side
from napari_stnltv.plugin.layers.catalog import Layers
from napari_stnltv.plugin.layers.grid import Grid
from napari_stnltv.plugin.layers.output import Dressed
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.widgets.spectrum import SpectrumPlot
from napari_stnltv.plugin.work.composite import false_colors
from napari_stnltv.plugin.work.probes import Pair
from napari_stnltv.plugin.work.task import in_one_step
from napari_stnltv.presentation import stated
from napari_stnltv.presentation.colors import MOST_COLORED_CHANNELS, composite_bands


class CubeViews(Form):
    """`source` is None unless the image is a cube."""

    # The false colours have come, or are about to go.
    switched = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel, self.fail = panel, panel.fail
        self.source: Source | None = None
        self._result: Result | None = None
        self.composites = Passing(panel.viewer)
        self.false_color = widgets.CheckBox(text="False colour")
        self.bands = Numbers("False colour", "red, green, blue")
        self.add(
            None,
            side_by_side(self.false_color.native, self.bands.native),
            "Show three bands as red, green and blue. Their numbers count from 0.",
        )
        self.spectrum = self.add(None, SpectrumPlot(panel.viewer), "The pixel under the pointer.")
        self.false_color.changed.connect(self._on_false_color)
        self.bands.native.editingFinished.connect(self._on_bands)

    def follow(self, layers: Layers, source: Source | None, result: Result | None) -> None:
        if source is None or source.channels <= MOST_COLORED_CHANNELS or len(source.arrays) > 1:
            self.source = self._result = None
            self.spectrum.follow(None)
            return
        old = self.source
        if not old or (old.ids, old.axes, old.spans) != (source.ids, source.axes, source.spans):
            self.bands.numbers = composite_bands(source.about, source.channels)
        self.source, self._result = source, result
        pair = Pair.of(source, result.after(), result.making.settings) if result else Pair(source)
        self.spectrum.follow(pair, Grid.of(layers[0], source.layer_axes))

    def tick(self, value: bool) -> None:
        """Without acting on it."""
        with self.false_color.changed.blocked():
            self.false_color.value = value

    def _on_bands(self) -> None:
        if self.bands.native.isModified():
            self.bands.native.setModified(False)
            self.tick(True)
            self._on_false_color()

    @reporting
    def _on_false_color(self) -> None:
        source, result = self.source, self._result
        if source is None:
            return
        if not self.false_color.value:
            self.switched.emit()
            self.composites.clear()
            return
        self.tick(False)  # Until there is something to show.
        bands = self.bands.numbers
        if (
            not isinstance(bands, tuple)
            or len(bands) != 3
            or not all(isinstance(band, int) and 0 <= band < source.channels for band in bands)
        ):
            raise ValueError(
                f"False colour: give three band numbers from 0 to {source.channels - 1}."
            )
        restored = result is not None and result.making.settings.spectra is None
        sources = [source, *([result.after()] if result and restored else [])]
        alike = result is None or not stated.rescales(result.making.settings)
        work = partial(in_one_step, "Reading the bands", false_colors, sources, bands, alike)
        self._panel.start(work, partial(self._add, source, bands))

    def _add(self, source: Source, bands: tuple[int, ...], made: list[Dressed]) -> None:
        if source is not self.source:
            return
        if not self.composites.intact:
            self.composites.clear()
        while not self.composites.put(made):
            continue
        self.tick(True)
        self.switched.emit()
        about = source.about
        names = [f"{about.wavelengths[b]:.5g}" if about.wavelengths else str(b) for b in bands]
        unit = (about.wavelength_unit or "") if about.wavelengths else "(band numbers)"
        self._panel.status.setText(
            f"Red, green and blue are {', '.join(names)} {unit}".strip() + "."
        )
