"""How close an estimate is to a reference. Samples that are NaN in either are left out."""

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, real_array
from napari_stnltv.pipeline.request.axes import arrange, check_axes


def _pair(reference: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array, Array]:
    """Both arrays with zeros where either is NaN, and where neither is."""
    truth = real_array(reference, "The reference", np.float64, allow_nan=True)
    guess = real_array(estimate, "The estimate", np.float64, allow_nan=True)
    if truth.shape != guess.shape:
        raise ValueError(
            f"The reference has shape {truth.shape} and the estimate {guess.shape}. "
            "Compare images of the same size and axes."
        )
    known = ~np.isnan(truth + guess)
    if not known.any():
        raise ValueError("No sample is a number in both images, so there is nothing to compare.")
    return np.where(known, truth, 0), np.where(known, guess, 0), known


def _by_channel(reference: ArrayLike, estimate: ArrayLike, axes: str | None) -> list[Array]:
    arrays = _pair(reference, estimate)
    return [arrange(array, check_axes(axes, array.shape), "CTZYX") for array in arrays]


def _decibels(signal: Array, error: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, np.inf, 10 * np.log10(signal / error))


def snr(reference: ArrayLike, estimate: ArrayLike) -> float:
    """The signal-to-noise ratio 20 log₁₀(‖reference‖ / ‖reference − estimate‖), in dB.

    Samples that are NaN in either image are left out.
    """
    truth, guess, _ = _pair(reference, estimate)
    return float(_decibels(np.square(truth).sum(), np.square(truth - guess).sum()))


def band_snr(reference: ArrayLike, estimate: ArrayLike, axes: str | None = None) -> Array:
    """The SNR of each channel; NaN for one whose reference is zero or missing throughout."""
    truth, guess, _ = _by_channel(reference, estimate, axes)
    signal, error = (np.square(a).sum(axis=(1, 2, 3, 4)) for a in (truth, truth - guess))
    return np.where(signal > 0, _decibels(signal, error), np.nan)


def mean_snr(reference: ArrayLike, estimate: ArrayLike, axes: str | None = None) -> float:
    """The mean of the channels' `snr`, in dB, over those whose reference is not all zero."""
    bands = band_snr(reference, estimate, axes)
    return float("nan") if np.isnan(bands).all() else float(np.nanmean(bands))


def psnr(reference: ArrayLike, estimate: ArrayLike) -> float:
    """The peak SNR in dB, the peak being the reference's range."""
    truth, guess, known = _pair(reference, estimate)
    return float(_decibels(np.ptp(truth[known]) ** 2, np.square(truth - guess)[known].mean()))


def ssim(reference: ArrayLike, estimate: ArrayLike, axes: str | None = None) -> float:
    """The mean structural similarity of all planes; NaN if they are under 7 pixels wide."""
    from skimage.metrics import structural_similarity

    truth, guess, known = _by_channel(reference, estimate, axes)
    if min(truth.shape[-2:]) < 7:
        return float("nan")
    span, total = np.ptp(truth[known]) or 1.0, 0.0
    for plane in np.ndindex(truth.shape[:-2]):
        _, local = structural_similarity(truth[plane], guess[plane], data_range=span, full=True)
        total += local[3:-3, 3:-3][known[plane][3:-3, 3:-3]].sum()
    return float(total / (np.count_nonzero(known[..., 3:-3, 3:-3]) or 1))


def spectral_angle(reference: ArrayLike, estimate: ArrayLike, axes: str | None = None) -> float:
    """The mean angle between the two spectra of a pixel, in degrees; NaN for one channel."""
    truth, guess, _ = _by_channel(reference, estimate, axes)
    lengths = np.linalg.norm(truth, axis=0) * np.linalg.norm(guess, axis=0)
    if len(truth) == 1 or not lengths.any():
        return float("nan")
    cosines = (truth * guess).sum(axis=0)[lengths > 0] / lengths[lengths > 0]
    return float(np.degrees(np.arccos(np.clip(cosines, -1, 1))).mean())


def coverage(reference: ArrayLike, estimate: ArrayLike) -> float:
    """The share of the reference's samples that the figures cover, as the estimate has them too."""
    return float(np.mean(~np.isnan(np.asarray(estimate))[~np.isnan(np.asarray(reference))]))


def compare(reference: ArrayLike, estimate: ArrayLike, axes: str | None = None) -> dict[str, float]:
    """Every figure of merit, by its heading."""
    return {
        "SNR": snr(reference, estimate),
        "M-SNR": mean_snr(reference, estimate, axes),
        "PSNR": psnr(reference, estimate),
        "SSIM": ssim(reference, estimate, axes),
        "Spectral angle": spectral_angle(reference, estimate, axes),
    }
