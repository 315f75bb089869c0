"""Controls that choose among the viewer's images, and keep up as these come and go."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QListWidget, QListWidgetItem

from napari_stnltv.plugin.controls.form import Form, button, explain, narrow, note, side_by_side
from napari_stnltv.plugin.controls.watching import Watching, fill
from napari_stnltv.plugin.layers import catalog, view
from napari_stnltv.plugin.layers.catalog import (
    KEY,
    Layers,
    images_of,
    layers_of,
    record_of,
    role_of,
)
from napari_stnltv.plugin.layers.memory import id_of, with_ids
from napari_stnltv.plugin.layers.metadata import voxel_size
from napari_stnltv.plugin.layers.source import Source, take

_ONLY_RESULTS = "A result is not restored again. To check it, open the image that it was made from."


class ImagePicker(Form, Watching):
    """An image of one layer or several, with its axes.

    It moves on to any new image whose record has the role `follows`, and prefers one at first.
    Without `results`, it lists no result and nothing that was removed from one.

    Attributes
    ----------
    moves_to
        Whether to move on also to an image that the user has just opened.
    diverts
        Offered such an image's layer first, and says whether it took it for something else.
    spared
        Gives the layers that serve as something else, which only `use_selected` takes.
    mistaken
        True while it goes back from an image that was opened for another purpose.
    """

    leaving = Signal()
    picked = Signal()
    # By the user, from the list.
    asked_for = Signal()

    def __init__(
        self, viewer: Any, label: str, tip: str, follows: str, results: bool = True
    ) -> None:
        super().__init__()
        self.layers: Layers = ()
        self._options: list[Layers] = []
        self._follows, self._by_hand = follows, False
        self._earlier: tuple[str, ...] = ()
        self._unlisted = () if results else ("result", "difference")
        self.mistaken = False
        self.moves_to: Callable[[Layers], bool] = lambda layers: False
        self.diverts: Callable[[Any], bool] = lambda layer: False
        self.spared: Callable[[], set[Any]] = set
        self.box = QComboBox()
        narrow(self.box)
        explain(self.box, tip)
        self.box.activated.connect(self._on_activated)
        selected = button(
            "Selected",
            "Take the layers that are selected in the layer list as the channels of one image.",
            self.use_selected,
        )
        self.add(label, side_by_side(self.box, selected), tip)
        self.axes = self.add(
            "Axes",
            widgets.LineEdit(),
            "A letter for each axis of the layer: T time, Z depth, C channel or band, Y and X. "
            "With several layers, leave out C.",
        )
        self.summary = self.add(None, note())
        self.axes.changed.connect(self._describe)
        self.axes.native.textEdited.connect(self._remember)
        self._guessed = False
        self.watch(viewer)

    def source(self) -> Source:
        return take(self.layers, self.axes.value)

    @property
    def source_ids(self) -> tuple[str, ...]:
        return tuple(map(id_of, self.layers))

    @property
    def valid(self) -> bool:
        try:
            return bool(self.source())
        except ValueError:
            return False

    def pick(self, layers: Layers) -> None:
        images = self._images()
        self._by_hand = bool(layers) and layers not in images
        self._options = [*images, layers] if self._by_hand else images
        names = [catalog.name_of(image) for image in self._options]
        fill(self.box, names, self._options.index(layers) if layers else -1)
        if layers != self.layers:
            self.leaving.emit()
            if not set(layers) & set(self.layers):
                self._earlier = self.source_ids
            self.layers = layers
            axes, self._guessed = catalog.propose_axes(layers) if layers else ("", False)
            with self.axes.changed.blocked():
                self.axes.value = axes
            if self._describe():
                self._turn_view(always=False)
            self.changed.emit()
            self.picked.emit()
        elif not layers:
            self._describe()

    def go_back(self) -> None:
        """To the image before, if this one turns out to have been opened for another purpose."""
        if earlier := with_ids(self.viewer, self._earlier):
            self._correct(earlier)

    def use_selected(self) -> None:
        self.pick(self._selected() or self.layers)

    def refresh(self, added: Any) -> None:
        images = self._images()
        left = tuple(layer for layer in self.layers if layer in self.viewer.layers)
        if left and not self._by_hand and self.spared().intersection(left):
            earlier = with_ids(self.viewer, self._earlier)
            self._correct(earlier if earlier in images else next(reversed(images), ()))
            left = self.layers
        role = None if added is None else role_of(added)
        new = next((image for image in images if added in image), None)
        opened = new and role is None and not self.diverts(added) and self.moves_to(new)
        if new and (role == self._follows or opened):
            left, self._by_hand = (added,), False
        if not left:
            left = self._first_choice(images)
            self._by_hand = len(left) > 1
        if left and not self._by_hand:
            left = next((image for image in images if left[0] in image), left)
        self.pick(left)
        if opened and self._describe():
            self._turn_view(always=True)

    def edited(self, layer: Any) -> None:
        if layer in self.layers:
            self._describe()
            self.changed.emit()

    def _images(self) -> list[Layers]:
        images = filter(self.spared().isdisjoint, images_of(self.viewer))
        return [image for image in images if role_of(image[0]) not in self._unlisted]

    def _correct(self, layers: Layers) -> None:
        self.mistaken = True
        try:
            self.pick(layers)
        finally:
            self.mistaken = False

    def _selected(self) -> Layers:
        selection = self.viewer.layers.selection
        return tuple(layer for layer in layers_of(self.viewer, "Image") if layer in selection)

    def _first_choice(self, images: list[Layers]) -> Layers:
        roles = [(role_of(image[0]), image[:1]) for image in images]
        wanted = [layers for role, layers in roles if role == self._follows]
        plain = [layers for role, layers in roles if role is None]
        selected = tuple(x for x in self._selected() if any(x in image for image in images))
        if selected and role_of(selected[0]) in (None, self._follows):
            return selected
        # A reopened result has a role that its record does not state.
        made = [image for image in images if "role" in record_of(image[0])]
        return (wanted or plain or [x for x in made if set(x) & set(selected)] or made or [()])[-1]

    def _on_activated(self, index: int) -> None:
        self.pick(self._options[index])
        view.seek(self.viewer, self.layers[0])
        self.asked_for.emit()

    def _remember(self, text: str) -> None:
        """Typed axes go into the layers' records, where the other widgets find them."""
        self._guessed = False
        if self._describe():
            for layer in self.layers:
                typed = {"axes": text.strip().upper(), "guessed": None}
                layer.metadata[KEY] = record_of(layer) | typed
            view.name_axes(self.viewer, self.layers, text.strip().upper())
            self._turn_view(always=True)

    def _turn_view(self, always: bool) -> None:
        layer, axes = self.layers[0], self.axes.value.strip().upper()
        if always or view.edge_on(self.viewer, layer, axes):
            view.face(self.viewer, layer, axes)
        view.mend_contrast(self.layers)
        if "C" in axes and not layer.rgb:
            view.follow_bands(self.viewer)

    def _describe(self) -> bool:
        try:
            source = self.source()
        except ValueError as error:
            hidden = (x for x in images_of(self.viewer) if role_of(x[0]) in self._unlisted)
            only_results = not self.layers and any(hidden)
            self.summary.setText(_ONLY_RESULTS if only_results else str(error))
            return False
        text = " × ".join(f"{letter} {size}" for letter, size in source.sizes.items())
        text += f", in {len(self.layers)} layers" if len(self.layers) > 1 else ""
        lines = [text + ". A guess: please check." * self._guessed, voxel_size(source.about)]
        if role_of(self.layers[0]) == "result" and self._unlisted:
            lines.append("This is a result already. Restore its input instead.")
        self.summary.setText("\n".join(filter(None, lines)))
        return True


class ImageChecklist(QListWidget, Watching):
    """Any number of the images that `suits` accepts. New ones are ticked."""

    changed = Signal()

    def __init__(self, viewer: Any, suits: Callable[[Layers], bool]) -> None:
        super().__init__()
        self._suits = suits
        self._images: list[Layers] = []
        self.setFixedHeight(84)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.itemChanged.connect(self.changed)
        self.watch(viewer)

    @property
    def value(self) -> list[Layers]:
        items = zip(self._images, map(self.item, range(self.count())), strict=True)
        return [i for i, item in items if item and item.checkState() == Qt.CheckState.Checked]

    def refresh(self, added: Any = None) -> None:
        before = self.value
        unticked = [image for image in self._images if image not in before]
        self._images = [image for image in images_of(self.viewer) if self._suits(image)]
        self.clear()
        for image in self._images:
            item = QListWidgetItem(catalog.name_of(image))
            ticked = image not in unticked
            item.setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
            self.addItem(item)
        if self.value != before:
            self.changed.emit()
