"""A basis of the channels in which every coefficient wants the same regularisation."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.pipeline.noise.factors import Factors

# A direction's length is this power of its gradients' variance. Full whitening, one half, suits
# a factor model, which is fitted to the data. A basis learned from solutions would then starve
# its own weak directions, round after round.
_POWER = 0.32
_POWER_FOR_FACTORS = 0.5
# Smoothing hides gradients below the noise. They are taken to be at least this share of it.
_HIDDEN = 0.1


@dataclass(frozen=True, eq=False)
class Basis:
    """An image is mean + coefficients · rows, and `inverse` leads back to the coefficients.

    The first coefficient's gradients have variance one, so that no weight has units. `richness`
    is the sum of all coefficients' gradient variances, and `spread` the first coefficient's own
    standard deviation.
    """

    mean: Array
    rows: Array
    inverse: Array
    richness: float
    spread: float

    @classmethod
    def learn(cls, images: list[Array], noise: Array, factors: Factors | None) -> "Basis":
        """The principal directions of the images' gradients, within the factors' span if any."""
        count = images[0].shape[-1]
        covariance, total = np.zeros((count, count)), 0
        for image in images:
            for axis in (-3, -2):
                steps = np.diff(image, axis=axis).reshape(-1, count)
                covariance, total = covariance + steps.T @ steps, total + len(steps)
        covariance = covariance / max(total, 1) + np.diag(np.square(_HIDDEN * noise))
        if factors is None:
            mean, unit, frame = np.zeros(count), np.sqrt(np.diag(covariance)), np.eye(count)
        else:
            mean, unit = factors.mean, np.sqrt(factors.unique)
            frame = np.linalg.svd(factors.loadings / unit, full_matrices=False)[2]
        values, vectors = np.linalg.eigh(frame @ (covariance / np.outer(unit, unit)) @ frame.T)
        values, directions = values[::-1], vectors.T[::-1] @ frame
        power = _POWER if factors is None else _POWER_FOR_FACTORS
        lengths = np.sqrt(values[0]) * np.maximum(values / values[0], 1e-6)[:, None] ** power
        inverse = (directions / lengths / unit).T
        first = np.concatenate([per_pixel(image, inverse[:, :1]).ravel() for image in images])
        richness = float((values / lengths[:, 0] ** 2).sum())
        rows = lengths * directions * unit
        return cls(mean.astype(np.float32), rows, inverse, richness, float(first.std()) or 1.0)

    def image(self, coefficients: Array) -> Array:
        return per_pixel(coefficients, self.rows) + self.mean

    def coefficients(self, image: Array) -> Array:
        return per_pixel(image - self.mean, self.inverse)
