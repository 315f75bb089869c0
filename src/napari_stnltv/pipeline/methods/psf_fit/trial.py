"""How well a crop can be explained under an aberration, and which way that improves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.optics.aberration import ROUND, Aberration, as_terms, from_terms
from napari_stnltv.optics.diffraction import extent, planes_of, round_psf
from napari_stnltv.optics.kernels import middle_of
from napari_stnltv.optics.spot import Spot
from napari_stnltv.pipeline.methods.deconvolution.convolution import convolution
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts
from napari_stnltv.pipeline.methods.deconvolution.descent import Descent
from napari_stnltv.pipeline.methods.deconvolution.pyramid import first_root
from napari_stnltv.pipeline.methods.psf_fit.crop import Crop
from napari_stnltv.pipeline.request.progress import Progress, Steps, within

# What fewer leave unexplained asks for a sharper PSF, and so hides some of the aberration.
_ITERATIONS = 60
# In the fit's samples: how far the specimen goes on beyond the crop, and the PSF reaches sideways.
_MARGINS = (4, 5, 5)
_RADIUS = 26
# Small changes of the round terms, by which their effect on the far haze is found.
_NUDGES = (1e-3, 0.03, 0.01, 0.01)


class Reading(NamedTuple):
    """The deviance for each sample, and its gradient with respect to the terms.

    `bias` is the gradient in the last rehearsal: on data that were made with the very PSF that was
    tried. It is not zero, because a sharper PSF fits more of the noise, and is undone sooner.
    """

    deviance: float
    gradient: Array
    bias: Array


class Trial:
    """For one crop.

    The specimen is found anew each time, without a prior and on one grid. One that is carried
    over, or comes from coarser grids, has absorbed the last PSF's error and hides it.
    """

    def __init__(self, crop: Crop) -> None:
        self._optics, self._counts, spacing = crop.optics, crop.counts, crop.spacing
        depth, *halves = extent(crop.optics, spacing)
        self._pixels, self._halves = spacing[1:], [min(n, _RADIUS) for n in halves]
        depth = min(depth, len(self._counts.data) + _MARGINS[0] - 1)
        self._planes = planes_of(crop.optics, spacing[0], depth)
        self._spot = Spot(crop.optics, self._planes, self._pixels, self._halves)
        self._start = first_root(self._counts, _MARGINS, crop.optics.modality == "widefield")
        self._far = self._bias = np.zeros(0)

    def run(self, aberration: Aberration, rehearse: bool) -> Steps[Reading]:
        """The first run must `rehearse`, which takes twice as long."""
        counts, optics = self._counts, replace(self._optics, aberration=aberration)
        psf = self._round(aberration)
        if rehearse:
            self._far = self._far_slopes(aberration, psf)
        spot, back = self._spot.image(optics)
        self._spot.put(spot, psf)
        total = psf.sum()
        blur = convolution(psf / total, counts.data.shape, _MARGINS)

        def explained(counts: Counts) -> Steps[tuple[Array, Array]]:
            descent = Descent(counts, blur, 1, self._start, None)
            for iteration in range(_ITERATIONS):
                descent.advance()
                yield Progress("Fitting the PSF", (iteration + 1) / _ITERATIONS)
            fitted = np.maximum(descent.fitted(), 0)
            residual = counts.weights * (counts.data - fitted) / counts.variance(fitted)
            slope = _correlation(residual, np.square(descent.root), psf.shape)
            # A brighter PSF is only a dimmer specimen.
            slope -= np.vdot(slope, psf) / total
            gradient = back(middle_of(slope, spot.shape))
            gradient[ROUND] += self._far @ slope.ravel()
            return fitted, -2 * gradient / (total * counts.weights.sum())

        middle = 0.5 if rehearse else 1
        fitted, gradient = yield from within(explained(counts), 0, middle)
        if rehearse:
            noise = np.random.default_rng(0).standard_normal(fitted.shape, np.float32)
            noise *= np.sqrt(counts.variance(fitted) / np.maximum(counts.weights, 0.01))
            made = replace(counts, data=fitted + noise)
            _, self._bias = yield from within(explained(made), middle, 1)
        return Reading(counts.deviance(fitted), gradient, self._bias)

    def _round(self, aberration: Aberration) -> Array:
        optics = replace(self._optics, aberration=aberration)
        return round_psf(optics, self._planes, self._pixels, self._halves)

    def _far_slopes(self, aberration: Aberration, psf: Array) -> Array:
        """For each round term, how it changes the `psf` beyond the spot."""
        outside = np.ones(psf.shape[1:], np.float32)
        middle_of(outside, self._spot.window.shape)[...] -= self._spot.window
        slopes = []
        for term, nudge in zip(ROUND, _NUDGES, strict=True):
            terms = as_terms(aberration)
            terms[term] += nudge
            change = self._round(from_terms(terms, aberration.index)) - psf
            slopes.append((change * outside / nudge).ravel())
        return np.array(slopes)


def _correlation(image: Array, specimen: Array, shape: tuple[int, ...]) -> Array:
    """The transpose of the blur as a function of its PSF, which has `shape`."""
    sides = list(zip(image.shape, _MARGINS, shape, strict=True))
    halves = [min(k // 2, n + m - 1) for n, m, k in sides]
    sizes = [fft.next_fast_len(n + m + max(m, k // 2), True) for n, m, k in sides]
    with fft.set_workers(pool.thread_count()):
        lags = fft.irfftn(fft.rfftn(image, sizes) * fft.rfftn(specimen, sizes).conj(), sizes)
    places = (np.arange(-h, h + 1) - m for h, m in zip(halves, _MARGINS, strict=True))
    slope = np.zeros(shape, np.float32)
    middle_of(slope, [2 * h + 1 for h in halves])[...] = lags[np.ix_(*places)]
    return slope
