"""Single-molecule spots over autofluorescence, counted by a plain detector."""

import numpy as np
from scipy import ndimage, signal, spatial
from skimage import feature

from napari_stnltv.core.arrays import Array

PHOTONS = (20, 40, 80, 160, 320, 640)
SHAPE, EACH = (24, 128, 128), 15


def stack(psf: Array, seed: int, texture: float) -> tuple[Array, Array]:
    """Data and the spots' places. `PHOTONS` are at a spot's peak, over a mean of 100."""
    rng = np.random.default_rng(seed)
    places = rng.integers((4, 5, 5), np.array(SHAPE) - (4, 5, 5), (EACH * len(PHOTONS), 3))
    spots = np.zeros(SHAPE)
    spots[tuple(places.T)] = np.repeat(PHOTONS, EACH) / psf.max()
    beyond = tuple(n + 32 for n in SHAPE)
    glow = ndimage.gaussian_filter(rng.standard_normal(beyond), (3, 6, 6), mode="wrap")
    glow, even = np.exp(texture * glow / glow.std()), np.ones(beyond)
    glow, even = (signal.fftconvolve(v, psf, "same")[(slice(16, -16),) * 3] for v in (glow, even))
    glow /= even
    light = signal.fftconvolve(spots, psf, "same").clip(0) + 100 * glow / glow.mean()
    return rng.poisson(light).astype(np.float32), places


def found(image: Array, places: Array, width: float, precision: float = 0.95) -> int:
    """The most spots among the strongest maxima of a Laplacian of Gaussian, at that precision."""
    response = -ndimage.gaussian_laplace(image, width)
    peaks = feature.peak_local_max(response, num_peaks=3 * len(places))
    distances, nearest = spatial.KDTree(places).query(peaks, p=np.inf)
    hits = np.where(distances <= 2, nearest, -1)
    counts = np.array([len(set(hits[: n + 1]) - {-1}) for n in range(len(hits))])
    return int(counts[counts >= precision * np.arange(1, len(hits) + 1)].max(initial=0))
