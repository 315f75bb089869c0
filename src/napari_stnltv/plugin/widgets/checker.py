"""The controls with which a result is compared with its input."""

from contextlib import suppress
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QSlider

from napari_stnltv.plugin.controls.form import Form, Numbers, button, one_shot, side_by_side
from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.plugin.layers import view
from napari_stnltv.plugin.layers.catalog import Layers, record_of
from napari_stnltv.plugin.layers.output import Dressed, Output
from napari_stnltv.plugin.layers.passing import Passing, set_contrast
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.plugin.layers.wipe import Wipe
from napari_stnltv.plugin.widgets.keeper import Keeper
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.widgets.spectrum import Curve, SpectrumPlot
from napari_stnltv.plugin.work.composite import false_colors
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.plugin.work.task import in_one_step
from napari_stnltv.presentation import stated
from napari_stnltv.presentation.colors import MOST_COLORED_CHANNELS, composite_bands
from napari_stnltv.presentation.corrections import also_removed

_STEPS = 100
_BREATH_MILLISECONDS = 10
_REMOVED = "It should be grain, stronger in bright places. Edges mean too high a strength."
_SHARPENED = "With a blur it holds the noise, and the haze that was gathered back into the detail."
_RESIDUAL = "It is near 1 where only noise is left. Far above that, a dye may be missing."


