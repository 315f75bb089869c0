"""Bringing each channel to the range in which the paper's experiments are set."""

import numpy as np

from napari_stnltv.core.arrays import Array, working_dtype

PAPER_RANGE = (0.0, 255.0)


def stretched(image: Array, axes: str) -> Array:
    """Each channel spread over `PAPER_RANGE`. A constant one becomes zero, and NaN stays NaN."""
    others = tuple(index for index, letter in enumerate(axes) if letter != "C")
    image = image.astype(working_dtype(image.dtype))
    image -= np.fmin.reduce(image, axis=others, keepdims=True)
    peaks = np.fmax.reduce(image, axis=others, keepdims=True)
    return (PAPER_RANGE[1] * image / np.where(peaks > 0, peaks, 1)).astype(np.float32)
