"""The SNR of a result, from a second exposure in place of the truth."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, real_array
from napari_stnltv.evaluation.exposures import changes
from napari_stnltv.evaluation.metrics import snr
from napari_stnltv.evaluation.sums import total
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.request.axes import arrange, check_axes
from napari_stnltv.scene import Scene

# Standard errors that a sum must exceed to be measured. At three it is known to about 1.5 dB.
_MEASURABLE = 3.0
_NAMES = ("The first exposure", "The second exposure", "The result")


@dataclass(frozen=True)
class Score:
    """The SNR in dB, and the warnings about the pair and about the result."""

    snr: float
    of_pair: list[str]
    of_result: list[str]


def snr_from_repeat(
    first: ArrayLike | Scene, second: ArrayLike | Scene, image: ArrayLike | Scene
) -> float:
    """The `snr` of a result against the unknown truth, in dB, from two exposures of one field.

    Parameters
    ----------
    first, second
        Exposures of a still field with the same settings and independent noise, such as two
        frames of a series. They may have any axes. Samples that are NaN or a Scene's nodata in
        any of the three images are left out, as are a Scene's bad channels.
    image
        What any program made of `first` alone, in the same units and on the same grid.

    Returns
    -------
    float
        Never NaN. An error under three of its own standard errors is too small to measure, and
        is counted as three: the figure is then the highest that this pair can show.

    Warns
    -----
    UserWarning
        If the exposures have moved, bleached, differ in their noise or are identical; if the
        error or the signal is too small to measure; and if `image` evidently used `second`.

    Notes
    -----
    The error's energy is Σ(image − second)² − Σ(first − second)² / 2, and the signal's is
    Σ first · second. Neither needs a model of the noise. What the exposures share, such as a fixed
    pattern or the blur, counts as signal, so a deconvolution cannot be scored.

    The sums do not depend on the axes. The checks take them from a Scene, or else look for movement
    along an array's three longest axes.
    """
    score = score_by_repeat(first, second, image)
    for message in (*score.of_pair, *score.of_result):
        warn(message)
    return score.snr


def score_by_repeat(*images: ArrayLike | Scene) -> Score:
    """`snr_from_repeat` of the first exposure, the second and the result, with nothing said."""
    first, second, image, known = _volumes(images)
    if np.array_equal(first, second):
        identical = (
            "The two exposures are identical, so the SNR is only the result's likeness to them. "
            "Give a second exposure with noise of its own, not a copy."
        )
        return Score(snr(first, image), [identical], [])

    noise = np.square(first - second) / 2
    misfit = np.square(image - second)
    error = total(misfit - noise, known)
    # A perfect result's terms scatter just as the noise's do. Either scatter is overstated where
    # its mean varies over the field, as with one bad spot, so the lesser is the nearer.
    least = _MEASURABLE * min(error.standard_error, total(noise, known).standard_error)
    least = max(least, float(np.finfo(float).eps * noise.sum()))
    counted = max(error.value, least)
    # No result of the first alone can be within less than its noise of the second.
    copied = error.evident and error.value < 0
    of_pair = changes(first, second, known, noise.sum() if copied else counted)

    signal = float((first * second).sum())
    if signal < least:
        of_pair.append(
            "The exposures share too little signal to measure, so the SNR is only an upper limit. "
            "Use a brighter or larger field."
        )
    decibels = 10 * math.log10(max(signal, least) / counted)

    of_result = []
    # Nor can it be nearer to the second than to the first, unless the scene has changed.
    lead = total(misfit - np.square(image - first), known)
    if copied or (lead.evident and lead.value < 0 and not of_pair):
        of_result.append(
            "The result is nearer to the second exposure than equal noise allows, as if made from "
            "that too, so the SNR is too high. Make it from the first alone, and check the order "
            "of the exposures."
        )
    elif error.value < least:
        of_result.append(
            f"The result's error is too small to measure with this pair, which can show at most "
            f"{decibels:.1f} dB. Use a larger field or more frames, and make sure that the result "
            "was made from the first exposure alone."
        )
    return Score(decibels, of_pair, of_result)


def _volumes(images: tuple[ArrayLike | Scene, ...]) -> list[Array]:
    """Each as (planes, Z, Y, X) with zeros where any is missing, and then where none is."""
    arrays = [_samples(each, name) for each, name in zip(images, _NAMES, strict=True)]
    named = {
        index: check_axes(each.axes, arrays[index].shape)
        for index, each in enumerate(images)
        if isinstance(each, Scene) and each.axes is not None
    }
    axes = next(iter(named.values()), None)
    for index, own in named.items():
        lengths = dict(zip(own, arrays[index].shape, strict=True))
        if axes and all(letter in axes or length == 1 for letter, length in lengths.items()):
            arrays[index] = arrange(arrays[index], own, axes)
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(
            "The exposures have the shapes {} and {}, and the result {}. Give three images of the "
            "same size and axes.".format(*(array.shape for array in arrays))
        )
    arrays = [_as_volumes(array, axes) for array in arrays]
    known = ~(np.isnan(arrays[0]) | np.isnan(arrays[1]) | np.isnan(arrays[2]))
    if np.count_nonzero(known) < 2:
        raise ValueError(
            "Fewer than two samples are numbers in both exposures and the result, so there is "
            "nothing to compare."
        )
    arrays = [np.where(known, array, 0) for array in arrays]
    # A standard error takes fourth powers, which very large or small units would not survive.
    peak = max(np.abs(array).max() for array in arrays) or 1.0
    return [*(np.divide(array, peak, out=array) for array in arrays), known]


def _samples(image: ArrayLike | Scene, name: str) -> Array:
    if not isinstance(image, Scene):
        return real_array(image, name, np.float64, allow_nan=True)
    data = np.ma.array(np.asanyarray(image.data))
    if image.nodata is not None:
        # A float32 file states its nodata with more digits than its samples have.
        data = np.ma.masked_equal(data, np.result_type(data, 0.0).type(image.nodata))
    samples = real_array(data, name, np.float64, allow_nan=True)
    if image.bad_channels and image.axes and "C" in (axes := check_axes(image.axes, data.shape)):
        samples = samples.copy()
        np.moveaxis(samples, axes.index("C"), 0)[list(image.bad_channels)] = np.nan
    return samples


def _as_volumes(array: Array, axes: str | None) -> Array:
    if axes is not None:
        array = arrange(array, axes, "TCZYX")
    else:
        array = array[(None,) * max(0, 3 - array.ndim)]
        *others, one, another = np.argsort(array.shape, kind="stable")
        array = array.transpose(*others, *sorted((one, another)))
    return array.reshape(-1, *array.shape[-3:])
