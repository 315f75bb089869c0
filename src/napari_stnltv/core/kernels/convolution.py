"""Convolution with a short list of taps."""

import numpy as np

from napari_stnltv.core.arrays import Array, flat_steps
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.jit import kernel
from napari_stnltv.core.kernels.lanes import WIDTH, borrowed, full, load, store


@kernel
def _correlate(source: Array, offsets: Array, weights: Array, out: Array) -> None:
    """out[i] = Σₜ weights[t] · source[i + offsets[t]], on flat arrays."""
    image, target = borrowed(source), borrowed(out)
    whole = len(out) - len(out) % (4 * WIDTH)
    for i in range(0, whole, 4 * WIDTH):
        a = b = c = d = full(target, 0.0)
        for t in range(len(offsets)):
            at, weight = i + offsets[t], weights[t]
            a = a + load(image, at) * weight
            b = b + load(image, at + WIDTH) * weight
            c = c + load(image, at + 2 * WIDTH) * weight
            d = d + load(image, at + 3 * WIDTH) * weight
        store(target, i, a)
        store(target, i + WIDTH, b)
        store(target, i + 2 * WIDTH, c)
        store(target, i + 3 * WIDTH, d)
    for i in range(whole, len(out)):
        out[i] = 0
        for t in range(len(offsets)):
            out[i] += source[i + offsets[t]] * weights[t]


def correlate(image: Array, taps: Array) -> Array:
    """out[i] = Σₜ taps[t] · image[i + t] over the leading axes, in an array of the image's shape.

    Only the entries whose taps all lie inside the image mean anything.
    """
    source, places = image.reshape(-1), np.nonzero(taps)
    offsets = flat_steps(image.shape)[: taps.ndim] @ places
    weights = taps[places].astype(image.dtype)
    out = np.empty_like(source)
    length = len(out) - int(offsets.max(initial=0))
    out[length:] = 0
    pool.run(
        lambda part: _correlate(source[part.start :], offsets, weights, out[part]),
        pool.pieces(length),
    )
    return out.reshape(image.shape)
