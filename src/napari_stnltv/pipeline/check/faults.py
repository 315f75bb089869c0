"""What a restoration left in a crop, and what it took from it."""

from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.check.crops import Crop
from napari_stnltv.pipeline.methods.route import Route
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.estimation.shape import least_white
from napari_stnltv.pipeline.noise.grain import CELL, Grain, cell_means, grain_step, whiteness
from napari_stnltv.pipeline.request.progress import Progress, Steps, Watched
from napari_stnltv.pipeline.request.sampling import as_table

# Each of these lies between what good and bad results were seen to have. Lower limits find more
# faults, and doubt more good results.
# The share of the grain's energy that is left, where nearly all of the grain is white. Further
# apart, where correlated noise is measured, more of the scene looks white.
_LEFT = (0.1, 0.3)
_WHITE = 0.88
# Beyond that, the grain in the data over the variance that was found.
_UNDERSTATED = 2.3
# The energy that was removed over whole cells, against what noise as strong has there.
_WENT = 2.5
# Chance reaches that with fewer samples that count, if no 3 × 3 pixels have so many photons.
_FEWEST_TELLING, _MOST_TOGETHER = 180, 4.5
# The stated variance, over all that the finest scales hold.
_OVERSTATED = 2.0
# Of a channel's spread. Less than this can neither be seen to stay nor to go.
_VISIBLE = 0.03
# Noise is correlated over no more than the first of these lags, and a weave over all. What was
# removed may be correlated beyond by so many standard errors, and by at least so much.
_LAGS = (3, 8)
_SURE, _LEAST_CORRELATION = 6, 0.2


class Kind(Enum):
    GRAIN_LEFT = auto()
    STRUCTURE_GONE = auto()
    NOISE_OVERSTATED = auto()


class Fault(NamedTuple):
    """`channels` marks those of the active ones that have it, and `error` is its mean square.

    `step` is the one at which the grain was measured.
    """

    kind: Kind
    crop: Crop
    channels: Array
    error: Array
    step: int


def find_fault(
    route: Route, crops: list[Crop], channels: Channels, white: Array, stated: bool
) -> Steps[Fault | None]:
    """The first that restoring the crops shows. `white` is the whole image's `whiteness`."""
    images: list[Array] = []
    # Side by side, crops share what it costs to start a restoration. A map would be measured
    # across their seams, so under one each goes alone.
    alone = channels.uneven.any()
    for _, alike in groupby(crops, key=lambda crop: id(crop) if alone else crop.data.shape):
        parts = [crop.data for crop in alike]
        for report in (steps := Watched(route.restore(np.concatenate(parts, axis=-2), 1.0))):
            done = len(images) + report.fraction * len(parts)
            yield Progress("Checking the result", done / len(crops))
        images += np.split(steps.value, len(parts), axis=-2)
    for crop, restored in zip(crops, images, strict=True):
        data, image = channels.standardize(crop.data), channels.standardize(restored)
        image[np.isnan(data)] = np.nan
        for kind, (marks, error) in _signs(data, image, channels, white, route.tolerance).items():
            marks = marks & (error > _VISIBLE**2) & (stated or kind != Kind.NOISE_OVERSTATED)
            # Among many bands, a few always differ from the rest.
            if marks.mean() > (0.25 if len(marks) > MANY_BANDS else 0):
                return Fault(kind, crop, marks, error, grain_step(channels))
    return None


