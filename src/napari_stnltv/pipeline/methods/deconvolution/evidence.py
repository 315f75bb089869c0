"""The strength of the prior, from the estimate that it is shaping.

By MacKay's rule, the strength that makes the data most probable is the one at which the prior's
penalty equals the number of parameters that the data determine. That number is counted at each
voxel as if the light, the noise and the weights were the same all around it. Unlike a risk in the
blurred image, this needs no second solve, and sees what the blur hides.
"""

import numpy as np
from scipy import fft

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.methods.deconvolution.descent import DIRECTIONS, FLAT, STIFFEST, Descent

# How far a direction in which the specimen is smoother is given more strength: 1 would be in full.
_ANISOTROPY = 0.9
_FREQUENCIES = 2048
_RATIOS = np.geomspace(1e-3, 1e7, 41)


class Evidence:
    """For the `Descent` of one channel, under the PSF of its grid."""

    def __init__(self, descent: Descent, psf: Array) -> None:
        self._descent, rng = descent, np.random.default_rng(0)
        sizes = [
            max(2 * n, 32) if d > 2 else n
            for n, d in zip(psf.shape, descent.blur.domain, strict=True)
        ]
        sizes = [min(size, max(n, 128)) for size, n in zip(sizes, psf.shape, strict=True)]
        bins = [rng.integers(0, size, _FREQUENCIES) for size in sizes]
        self._power = np.abs(fft.fftn(psf.astype(np.float32), sizes, (0, 1, 2))[tuple(bins)]) ** 2
        angles = 2 * np.pi * np.array(bins) / np.array(sizes)[:, None]
        self._bends = np.square(2 - 2 * np.cos(DIRECTIONS[descent.used] @ angles))
        measured = np.flatnonzero(descent.counts.weights)
        self._voxels = np.unravel_index(measured, descent.blur.shape)

    def weigh(self, strengths: Array) -> tuple[float, Array]:
        """The determined parameters, and each direction's penalty at strength one, as sums.

        To be called when the descent has measured its energies.
        """
        descent, inside = self._descent, self._descent.blur.inside
        energies = np.array([descent.field(row)[inside][self._voxels] for row in descent.weights])
        plain = 1 / np.sqrt(energies + FLAT)
        weights = np.minimum(strengths[:, None] * plain, STIFFEST)
        usual = np.exp(np.log(weights).mean(axis=0))
        prior = (weights / usual).mean(axis=1) @ self._bends
        shares = (1 / (1 + prior / (_RATIOS[:, None] * self._power + 1e-20))).mean(axis=1)
        variance = descent.counts.variance(np.maximum(descent.fitted()[self._voxels], 0))
        information = 4 * np.square(descent.root[inside][self._voxels]) / variance
        information *= descent.counts.weights.mean()
        determined = np.interp(np.log(information / usual), np.log(_RATIOS), shares)
        return float(determined.sum()), (plain * energies).sum(axis=1, dtype=float)


def balance(determined: float, penalties: Array) -> Array:
    """The strength for each direction at which the penalty is `determined`."""
    penalties = penalties + 1e-3 * penalties.mean() + 1e-12
    shares = (penalties / penalties.mean()) ** -_ANISOTROPY
    return np.clip(determined * shares / (shares @ penalties), 1e-6, 10)
