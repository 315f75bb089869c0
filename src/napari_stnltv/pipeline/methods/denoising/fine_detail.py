"""Giving back the detail that correlated noise never hid.

The patch groups treat such noise as white noise as strong as its peak, and so remove detail at
the frequencies where it is weak. There, what they removed is more than the noise can explain.
"""

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.noise.spectra import cosine_variances

_SIDE = 8
_SHIFTS = ((0, 0), (4, 4), (2, 6), (6, 2))
# In variances of the noise. Higher returns less noise where its level is off, and less detail.
_EXPLAINED = 1.7
_COSINES = fft.dct(np.eye(_SIDE, dtype=np.float32), norm="ortho", axis=0)


def excess(removed: Array, spectra: Array) -> Array:
    """What (..., Y, X, sources) holds beyond noise of variance one with each source's spectrum."""
    planes = np.moveaxis(removed, -1, 0)
    variances = [cosine_variances(spectrum, _SIDE).astype(np.float32) for spectrum in spectra]

    def task(item: tuple[int, tuple[int, int]]) -> Array:
        return _wiener(planes[item[0]], variances[item[0] % len(variances)], item[1])

    total = np.empty_like(removed)
    for source in range(len(planes)):
        total[..., source] = sum(pool.run(task, [(source, shift) for shift in _SHIFTS]))
    return total / len(_SHIFTS)


def _wiener(image: Array, variances: Array, shift: tuple[int, int]) -> Array:
    """On one grid of blocks, with each cosine's energy taken from its neighbours in every sense."""
    (rows, columns), (top, left) = image.shape[-2:], shift
    margin = (top, -(rows + top) % _SIDE), (left, -(columns + left) % _SIDE)
    padded = np.pad(image.reshape(-1, rows, columns), [(0, 0), *margin], "symmetric")
    blocks = padded.reshape(len(padded), -1, _SIDE, padded.shape[2] // _SIDE, _SIDE).swapaxes(2, 3)
    cosines = _COSINES @ blocks @ _COSINES.T
    energy = ndimage.uniform_filter(np.square(cosines) / variances, (1, 3, 3, 3, 3))
    cosines *= 1 - _EXPLAINED / np.maximum(energy, _EXPLAINED)
    kept = (_COSINES.T @ cosines @ _COSINES).swapaxes(2, 3).reshape(padded.shape)
    return kept[:, top : top + rows, left : left + columns].reshape(image.shape)
