"""Turning the viewer to an image, and keeping a cube readable as its band slider moves."""

from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.plugin.layers.catalog import (
    Layers,
    layers_of,
    letter_of,
    propose_axes,
    record_of,
    role_of,
    samples_of,
    scene_of,
)
from napari_stnltv.plugin.layers.passing import set_contrast
from napari_stnltv.presentation.bands import rounded
from napari_stnltv.presentation.colors import display_range, symmetric_range

_sliders: "WeakKeyDictionary[Any, _BandSlider]" = WeakKeyDictionary()
# Of the canvas, the share that an image fills when the view goes to it.
_FILL = 0.95
# Below this share of that size a result cannot be judged. More would undo the user's own zoom.
_TINY = 0.5


def face(viewer: Any, layer: Any, axes: str) -> None:
    """Show Y down and X across, unless the user is looking at a section or a volume."""
    dims = viewer.dims
    dimensions = {a: d + dims.ndim - layer.ndim for d, a in enumerate(axes[: layer.ndim])}
    plane = tuple(dimensions[letter] for letter in _plane(layer, axes))
    if dims.ndisplay == 2 and tuple(dims.displayed) != plane:
        dims.order = (*(d for d in range(dims.ndim) if d not in plane), *plane)
        go_to(viewer, layer)


def _plane(layer: Any, axes: str) -> str:
    """A scan along one line shows its depth, or else its time, in place of the other direction."""
    sizes = dict(zip(axes, samples_of(layer).shape, strict=False))
    long = [letter for letter in "TZYX" if sizes.get(letter, 1) > 1]
    return "".join(long[-2:]) if len(long) > 1 and long[-1] in "YX" else "YX"


def name_axes(viewer: Any, layers: Layers, axes: str) -> None:
    """Put the letters on the layers and their sliders, but for a label that means the same."""
    for layer in layers:
        pairs = zip(layer.axis_labels, axes, strict=False)
        layer.axis_labels = [label if letter_of(label) == a else a for label, a in pairs]
    # napari takes its sliders' names from one layer, which may be another.
    labels = layers[0].axis_labels
    viewer.dims.axis_labels = (*viewer.dims.axis_labels[: -len(labels)], *labels)


def edge_on(viewer: Any, layer: Any, axes: str) -> bool:
    """Whether channels, time or a lone row run across the screen, which shows no image at all."""
    shown = (d - viewer.dims.ndim + layer.ndim for d in viewer.dims.displayed)
    shape = samples_of(layer).shape
    return any(d < 0 or axes[d] in "CT" or shape[d] == 1 for d in shown)


