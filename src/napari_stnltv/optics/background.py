"""The camera's offset and noise around the image of a bead.

Even a faint pedestal outweighs the bead once it is summed over a roomy crop, and noise that is
clipped at zero is such a pedestal.
"""

import math

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# A kernel no wider than this is cut off near its peak, and has no background to show at its rim.
_NARROW = 7
# The share of all light that a pedestal must hold to be worth removing.
_HARMFUL = 0.02
# In standard deviations. Higher leaves less noise in the PSF, and less of its faint wings.
_SIGNIFICANT = 3.5
_SCALES = (0, 1, 2, 4)


def _ring(image: Array, inner: float, outer: float) -> Array:
    """The samples between two shares of the way from the peak to the rim, in the planes in focus.

    Further from focus, a wide-field PSF's own light reaches the rim.
    """
    peak = np.unravel_index(np.nanargmax(image), image.shape)
    y, x = (
        np.abs(np.arange(n) - p) / max(p, n - 1 - p)
        for n, p in zip(image.shape[-2:], peak[-2:], strict=True)
    )
    way = np.maximum(y[:, None], x)
    # Among other beads, the rim is as far out as this one was seen alone.
    way = np.minimum(way / np.quantile(way[~np.isnan(image[peak[:-2]])], 0.9), 1)
    planes = image[tuple(slice(max(p - 1, 0), p + 2) for p in peak[:-2])]
    values = planes[..., (way >= inner) & (way <= outer)]
    return values[~np.isnan(values)]


def _level_and_noise(values: Array) -> tuple[float, float]:
    """The mean and the standard deviation, without other beads and hot pixels."""
    for _ in range(3):
        values = values[np.abs(values - np.median(values)) <= 4 * values.std()]
    return float(values.mean()), float(values.std())


def background_level(image: Array) -> float:
    """Of a crop around one bead, which may hold NaN."""
    return _level_and_noise(_ring(image, 0.8, 1))[0]


def has_background(image: Array) -> bool:
    """Whether this is one peak on a flat or noisy floor, as opposed to a kernel's own tail."""
    if min(image.shape[-2:]) <= _NARROW:
        return False
    level, noise = _level_and_noise(_ring(image, 0.85, 1))
    nearer = _ring(image, 0.55, 0.8)
    rise, height = _level_and_noise(nearer)[0] - level, image.max() - level
    flat = rise < min(0.3 * abs(level), 0.05 * height) + 4 * noise / math.sqrt(nearer.size)
    peaked = height > max(8 * noise, 0.02 * abs(level))
    return flat and peaked and (abs(level) + noise) * image.size > _HARMFUL * np.abs(image).sum()


def without_background(image: Array) -> Array:
    """What stands clear of the noise and is joined to the peak; the fainter, the more smoothed."""
    rim = _ring(image, 0.8, 1)
    level, noise = _level_and_noise(rim)
    image = np.nan_to_num(image - level)
    psf, kept = np.zeros(image.shape), np.zeros(image.shape, bool)
    kept.flat[image.argmax()] = True
    psf[kept] = image.max()
    for scale in _SCALES:
        # Only what is not kept yet is averaged, so that the core does not leak into the wings.
        share = np.maximum(ndimage.gaussian_filter(1.0 - kept, scale, mode="constant"), 1e-9)
        smooth = ndimage.gaussian_filter(np.where(kept, 0, image), scale, mode="constant") / share
        count = np.maximum(share * (2 * math.sqrt(math.pi) * scale) ** image.ndim, 1)
        clear = smooth > _SIGNIFICANT * noise * np.sqrt(1 / count + 1 / rim.size)
        labels, _ = ndimage.label(clear | kept)
        joined = labels == labels.flat[image.argmax()]
        psf[joined & ~kept] = smooth[joined & ~kept]
        kept = joined
    return psf
