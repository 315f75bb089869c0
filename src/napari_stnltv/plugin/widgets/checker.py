"""The controls with which a result is compared with its input."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Signal

from napari_stnltv.plugin.controls.contrast import SharedContrast
from napari_stnltv.plugin.controls.form import Form, as_tooltip, one_shot, side_by_side
from napari_stnltv.plugin.controls.pickers import ImagePicker
from napari_stnltv.plugin.controls.results import ResultChoice
from napari_stnltv.plugin.controls.wiper import STEPS, Wiper
from napari_stnltv.plugin.layers import painted, view, voxels
from napari_stnltv.plugin.layers.catalog import Layers
from napari_stnltv.plugin.layers.memory import id_of, remember
from napari_stnltv.plugin.layers.output import Output
from napari_stnltv.plugin.layers.passing import Passing
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.plugin.layers.wipe import Wipe
from napari_stnltv.plugin.widgets.cubes import CubeViews
from napari_stnltv.plugin.widgets.keeper import Keeper
from napari_stnltv.plugin.widgets.panel import Panel, reporting
from napari_stnltv.plugin.widgets.profile import ProfilePlot
from napari_stnltv.plugin.work import checking
from napari_stnltv.plugin.work.task import in_one_step

_BREATH_MILLISECONDS = 10
_REMOVED = "What the result leaves of the input, as a layer of its own with a contrast to match."
_PROFILE = (
    "The values along a line, before and after. Drag over the image to draw another line, or move "
    "it with the arrow among its layer's tools."
)


class Checker(Form):
    """Shows the result that is chosen, or else the picked image. All that it knows is in layers.

    `after` are the result's layers, and `before` those of its input or of that image.
    """

    # From the input, to the result or to another view.
    looked_away = Signal()
    # To another result, or to none.
    turned = Signal()

    def __init__(
        self, panel: Panel, image: ImagePicker, suits: Callable[[Result], bool], removed: str
    ) -> None:
        super().__init__()
        self._panel, self._viewer, self.fail, self._image = panel, panel.viewer, panel.fail, image
        self.result: Result | None = None
        self.before: Layers = ()
        self.after: Layers = ()
        self._arriving = Passing(self._viewer)
        self._wipe = Wipe(self._viewer)
        self._contrast = SharedContrast(self)
        self._adjusting = False

        tip = "The results of this image, and those whose input is not open."
        self.results = self.add("Result", ResultChoice(image, suits), tip)
        self._wiper = self.add(None, Wiper(self._viewer, self._wipe))
        self.slider = self._wiper.slider
        self.show_removed = widgets.CheckBox(text=removed, tooltip=as_tooltip(_REMOVED))
        self.show_profile = widgets.CheckBox(text="Profile", tooltip=as_tooltip(_PROFILE))
        self._boxes = self.add(
            None, side_by_side(self.show_removed.native, self.show_profile.native)
        )
        self.profile = self.add(None, ProfilePlot(self._viewer), _PROFILE)
        self.cube = self.add(None, CubeViews(panel))
        self.keeper = self.add(None, Keeper(panel))

        self.slider.valueChanged.connect(self._on_slider)
        self._wiper.outdated.connect(self._apply)
        self.show_removed.changed.connect(self._on_removed)
        self.show_profile.changed.connect(self._on_profile)
        self.profile.dropped.connect(partial(self.show_profile.native.setChecked, False))
        self.cube.switched.connect(self._on_false_color)
        self.results.listed.connect(self._relisted)
        self.results.activated.connect(self.bring_forward)
        image.asked_for.connect(self._show_image)
        image.changed.connect(self._offer)
        self._contrast.changed.connect(self._wipe.follow_look)
        self._revealing = one_shot(self, self._scroll_into_view)
        # No layer may be added or removed while napari goes through its list.
        self._later = one_shot(self, self._apply)
        self._tidying = one_shot(self, self._put_away)
        self._relisted()

    def compare(self, result: Result, ways: list[Any]) -> None:
        """Show a result, in the first of the `ways` of looking that applies to it."""
        self.results.choose(result)
        self._contrast.follow(result)  # It may have been listed before its run was noted.
        self._offer()
        self.bring_forward()
        if self.cube.source is not None:
            view.follow_bands(self._viewer)
        if ways and ways[0].native.isVisibleTo(self):
            ways[0].value = True
        self.folder.expand(animate=False)
        self._revealing.start(50)  # Once the fold has been laid out.

    def ways(self) -> list[Any]:
        """The boxes that are ticked."""
        return [box for box in (self.show_removed, self.cube.false_color) if box.value]

    def bring_forward(self) -> None:
        if self.result is not None and self.before:
            voxels.line_up(self._viewer, self.result)
        self._apply()
        if shown := self.after or self.before:
            view.seek(self._viewer, shown[0])

    def show_input(self) -> None:
        """For a preview to be laid on."""
        self._leave_others()
        self._untick(0)
        self._apply()
        self.cube.composites.clear()
        if self.before:
            view.seek(self._viewer, self.before[0])

    def shut(self) -> None:
        self.cube.spectrum.follow(None)
        if not self._panel.viewer_closed():
            self.show_profile.value = False
            self.profile.put_away()
            self._leave_plain()
            self._put_away()

    def _show_image(self) -> None:
        self._leave_others()
        painted.show_only_its_own(self._viewer, self._image.layers)
        self.bring_forward()

    def _leave_others(self) -> None:
        """Leave a result that is not of the picked image."""
        if self.result is not None and self.before != self._image.layers:
            self.results.choose(None)

    def _relisted(self) -> None:
        result, layers = self.results.value, self._viewer.layers
        before = result.inputs if result else tuple(x for x in self._image.layers if x in layers)
        if (result, before) != (self.result, self.before):
            deleted = any(layer not in layers for layer in self.after) and before == self.before
            self._leave_plain()
            self.result, self.before, self.after = result, before, result.layers if result else ()
            self._tidying.start(0)
            self._contrast.follow(result)
            self._offer()
            if deleted:  # Or deleting a result would leave an empty canvas.
                self._later.start(0)
            self.turned.emit()
        elif self.show_removed.value and self._panel.task is None and not self._removed():
            self._untick(self.slider.value())
            self._later.start(0)
        self.show_row(self.results, self.results.count() > bool(result and result.inputs))

    def _offer(self) -> None:
        """Show the controls that apply."""
        result, source = self.result, None
        with suppress(ValueError):
            source = result.before() if result else self._image.source() if self.before else None
        self.show_row(self._wiper, bool(self.after and self.before))
        self.show_row(self._boxes, bool(result and source))
        self.show_removed.native.setVisible(bool(result and result.local))
        self._on_profile()
        self.cube.follow(self.before, source, result)
        self.show_row(self.cube, self.cube.source is not None)
        self.keeper.hold(result)

    def _removed(self) -> Layers:
        return self.result.removed(self._viewer) if self.result else ()

    def _leave_plain(self) -> None:
        """Leave the viewer with the plain result, or else with the input."""
        if self.slider.value() not in (0, STEPS) or self.ways():
            self._untick(STEPS)
            self._apply(uncover=False)  # What lies on top may be the image that comes next.
        self._untick(STEPS)
        self._later.stop()

    def _put_away(self) -> None:
        self._tidying.stop()
        self._arriving.clear()
        self._wipe.clear()
        self.cube.composites.clear()

    def _untick(self, share: int) -> None:
        self._adjusting = True
        self.slider.setValue(share)
        self.show_removed.value = False
        self.cube.tick(False)
        self._adjusting = False

    def _apply(self, uncover: bool = True) -> None:
        if uncover and self._tidying.isActive():
            self._put_away()
        before, after, share = self.before, self.after, self.slider.value() / STEPS
        composites, removed = self.cube.composites, self._removed()
        everything = (*before, *after, *removed, *composites.layers)
        everything += tuple(self._wipe.covering((*before, *after))) * uncover
        if self.show_removed.value and removed:
            before, after = removed, ()
        elif self.cube.false_color.value and composites.intact:
            first, *second = composites.layers
            before, after = (first,), tuple(second) or after
        if uncover and (before != self.before or (after and share > 0)):
            self.looked_away.emit()
        if before or after:
            share = 0 if not after else share if before else 1
            if not self._wipe.show(before, after, everything, share):
                self._later.start(_BREATH_MILLISECONDS)
        self._wiper.laid()
        if uncover and not self.slider.isSliderDown():
            self._wipe.tidy()

    def _on_slider(self) -> None:
        if not self._adjusting:
            with self.show_removed.changed.blocked():
                self.show_removed.value = False
            self._apply()

    def _on_profile(self) -> None:
        shown = bool(self.show_profile.value and self.before and self.after)
        self.show_row(self.profile, shown)
        self.profile.follow(self.result if shown else None)
        if shown:
            self._revealing.start(50)

    def _on_false_color(self) -> None:
        if self.cube.false_color.value:
            self._on_slider()
        else:
            self._apply()

    @reporting
    def _on_removed(self) -> None:
        if self._adjusting or (result := self.result) is None:
            return
        if self.show_removed.value and not self._removed():
            self._arriving.clear()
            arguments = result.before(), result.after(), result.making
            work = partial(in_one_step, "Finding what is left over", checking.removed, *arguments)
            self._panel.start(work, partial(self._add_removed, result), ready=self._arriving.update)
        else:
            self._apply()

    def _add_removed(self, result: Result, output: Output) -> None:
        if result != self.result:
            self._arriving.clear()
            return
        remember(result.layers, "removed", [*map(id_of, self._arriving.become(output))])
        with self.show_removed.changed.blocked():
            self.show_removed.value = True
        self._apply()
        if self.cube.source is not None:
            view.follow_bands(self._viewer)
        self._panel.status.setText(checking.meaning(result.making.settings))

    def _scroll_into_view(self) -> None:
        self._panel.scroll_area.ensureWidgetVisible(self.keeper, 0, 0)
        if not self.profile.isHidden():
            self._panel.scroll_area.ensureWidgetVisible(self.profile, 0, 0)