def _signs(
    data: Array, image: Array, channels: Channels, white: Array, tolerance: float
) -> dict[Kind, tuple[Array, Array]]:
    """For each kind of fault, the channels that show it and the size that it would have."""
    before, after, removed = (Grain.of(each, channels) for each in (data, image, data - image))
    variance, weight = channels.variance(before.level), before.weight

    def mean(cells: Array, weights: Array = weight) -> Array:
        return as_table([cells * weights]).sum(axis=0) / (as_table([weight]).sum(axis=0) + 1e-9)

    left = mean(after.noise, after.trust)
    plain = whiteness([before]) > _WHITE
    plain &= (before.step == 1) | (white > least_white(before.step))
    # The edges of a drawing are white too, and blank between.
    plain &= as_table([weight > 0]).mean(axis=0) > 0.5
    excess = np.where(weight > 0, before.fine / variance, np.nan)
    usual = np.nanmedian(as_table([excess, np.ones_like(excess[..., :1, :1, :])]), axis=0)
    if before.step > len(_LEFT):  # So far apart, the result has detail that looks white too.
        stays = (usual > _UNDERSTATED * tolerance) & ~channels.uneven
    else:
        stays = left > tolerance * _LEFT[before.step - 1] * (mean(before.fine) + 1e-12)
        if (stays & plain).any():
            stays &= (usual > 1.1) | ~_one_sided(image, variance)
    slow = mean(CELL**2 * cell_means(data)[1] * np.square(removed.level)) / channels.inflation**2
    grain = np.maximum(mean(before.fine), mean(before.coarse))
    claimed = mean(variance) - channels.gain**2 / 8
    gone = (slow > tolerance * _WENT * mean(removed.fine)) & ~_a_handful(data - image, channels)
    gone |= _repeats(data - image)
    return {
        Kind.GRAIN_LEFT: (
            plain & stays,
            np.maximum(left, mean(after.fine) * (before.step > len(_LEFT))),
        ),
        Kind.NOISE_OVERSTATED: ((claimed > _OVERSTATED * grain) & ~channels.uneven, slow),
        Kind.STRUCTURE_GONE: (gone, np.maximum(slow, mean(removed.fine))),
    }


def _telling(removed: Array) -> Array:
    """For each channel, as many samples of Gaussian noise as would tell as much."""
    energy = as_table([np.square(np.nan_to_num(removed), dtype=float)])
    return np.square(energy.sum(axis=0)) / (np.square(energy).sum(axis=0) + 1e-30) * 3 + 1


def _a_handful(removed: Array, channels: Channels) -> Array:
    """For each channel, whether it lost only some lone photons, which may fall in any pattern."""
    # A faint spot has few photons in any one pixel, and many in those around it.
    near = 9 * ndimage.uniform_filter(
        np.abs(np.nan_to_num(removed)), 3, mode="constant", axes=(-3, -2)
    )
    lone = as_table([near]).max(axis=0) < _MOST_TOGETHER * channels.gain
    return lone & (_telling(removed) < _FEWEST_TELLING)


def _one_sided(image: Array, variance: Array) -> Array:
    """For each channel, whether the points that stand out are all bright or all dark.

    Amid grain that the noise explains, such points are the specimen's.
    """
    filled = fill_missing(image)
    peaks = filled - ndimage.median_filter(filled, 3, axes=(-3, -2))
    size = 2 * np.sqrt(np.median(as_table([np.atleast_2d(variance)]), axis=0))
    up, down = (as_table([sign * peaks > size]).sum(axis=0) for sign in (1, -1))
    # Bright ones may have been taken out as hot pixels.
    up += np.minimum(as_table([np.isnan(image)]).sum(axis=0), down)
    return np.abs(up - down) > 0.6 * (up + down)


def _repeats(removed: Array) -> Array:
    """For each channel, whether what was removed holds a pattern, as of a weave or a grating."""
    planes = np.nan_to_num(removed).reshape(-1, *removed.shape[-3:])
    planes = planes - planes.mean(axis=(1, 2), keepdims=True)
    power = np.square(np.abs(fft.rfft2(planes, axes=(1, 2)))).sum(axis=0)
    covariance = fft.irfft2(power, planes.shape[1:3], axes=(0, 1))
    lags = np.arange(-_LAGS[1], _LAGS[1] + 1)
    correlation = covariance[lags[:, None], lags] / (covariance[0, 0] + 1e-20)
    near = np.maximum.outer(np.abs(lags), np.abs(lags)) <= _LAGS[0]
    # Few photons make few of the pixels count.
    error = np.sqrt(np.square(correlation[near]).sum(axis=0) / _telling(planes))
    return correlation[~near].max(axis=0) > np.maximum(_SURE * error, _LEAST_CORRELATION)
