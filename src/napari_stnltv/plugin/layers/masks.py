"""Telling a mask of labels from an image of whole numbers, and laying it over its image."""

from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.plugin.layers.catalog import layers_of, samples_of

# The share of labelled pixels that equal their neighbour. Cells four pixels wide reach it, and
# photon counts that were enlarged twice do not.
_FLAT = 0.7
# Below this share the values are grain, as those of a few photons are.
_GRAINY = 0.35
# Grain of more values than this is a measurement. Fewer may be the classes of single pixels.
_MOST_CLASSES = 32
# More samples find sparser labels, and take longer.
_MOST_SAMPLES = 1 << 20


def is_mask(data: Any, in_doubt: bool) -> bool:
    """napari takes all integers of 32 bits or more for labels, but some are plainly counts."""
    if data.dtype.kind not in "iu" or data.dtype.itemsize < 4:
        return False
    if not in_doubt:
        return is_flat(data)
    return not (is_grainy(data) and len(np.unique(_rows(data))) > _MOST_CLASSES)


def is_flat(data: Any) -> bool:
    """Whether it is patches of whole numbers on a background of zero."""
    if data.dtype.kind == "f":
        return False
    rows = _rows(data)
    return bool(_flatness(rows) >= _FLAT and rows.min() == 0)


def is_grainy(data: Any) -> bool:
    return _flatness(_rows(data)) < _GRAINY


def place_of_its_image(shape: Shape) -> dict[str, Any]:
    """Our reader puts an image where its file says, so a mask of its size has to follow it."""
    import napari

    viewer = napari.current_viewer()
    for layer in reversed(layers_of(viewer, "Image") if viewer else []):
        if tuple(samples_of(layer).shape[: layer.ndim])[-len(shape) :] == tuple(shape):
            names = ("scale", "translate", "units")
            return {name: tuple(getattr(layer, name))[-len(shape) :] for name in names}
    return {}


def _flatness(rows: Array) -> float:
    """NaN if nothing is labelled."""
    same = (rows[:, 1:] == rows[:, :-1])[rows[:, 1:] != 0]
    return float(same.mean()) if same.size else np.nan


def _rows(data: Any) -> Array:
    """Some of the array's rows; of a lazy one, those in the middle."""
    if not isinstance(data, np.ndarray):
        reach = int(np.sqrt(_MOST_SAMPLES)) // 2
        plane = (slice(max(n // 2 - reach, 0), n // 2 + reach) for n in data.shape[-2:])
        return np.asarray(data[(*(n // 2 for n in data.shape[:-2]), *plane)])
    return data[..., :: 1 + data.size // _MOST_SAMPLES, :].reshape(-1, data.shape[-1])
