"""Small images for the tests of the automatic pipeline."""

import numpy as np
from scipy import ndimage
from skimage import data


def photograph(size=64):
    return data.astronaut()[100 : 100 + size, 180 : 180 + size].astype(float)


def cells(shape=(64, 64), channels=2, seed=0):
    """Soft-edged blobs on a dark field, in [0, 1]."""
    field = np.random.default_rng(seed).standard_normal((*shape, channels))
    sigma = [*(3 for _ in shape), 0]
    field = ndimage.gaussian_filter(field, sigma, mode="wrap")
    field = (field + field[..., :1]) / field.std()
    image = ndimage.gaussian_filter((field > 0.7) * (1 + field / 3), [s / 4 for s in sigma])
    return image / image.max()


def spectra(materials=4, bands=60):
    centers = np.linspace(0.1, 0.9, materials)[:, None]
    return 0.1 + np.exp(-(((np.linspace(0, 1, bands) - centers) / 0.2) ** 2))


def abundances(size=48, materials=4):
    field = np.random.default_rng(1).standard_normal((size, size, materials))
    shares = np.exp(40 * ndimage.gaussian_filter(field, (4, 4, 0)))
    return shares / shares.sum(axis=-1, keepdims=True)


def cube(size=48, bands=60):
    return 200 * abundances(size) @ spectra(bands=bands)


def noisy(image, sigma, seed=0):
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def lead_over_blur(clean, data, image):
    """In dB, over the Gaussian blur of (..., Y, X, channels) that comes nearest to `clean`."""
    widths = (0, 0.7, 1, 1.4, 2, 2.8, 4)
    blur = min(rms(ndimage.gaussian_filter(data, w, axes=(-3, -2)) - clean) for w in widths)
    return 20 * np.log10(blur / rms(image - clean))


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference))))
