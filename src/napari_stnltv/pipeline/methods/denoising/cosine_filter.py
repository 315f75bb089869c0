"""A last pass in the cosines of small blocks, where the noise of every frequency is known.

The patch groups treat correlated noise as white noise as strong as its peak, and so remove detail
at the frequencies where it is weak. There, what they removed is more than the noise can explain,
and is given back. A Wiener filter with that result as its pilot errs in other ways than the
groups do, so some of it is mixed in.
"""

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.methods.denoising.tuning import Tuning
from napari_stnltv.pipeline.noise.spectra import cosine_variances

# In quarters of a block.
_SHIFTS = ((0, 0), (2, 2), (1, 3), (3, 1))
# In variances of the noise. Higher returns less noise where its level is off, and less detail.
_EXPLAINED = 2.0
# The pilot is too smooth. A larger factor on its energy keeps more detail, and more noise.
_PILOT_GAIN = 1.5


def refinement(
    noisy: Array, pilot: Array, sigma: float | Array, power: Array, tuning: Tuning
) -> Array:
    """What to add to `pilot` (..., Y, X, components).

    Each component's noise has its spectrum in `power`, times `sigma`², which broadcasts against it.
    """
    scale = np.broadcast_to(np.square(sigma, dtype=np.float32), noisy.shape)
    share = tuning.wiener_share
    variances = [
        (cosine_variances(p / p.mean(), tuning.side) * p.mean()).astype("f") for p in power
    ]

    def task(item: tuple[int, tuple[int, int]]) -> tuple[Array, Array]:
        c, shift = item
        return _on_grid(noisy[..., c], pilot[..., c], scale[..., c], variances[c], share, shift)

    result = np.empty_like(pilot)
    for c in range(len(power)):
        changes, weights = zip(*pool.run(task, [(c, shift) for shift in _SHIFTS]), strict=True)
        result[..., c] = sum(changes) / sum(weights)
    return result


def _around(blocks: Array) -> Array:
    """Means over three adjacent frequencies and three adjacent blocks, along Y and along X."""
    three = ndimage.uniform_filter1d(np.eye(blocks.shape[-1], dtype=np.float32), 3, axis=0)
    blocks = three @ blocks @ three.T
    for axis in (1, 2):
        lines = np.moveaxis(blocks, axis, 0)
        total = lines.copy(order="K")
        total[1:] += lines[:-1]
        total[:-1] += lines[1:]
        total[0] += lines[0]
        total[-1] += lines[-1]
        blocks = np.moveaxis(total, 0, axis)
    return blocks / 9


def _on_grid(
    noisy: Array,
    pilot: Array,
    scale: Array,
    variances: Array,
    wiener_share: float,
    shift: tuple[int, int],
) -> tuple[Array, Array]:
    """The tapered change to the pilot on one grid of blocks, and the taper."""
    side = len(variances)
    (rows, columns), (top, left) = noisy.shape[-2:], (n * side // 4 for n in shift)
    cosines = fft.dct(np.eye(side, dtype=np.float32), norm="ortho", axis=0)
    taper = np.outer(*2 * [np.hanning(side + 2)[1:-1] ** 0.5]).astype(np.float32)
    margin = (0, 0), (top, -(rows + top) % side), (left, -(columns + left) % side)

    def cut(image: Array) -> Array:
        padded = np.pad(image.reshape(-1, rows, columns), margin, "symmetric")
        blocks = padded.reshape(len(padded), -1, side, padded.shape[2] // side, side)
        return blocks.swapaxes(2, 3)

    kept, removed = (cosines @ cut(image) @ cosines.T for image in (pilot, noisy - pilot))
    variances = variances * cut(scale).mean(axis=(-2, -1), keepdims=True)
    energy = _around(np.square(removed) / variances)
    change = removed * (1 - _EXPLAINED / np.maximum(energy, _EXPLAINED))
    if wiener_share:
        signal = _PILOT_GAIN * np.square(kept + change) / variances + np.maximum(energy - 1, 0)
        wiener = removed - (kept + removed) / (1 + signal)
        wiener[..., 0, 0] = change[..., 0, 0]  # A block's mean is no sign of its own strength.
        change += np.float32(wiener_share) * (wiener - change)
    blocks = (cosines.T @ change @ cosines * taper).swapaxes(2, 3)
    inside = (..., slice(top, top + rows), slice(left, left + columns))
    image = blocks.reshape(len(blocks), blocks.shape[1] * side, -1)[inside].reshape(noisy.shape)
    return image, np.tile(taper, blocks.shape[1::2])[inside]
