"""Whether a PSF explains the data as well as their noise allows.

No light is negative, so a wrong PSF leaves something unexplained whatever the specimen. That is
broad, while noise that was misjudged is as strong in single pixels as in their sums.
"""

from dataclasses import replace

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.methods.deconvolution import pyramid
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts
from napari_stnltv.pipeline.methods.deconvolution.descent import Descent
from napari_stnltv.pipeline.methods.deconvolution.grids import Grid
from napari_stnltv.pipeline.request.progress import Steps, within

# A right PSF stays under this misfit. A lower limit catches smaller errors, and bright stacks.
TOLERATED = 1.5
# The same on binned pixels, which leave more unexplained.
_CLEARED = 2.0
# The side of the squares in which the residual is summed, in the image's pixels.
_SIDE = 4
# Beyond the limit the iterations fall with this power of the misfit, down to this share.
_STEEPNESS, _LEAST_PATIENCE = 4.5, 0.1
# The finest noise counts as no less than this share of what is assumed, as it may be correlated.
_QUIETEST = 0.5
# Of the mean light. More forgives a larger error in the background, and some in the PSF.
_LEEWAY = 0.1
# Of the usual iterations, for a first look on binned pixels.
_GLANCE = 0.5


def find_misfits(
    channels: list[Counts], grids: list[Grid], strengths: Array, effort: float
) -> Steps[Array]:
    """For each channel of a crop. Binned pixels are quicker, and can only clear a PSF."""
    channels = list(map(_lowered, channels))
    if len(grids) > 2:
        binned, patience = [c.binned(2) for c in channels], np.full(len(channels), _GLANCE)
        steps = pyramid.solve(binned, grids[1:], strengths[1:], patience=patience)
        found = np.array([_misfit(d, _SIDE // 2) for d in (yield from within(steps, 0, 0.3))])
        if (found < _CLEARED).all():
            return np.minimum(found, TOLERATED)
    steps = pyramid.solve(channels, grids, strengths, effort=effort)
    return np.array([_misfit(descent, _SIDE) for descent in (yield from within(steps, 0.3, 1))])


def patience_with(misfits: Array) -> Array:
    """The share of the usual iterations. Further ones would draw the PSF's error as structure."""
    return np.maximum((TOLERATED / np.maximum(misfits, TOLERATED)) ** _STEEPNESS, _LEAST_PATIENCE)


def _lowered(counts: Counts) -> Counts:
    """With a lower background, so that an error in that is not blamed on the PSF."""
    drop = _LEEWAY * max(float(counts.data.mean()), 0)
    return replace(
        counts, data=counts.data + np.float32(drop), dark=counts.dark - counts.gain * drop
    )


def _misfit(descent: Descent, side: int) -> float:
    """The deviance of sums of pixels over that of the noise, which is one with a right PSF."""
    counts, fitted = descent.counts, np.maximum(descent.fitted(), 0)
    broad = counts.binned(side).deviance(replace(counts, data=fitted).binned(side).data)
    residual = (counts.data - fitted) * np.sqrt(counts.weights / counts.variance(fitted))
    bends = np.diff(np.diff(np.where(counts.weights > 0, residual, np.nan), axis=1), axis=2)
    bends = bends[~np.isnan(bends)]
    return broad / max(float(np.square(bends).mean()) / 4 if bends.size else 1, _QUIETEST)
