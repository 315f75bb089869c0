"""Bringing each channel to the range in which the paper's experiments are set."""

import numpy as np

from napari_stnltv.core.arrays import Array

PAPER_RANGE = (0.0, 255.0)


def stretched(image: Array, axes: str) -> Array:
    """Each channel spread over `PAPER_RANGE`. A constant one becomes zero, and NaN stays NaN."""
    others = tuple(index for index, letter in enumerate(axes) if letter != "C")
    image = image.astype(np.float32)
    image -= np.fmin.reduce(image, axis=others, keepdims=True)
    peaks = np.fmax.reduce(image, axis=others, keepdims=True)
    return image * (PAPER_RANGE[1] / np.where(peaks > 0, peaks, 1))
