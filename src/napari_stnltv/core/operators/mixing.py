"""The linear mixing model."""

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, Shape, real_array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.base import Operator, misfit


def per_pixel(image: Array, matrix: Array) -> Array:
    """image @ matrix, as one matrix product and in the image's type."""
    flat = image.reshape(-1, image.shape[-1]) @ matrix.astype(image.dtype)
    return flat.reshape(*image.shape[:-1], -1)


class Mix(Operator):
    """From abundances, one channel for each material, to the spectrum of each pixel.

    Parameters
    ----------
    spectra
        (materials, bands): a row for each material.

    Notes
    -----
    z = x · spectra at every pixel (Chierchia et al. 2014, §2.1).
    """

    def __init__(self, spectra: ArrayLike) -> None:
        self.spectra = real_array(spectra, "spectra", np.float64).copy()
        if self.spectra.ndim != 2:
            raise ValueError(f"spectra has shape {self.spectra.shape}. Give (materials, bands).")
        if not self.spectra.any(axis=1).all():
            raise ValueError("One of the spectra is zero in every band. Leave it out.")

    def _forward(self, x: Array) -> Array:
        return per_pixel(x, self.spectra)

    def _backward(self, y: Array, shape: Shape) -> Array:
        return per_pixel(y, self.spectra.T)

    def _norm(self, shape: Shape) -> float:
        return float(np.linalg.norm(self.spectra, 2))

    def _output_shape(self, shape: Shape) -> Shape:
        if shape[-1] != len(self.spectra):
            raise misfit("spectra, as (materials, bands),", self.spectra.shape, shape)
        return (*shape[:-1], self.spectra.shape[1])

    def _input_shape(self, shape: Shape) -> Shape:
        if shape[-1] != self.spectra.shape[1]:
            raise misfit("spectra, as (materials, bands),", self.spectra.shape, shape)
        return (*shape[:-1], len(self.spectra))

    def _guess(self, y: Array, shape: Shape) -> Array:
        return per_pixel(fill_missing(y), np.linalg.pinv(self.spectra, 1e-3))