def go_to(viewer: Any, layer: Any) -> None:
    """Fit the view to one layer, which may lie far from the others on the microscope's stage."""
    dims = viewer.dims
    viewer.reset_view()
    last = np.array(samples_of(layer).shape[: layer.ndim]) - 1
    first = dims.ndim - layer.ndim
    for axis, place in enumerate(layer.data_to_world(last // 2), first):
        dims.set_point(axis, place)
    if len(viewer.layers) > 1:
        _fit(viewer, layer)


def _fit(viewer: Any, layer: Any, below: float = np.inf) -> None:
    """Fill the canvas with a plane, if it takes less than the share `below` of that."""
    dims, camera = viewer.dims, camera_of(viewer)
    shown = [d - dims.ndim for d in dims.displayed]
    if dims.ndisplay == 2 and min(shown) >= -layer.ndim:
        low, high = viewer.layers.get_extent([layer]).world[:, shown]
        canvas = viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size
        zoom = _FILL * np.min(np.array(canvas) / (high - low + layer.extent.step[shown]))
        if camera.zoom < below * zoom:
            camera.center, camera.zoom = tuple((low + high) / 2), zoom


def camera_of(viewer: Any) -> Any:
    return getattr(viewer, "scene", viewer).camera


def canvas_grid(viewer: Any) -> Any:
    return getattr(viewer, "canvas", viewer).grid


def in_view(viewer: Any, layer: Any) -> Array:
    """For each dimension, the first index that is on the screen and the one after the last."""
    shape = np.array(samples_of(layer).shape[: layer.ndim])
    factor = layer.downsample_factors[layer.data_level] if layer.multiscale else 1
    first, last = layer.corner_pixels
    known = (last > first) & (viewer.dims.ndisplay == 2)
    return np.where(
        known, np.minimum([first * factor, (last + 1) * factor], shape), [0 * shape, shape]
    )


def seek(viewer: Any, layer: Any) -> None:
    """Go to a layer that the view has left altogether, as for beads elsewhere on the stage.

    One that has become tiny, as when the view went to a wider control, is enlarged.
    """
    dims, camera = viewer.dims, camera_of(viewer)
    point = np.array(dims.point, float)
    point[list(dims.displayed)] = camera.center[-len(dims.displayed) :]
    index, shape = layer.world_to_data(point), np.array(samples_of(layer).shape[: layer.ndim])
    # Panning beyond the edge is usual, while a slider beyond it shows nothing.
    margin = np.where(np.isin(np.arange(dims.ndim)[-layer.ndim :], dims.displayed), shape, 0.5)
    if ((index < -margin) | (index > shape - 1 + margin)).any():
        go_to(viewer, layer)
    elif not canvas_grid(viewer).enabled:
        _fit(viewer, layer, _TINY)
    if viewer in _sliders:  # Other layers may be on show than when it last moved.
        _sliders[viewer].update()


def mend_contrast(layers: Layers) -> None:
    """napari's reader counts a nodata value such as -32768 as the darkest sample."""
    for layer in layers:
        nodata = getattr(scene_of(layer), "nodata", None)
        if "image" not in record_of(layer) and nodata and nodata in layer.contrast_limits:
            limits = display_range(samples_of(layer), nodata)
            layer.contrast_limits_range = layer.contrast_limits = limits


def follow_bands(viewer: Any) -> None:
    """From now on, show the wavelength on the band slider and set the contrast for each band."""
    if viewer not in _sliders:
        _sliders[viewer] = _BandSlider(viewer)
    _sliders[viewer].update()


class _BandSlider:
    """Belongs to the viewer and to no widget, since a cube is browsed without any."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = ref(viewer)
        self._labelled: dict[int, tuple[str, str]] = {}
        viewer.dims.events.point.connect(self.update)
        viewer.dims.events.axis_labels.connect(self._label)

    def update(self) -> None:
        self._label()
        cubes = list(self._cubes())
        by_image = {record_of(cube[0]).get("image"): cube for cube in cubes}
        by_image.pop(None, None)  # Such as the strip of a wipe, which is nobody's source.
        found: dict[int, tuple[float, float]] = {}
        # Limits that are no longer ours were set by the user.
        ours = [
            c for c in cubes if record_of(c[0]).get("band_limits") == tuple(c[0].contrast_limits)
        ]
        for cube in ours:
            layer, record = cube[0], record_of(cube[0])
            # A result shares its source's limits, or flipping between them would mislead.
            model = by_image.get(record.get("bands_of"), cube)
            if id(model[0]) not in found:
                found[id(model[0])] = _band_limits(*model)
            low, high = found[id(model[0])]
            set_contrast(layer, (low, high))
            # Under the whole cube's range, the two handles of a faint band would lie on one spot.
            layer.contrast_limits_range = (low - (high - low) / 2, high + (high - low) / 2)
            record["band_limits"] = tuple(layer.contrast_limits)

    def _cubes(self) -> Any:
        """(layer, its dimension of C, the band in view), from the top of the list down."""
        from napari.layers import Image

        viewer: Any = self._viewer()
        for layer in reversed(viewer.layers):
            if isinstance(layer, Image) and not layer.rgb and 2 < layer.ndim <= viewer.dims.ndim:
                axis = propose_axes((layer,))[0].find("C")
                if axis >= 0 and (count := samples_of(layer).shape[axis]) > 1:
                    band = round(layer.world_to_data(viewer.dims.point)[axis])
                    yield layer, axis, min(max(band, 0), count - 1)

    def _of_other_images(self) -> dict[int, str]:
        """A stack that is on show shares a cube's slider, and its planes have no wavelength."""
        viewer: Any = self._viewer()
        shown = [x for x in layers_of(viewer, "Image") if x.visible and role_of(x) != "passing"]
        if not shown or not any(self._cubes()):
            return {}
        top = shown[-1]
        letters = propose_axes((top,))[0][: top.ndim]
        return {d - top.ndim: letter for d, letter in enumerate(letters) if letter in "TZ"}

    def _label(self) -> None:
        dims = self._viewer().dims  # type: ignore[union-attr]
        wanted = self._of_other_images()
        for layer, axis, band in sorted(self._cubes(), key=lambda cube: not cube[0].visible):
            if name := _band_name(layer, axis, band):
                wanted.setdefault(axis - layer.ndim, name)
        labels, labelled = list(dims.axis_labels), {}
        for axis in range(-dims.ndim, 0):
            plain, ours = self._labelled.get(axis, (None, None))
            plain = plain if labels[axis] == ours else labels[axis]
            labels[axis] = wanted.get(axis) or plain
            labelled[axis] = (plain, labels[axis])
        self._labelled = labelled  # type: ignore[assignment]
        if tuple(labels) != tuple(dims.axis_labels):
            dims.axis_labels = labels


def _band_name(layer: Any, axis: int, band: int) -> str:
    scene = scene_of(layer)
    if scene is None or (scene.axes or "").find("C") != axis:
        return ""
    if len(scene.wavelengths or ()) > band:
        name = f"{scene.wavelengths[band]:.5g} {scene.wavelength_unit or ''}"  # type: ignore[index]
    else:
        name = (scene.channel_names or ())[band] if len(scene.channel_names or ()) > band else ""
    return rounded(name).strip()[:24] + " (bad)" * (band in scene.bad_channels)


def _band_limits(layer: Any, axis: int, band: int) -> tuple[float, float]:
    samples = samples_of(layer)[(slice(None),) * axis + (band,)]
    if record_of(layer).get("role") == "difference":
        return symmetric_range(samples)
    return display_range(samples, getattr(scene_of(layer), "nodata", None))
