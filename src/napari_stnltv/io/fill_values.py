"""Borders whose fill value differs from band to band, in a file that can declare only one."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.layout import arrange, channel_count, sizes
from napari_stnltv.scene import Scene

# Patches of this side are looked at: larger ones find thinner wedges, and slow the opening.
_PATCH = 64
# With thousands of bands the patches shrink, to hold no more samples than this each.
_PATCH_SAMPLES = 2**22
# A fill is one spectrum that many pixels repeat exactly, far from all that was measured.
_FEWEST_PIXELS = 8
_DEVIATIONS = 4


def unify_fill(scene: Scene, path: Path) -> Scene:
    """Give the other bands of a nodata border the nodata value too."""
    if scene.nodata is None or channel_count(scene) < 2 or set(scene.axes or "") != set("YXC"):
        return scene
    dtype = scene.data.dtype
    with np.errstate(all="ignore"):
        marker = np.asarray(scene.nodata).astype(dtype)[()]
    if dtype.kind != "f" and marker != scene.nodata:
        return scene
    pixels = _sample(scene)
    marked = np.isnan(pixels) if np.isnan(marker) else pixels == marker
    # A band that is nodata everywhere marks no border.
    partly = marked[:, ~marked.all(axis=0)].any(axis=1) & ~marked.all(axis=1)
    if partly.sum() < _FEWEST_PIXELS:
        return scene
    rows = np.flatnonzero(partly)
    known = np.where(marked, 0, pixels)
    _, first, counts = np.unique(known[rows], axis=0, return_index=True, return_counts=True)
    example = rows[first[counts.argmax()]]
    fill, bands = pixels[example], ~marked[example]
    measured = pixels[~partly & ~marked.all(axis=1)][:, bands].astype(float)
    if counts.max() < _FEWEST_PIXELS or not _stands_apart(fill[bands].astype(float), measured):
        return scene
    values = ", ".join(f"{value:g}" for value in np.unique(fill[bands])[:4])
    warn(path, f"its border is {values} in {bands.sum()} bands; that was read as nodata too.")
    data = np.where(scene.data == arrange(fill, "C", scene.axes or ""), marker, scene.data)
    return replace(scene, data=data)


def _sample(scene: Scene) -> np.ndarray:
    """(pixels, channels) from the corners, the middles of the sides and the centre."""
    size, axes = sizes(scene), scene.axes or ""
    spans, side = {}, max(1, min(_PATCH, math.isqrt(_PATCH_SAMPLES // size["C"])))
    for axis in "YX":
        starts = (0, (size[axis] - side) // 2, size[axis] - side)
        whole = size[axis] <= 3 * side
        spans[axis] = [slice(None)] if whole else [slice(n, n + side) for n in starts]
    boxes = itertools.product(*(spans.get(axis, [slice(None)]) for axis in axes))
    patches = (arrange(np.asarray(scene.data[box]), axes, "YXC") for box in boxes)
    return np.concatenate([patch.reshape(-1, size["C"]) for patch in patches])


def _stands_apart(fill: np.ndarray, measured: np.ndarray) -> bool:
    """Whether no band's fill could be a measurement. A saturated patch lies above; a fill below."""
    measured = measured[np.isfinite(measured).all(axis=1)]
    if len(measured) < _FEWEST_PIXELS:
        return False
    low, high = measured.min(axis=0), measured.max(axis=0)
    impossible = (fill < low) & (fill < 0) & (low - fill > measured.std(axis=0))
    far = np.maximum(low - fill, (fill - high) / _DEVIATIONS) > _DEVIATIONS * measured.std(axis=0)
    return bool((impossible | far).all())
