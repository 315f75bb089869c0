"""A plain blur, as wide as best predicts each sample from the others. It needs no noise model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.pipeline.methods.automatic import AutomaticRoute
from napari_stnltv.pipeline.methods.route import Footprint, Study
from napari_stnltv.pipeline.noise.grain import mixed_difference
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.sampling import thin_out

_WIDTHS = np.geomspace(0.7, 4, 6)
# Of a sample's weight in its own place. A mean of less than this would rest on one far sample.
_FAINTEST = 0.3
# Of the usual coverage. More also blurs where samples are a little sparser by chance.
_ENOUGH = 0.7
_WIDER, _WIDEST_ACROSS = 2.5, 8.0


def blurred(planes: Array, width: float) -> Array:
    return ndimage.gaussian_filter(planes, width, axes=(-2, -1))


def blurred_across_gaps(planes: Array, width: float, coverage: float) -> Array:
    """A weighted mean of the measured samples alone; NaN in a gap where none is near.

    Where they are sparser than the usual `coverage`, a wider mean makes up for those that lack, so
    that it is no noisier there.
    """
    if not (missing := np.isnan(planes)).any():
        return blurred(planes, width)
    values, measured = np.where(missing, 0, planes), (~missing).astype(planes.dtype)

    def mean(width: float) -> tuple[Array, Array]:
        sums, weights = blurred(values, width), blurred(measured, width)
        lacking = np.maximum(_ENOUGH * float(coverage) - weights, 0)
        if width > _WIDEST_ACROSS or not lacking.any():
            return sums / np.maximum(weights, 1e-9), weights
        return (sums + lacking * mean(_WIDER * width)[0]) / (weights + lacking), weights

    smooth, weights = mean(width)
    return np.where(missing & (weights < _FAINTEST * _own_share(width)), np.nan, smooth)


def _own_share(width: float) -> float:
    return 1 / (2 * np.pi * width**2)


def _held_out_error(plane: Array, width: float) -> Array:
    """Of each sample, as the blur predicts it from the others."""
    own, measured = _own_share(width), ~np.isnan(plane)
    if measured.all():
        return np.square(plane - (blurred(plane, width) - own * plane) / (1 - own))
    plane, prior = np.where(measured, plane, 0), _FAINTEST * own
    others = blurred(plane, width) - own * plane + prior * plane.sum() / max(measured.sum(), 1)
    weights = blurred(measured.astype(plane.dtype), width) - own + prior
    return np.square(plane[measured] - others[measured] / weights[measured])


def _error(plane: Array, width: float) -> float:
    """The blur's mean square error. Each sample adds its own share to the others' prediction."""
    own, noise = _own_share(width), np.nanmean(np.square(mixed_difference(plane[..., None], 1)))
    return float((1 - own) ** 2 * (_held_out_error(plane, width).mean() - noise) + own**2 * noise)


def best_width(planes: list[Array], widths: Iterable[float]) -> float:
    """For (..., Y, X) arrays, with NaN for gaps."""
    return float(
        min(widths, key=lambda w: sum(_held_out_error(p, w).sum(dtype=float) for p in planes))
    )


@dataclass(frozen=True, eq=False)
class Smoothing(AutomaticRoute):
    """What a run falls back on when it fails its check. It is never chosen otherwise."""

    name = "smoothing"
    weight = None

    widths: Array

    @property
    def components(self) -> int:
        return len(self.widths)

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        return Footprint.usual(job, job.dtype.itemsize * (4 + 10 * job.channels))

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        samples, widths = [fill_missing(s) for s in thin_out(study.standard, 1 << 16)], []
        for c in range(count := len(study.channels.sigma)):
            errors = [np.nansum([_error(s[..., c], w) for s in samples]) for w in _WIDTHS]
            widths.append(_WIDTHS[np.argmin(errors)])
            yield Progress("Choosing the strength", c / count)
        return cls._of(study, np.array(widths))

    def errors(self, data: Array) -> Array:
        """For each channel, the mean square error that held-out samples show, less their noise."""
        filled = fill_missing(self.channels.standardize(data))
        return np.array([_error(filled[..., c], width) for c, width in enumerate(self.widths)])

    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        image = fill_missing(self.channels.standardize(data))
        for c, width in enumerate(self.widths):
            image[..., c] = blurred(image[..., c], width * strength)
            yield Progress("Smoothing", (c + 1) / len(self.widths))
        return image