class Checker(Form):
    """`before` is the image in hand, and `after` its latest result, if it has one."""

    # From the input, to the result or to another view.
    looked_away = Signal()

    def __init__(self, panel: Panel, removed: str) -> None:
        super().__init__()
        self._panel, self._viewer, self.fail = panel, panel.viewer, panel.fail
        self.before: Layers = ()
        self.after: Layers = ()
        self._source: Source | None = None
        self._made: tuple[Run, Output] | None = None
        self._removed: Layers = ()
        self._composites = Passing(self._viewer)
        self._arriving = Passing(self._viewer)
        self._wipe = Wipe(self._viewer)
        self._linked = self._adjusting = False

        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, _STEPS)
        self.slider.setValue(_STEPS)
        # The handle is the divide, with before on its left. The value is the share of after.
        self.slider.setInvertedAppearance(True)
        self._sides = QLabel("Before"), QLabel("After")
        flip = button("Flip", "Switch between before and after, in all channels.", self.flip)
        self._wiper = self.add(
            None,
            side_by_side(self._sides[0], self.slider, self._sides[1], flip),
            "Drag the divide between the input, on the left, and the result.",
        )
        self.show_removed = self.add(
            None,
            widgets.CheckBox(text=removed),
            "What the result leaves of the input, as a layer of its own with a contrast to match.",
        )
        self.false_color = widgets.CheckBox(text="False colour")
        self.bands = Numbers("False colour", "red, green, blue")
        self._coloring = self.add(
            None,
            side_by_side(self.false_color.native, self.bands.native),
            "Show three bands as red, green and blue. Their numbers count from 0.",
        )
        self.spectrum = self.add(None, SpectrumPlot(self._viewer), "The pixel under the pointer.")
        self.keeper = self.add(None, Keeper(panel))

        self.slider.valueChanged.connect(self._on_slider)
        self.slider.sliderReleased.connect(self._wipe.tidy)
        self.show_removed.changed.connect(self._on_removed)
        self.false_color.changed.connect(self._on_false_color)
        self.bands.native.editingFinished.connect(self._on_bands)
        self._listener = Listener(self)
        self._listener.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        self._revealing = one_shot(self, self._scroll_into_view)
        # No layer may be added or removed while napari goes through its list.
        self._later = one_shot(self, self._apply)

    def examine(self, layers: Layers, axes: str) -> None:
        """Turn to an image that has no result yet."""
        self._put_away()
        self.before, self.after, self._made, self._source = layers, (), None, None
        with suppress(ValueError):
            self._source = take(layers, axes)
        self._offer()
        if self._source is not None and self._is_cube():
            self.bands.numbers = composite_bands(self._source.about, self._source.channels)

    def compare(self, run: Run, output: Output, before: Layers, after: Layers) -> None:
        """Show a new result in the way in which the last one was being looked at."""
        wanted = [box for box in (self.show_removed, self.false_color) if box.value]
        if before != self.before:
            self.examine(before, run.source.layer_axes)
        self._put_away()
        self.after, self._made, self._source = after, (run, output), run.source
        pairs = zip(before, after, strict=False)
        alike = all(old.contrast_limits == new.contrast_limits for old, new in pairs)
        self._linked = output.same_layers and alike and output.limits is None
        for layer in (*before, *after):
            for name in ("contrast_limits", "gamma", "colormap"):
                self._listener.listen(layer.events[name], self._on_look)
        self._offer()
        self._apply()
        if self._is_cube():
            view.follow_bands(self._viewer)
        if wanted and not wanted[0].native.isHidden():
            wanted[0].value = True

    def reveal(self) -> None:
        view.seek(self._viewer, self.after[0])
        self.folder.expand(animate=False)
        self._revealing.start(50)  # Once the fold has been laid out.

    def flip(self) -> None:
        self.slider.setValue(0 if self.slider.value() == _STEPS else _STEPS)

    def show_input(self) -> None:
        """For a preview to be laid on."""
        self._set(self.slider, 0)
        for box in (self.show_removed, self.false_color):
            self._set(box, False)
        self._apply()
        self._composites.clear()
        if self.before:
            view.seek(self._viewer, self.before[0])

    def shut(self) -> None:
        self.spectrum.follow([])
        if not self._panel.viewer_closed():
            self._put_away()

    def _is_cube(self) -> bool:
        source = self._source
        return (
            source is not None
            and source.channels > MOST_COLORED_CHANNELS
            and len(source.arrays) == 1
        )

    def _offer(self) -> None:
        """Show the controls that apply."""
        run, output = self._made or (None, None)
        local = run is not None and run.job is not None and run.job.local
        self.show_row(self._wiper, bool(self.after and self.before))
        self.show_row(self.show_removed, local)
        for control in (self._coloring, self.spectrum):
            self.show_row(control, self._is_cube())
        self.keeper.hold(run, self.after)
        curves: list[Curve] = []
        if self._source is not None and self.before and self._is_cube():
            curves.append(("Before", self.before[0], self._source, None))
            if run is not None and output is not None and self.after:
                spectra = run.settings.spectra
                name = "After" if spectra is None else "Fitted"
                if run.used is not None and stated.corrects(run.used):
                    curves[0] = (
                        "Before, corrected",
                        self.before[0],
                        run.stated_source(run.used),
                        None,
                    )
                curves.append((name, self.after[0], take(self.after, output.layer_axes), spectra))
        self.spectrum.follow(curves)

    def _put_away(self) -> None:
        """Leave the viewer with the plain result, or else with the input."""
        if (
            self.slider.value() not in (0, _STEPS)
            or self.show_removed.value
            or self.false_color.value
        ):
            self._set(self.slider, _STEPS)
            for box in (self.show_removed, self.false_color):
                self._set(box, False)
            self._apply(uncover=False)  # What lies on top may be the image that comes next.
        self._set(self.slider, _STEPS)
        self._removed = ()
        self._later.stop()
        self._arriving.clear()
        self._wipe.clear()
        self._composites.clear()

    def _set(self, control: Any, value: Any) -> None:
        self._adjusting = True
        control.setValue(value) if control is self.slider else setattr(control, "value", value)
        self._adjusting = False

    def _apply(self, uncover: bool = True) -> None:
        before, after, share = self.before, self.after, self.slider.value() / _STEPS
        everything = (*before, *after, *self._removed, *self._composites.layers)
        everything += tuple(self._wipe.covering(before)) * uncover
        axes = record_of(after[0])["axes"] if after else ""
        if self.show_removed.value and self._removed:
            before, after = self._removed, ()
        elif self.false_color.value and self._composites.intact:
            first, *second = self._composites.layers
            before, after = (first,), tuple(second) or after
        if uncover and (before != self.before or (after and share > 0)):
            self.looked_away.emit()
        for side, end in zip(self._sides, (1, 0), strict=True):
            side.setEnabled(share != end)
        if before or after:
            share = 0 if not after else share if before else 1
            if not self._wipe.show(before, after, everything, share, axes.find("X")):
                self._later.start(_BREATH_MILLISECONDS)
        if not self.slider.isSliderDown():
            self._wipe.tidy()

    def _on_slider(self) -> None:
        if not self._adjusting:
            self._set(self.show_removed, False)
            self._apply()

    @reporting
    def _on_removed(self) -> None:
        if self._adjusting or self._made is None:
            return
        if self.show_removed.value and not self._removed:
            run, output = self._made
            self._arriving.clear()
            work = partial(in_one_step, "Finding what is left over", run.removed, output)
            self._panel.start(work, partial(self._add_removed, run), ready=self._arriving.update)
        else:
            self._apply()

    def _add_removed(self, run: Run, output: Output) -> None:
        if self._made is None or self._made[0] is not run:
            self._arriving.clear()
            return
        self._removed = tuple(self._arriving.become(output))
        self._apply()
        if self._is_cube():
            view.follow_bands(self._viewer)
        job = run.job
        blurred = job is not None and job.settings.psf is not None
        unmixed = run.settings.spectra is not None
        mended = also_removed((run.used or run.settings).chosen)
        text = (_SHARPENED if blurred else _REMOVED) + mended
        self._panel.status.setText(_RESIDUAL if unmixed else text)

    def _on_bands(self) -> None:
        if self.bands.native.isModified():
            self.bands.native.setModified(False)
            self._set(self.false_color, True)
            self._on_false_color()

    @reporting
    def _on_false_color(self) -> None:
        source = self._source
        if self._adjusting or source is None:
            return
        if not self.false_color.value:
            self._apply()
            self._composites.clear()
            return
        self._set(self.false_color, False)  # Until there is something to show.
        bands = self.bands.numbers
        if (
            not isinstance(bands, tuple)
            or len(bands) != 3
            or not all(isinstance(band, int) and 0 <= band < source.channels for band in bands)
        ):
            raise ValueError(
                f"False colour: give three band numbers from 0 to {source.channels - 1}."
            )
        sources = [source]
        if self.after and self._made is not None and self._made[1].same_layers:
            sources.append(take(self.after, self._made[1].layer_axes))
        alike = self._made is None or self._made[1].limits is None
        work = partial(in_one_step, "Reading the bands", false_colors, sources, bands, alike)
        self._panel.start(work, partial(self._add_composites, source, bands))

    def _add_composites(self, source: Source, bands: tuple[int, ...], made: list[Dressed]) -> None:
        if source is not self._source:
            return
        if not self._composites.intact:
            self._composites.clear()
        while not self._composites.put(made):
            continue
        self._set(self.false_color, True)
        self._set(self.show_removed, False)
        self._apply()
        about = source.about
        names = [f"{about.wavelengths[b]:.5g}" if about.wavelengths else str(b) for b in bands]
        unit = (about.wavelength_unit or "") if about.wavelengths else "(band numbers)"
        self._panel.status.setText(
            f"Red, green and blue are {', '.join(names)} {unit}".strip() + "."
        )

    def _on_look(self, event: Any) -> None:
        """Before and after are compared fairly only under one contrast."""
        if self._linked and len(self.before) == len(self.after):
            for pair in zip(self.before, self.after, strict=True):
                if event.source in pair:
                    other = pair[pair[0] is event.source]
                    set_contrast(other, event.source.contrast_limits)
                    if other.gamma != event.source.gamma:
                        other.gamma = event.source.gamma
        self._wipe.follow_look()

    def _on_layer_removed(self, event: Any) -> None:
        layer = event.value
        if layer in self._removed:
            self._removed = tuple(each for each in self._removed if each is not layer)
            if not self._removed:
                self._set(self.show_removed, False)
                self._later.start(0)
        elif layer in self.after:
            # Or deleting a result would leave an empty canvas.
            self.after, self._made = (), None
            for each in self.before:
                each.visible = True
            self._offer()
            self._later.start(0)

    def _scroll_into_view(self) -> None:
        self._panel.scroll_area.ensureWidgetVisible(self.keeper, 0, 0)
