"""Thumbnails of colour layers that are not 8-bit.

napari leaves their contrast out, and takes 1 for white, so a restored photograph's is all white.
"""

from typing import Any

import numpy as np

from napari_stnltv.presentation.colors import scaled


def mend_thumbnail(layer: Any) -> None:
    """For as long as the layer lives."""
    if layer.rgb and layer.dtype != np.uint8:
        layer.events.thumbnail.connect(_on_thumbnail)
        _draw(layer)


def _on_thumbnail(event: Any) -> None:
    _draw(event.source)


def _draw(layer: Any) -> None:
    try:
        # Private, but the public way to the plane would read a lazy layer once more.
        plane = layer._slice.thumbnail.raw
    except AttributeError:
        return
    step = max(plane.shape[-3:-1]) / len(layer.thumbnail)
    rows, columns = (
        (step * np.arange(max(int(size / step), 1))).astype(int) for size in plane.shape[-3:-1]
    )
    small = np.asarray(plane)[..., rows[:, None], columns, :3]
    small = np.fmax.reduce(small) if small.ndim > 3 else small
    rgb = np.nan_to_num(scaled(small, [layer.contrast_limits])) ** layer.gamma
    with layer.events.thumbnail.blocker():  # The list draws it after the event that led here.
        layer.thumbnail = np.dstack([rgb, np.full(rgb.shape[:2], layer.opacity)])
