"""The other programs. Each function yields its result at every setting that is tried."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal
from skimage import restoration

from napari_stnltv.core.arrays import Array


def color_bm3d(data: Array, sigma: float) -> Iterator[Array]:
    import bm3d

    yield 255 * bm3d.bm3d_rgb(data / 255, sigma / 255)


def gray_bm3d(data: Array, sigma: float) -> Iterator[Array]:
    import bm3d

    yield bm3d.bm3d(data[..., 0], sigma)[..., None]


def tuned_bm3d(data: Array, sigma: float) -> Iterator[Array]:
    """For one channel whose noise is not white."""
    for factor in (1.2, 1.5, 1.8, 2.1, 2.5, 3.0):
        yield from gray_bm3d(data, factor * sigma)


def cube_bm4d(data: Array, sigma: float) -> Iterator[Array]:
    import bm4d

    yield bm4d.bm4d(data, sigma)


def total_variation(data: Array, sigma: float) -> Iterator[Array]:
    for factor in (0.3, 0.45, 0.65, 0.9, 1.3, 1.9, 2.7):
        yield restoration.denoise_tv_chambolle(data, factor * sigma, channel_axis=-1)


def non_local_means(data: Array, sigma: float) -> Iterator[Array]:
    for factor in (0.25, 0.4, 0.6, 0.85, 1.2, 1.7):
        found = restoration.denoise_nl_means(
            data, 5, 6, factor * sigma, sigma=sigma, channel_axis=-1, preserve_range=True
        )
        yield found.reshape(data.shape)


def biharmonic(data: Array) -> Iterator[Array]:
    bands = np.moveaxis(data, -1, 0)
    filled = [restoration.inpaint_biharmonic(np.nan_to_num(b), np.isnan(b)) for b in bands]
    yield np.stack(filled, axis=-1)


def richardson_lucy(data: Array, psf: Array) -> Iterator[Array]:
    """After every iteration, mirrored at the border, and after `biharmonic` if there are gaps.

    These are the iterates of scikit-image's function, which returns only its last.
    """
    data = next(biharmonic(data)) if np.isnan(data).any() else data
    margin = [(n, n) for n in psf.shape]
    padded = np.pad(np.maximum(data, 0), [*margin, (0, 0)], "symmetric").astype(np.float32)
    inside = tuple(slice(n, -n) for n in psf.shape)
    kernel, axes = psf[..., None].astype(np.float32), range(psf.ndim)
    estimate = np.full_like(padded, 0.5)
    for iteration in range(1, 41):
        blurred = signal.fftconvolve(estimate, kernel, "same", axes) + 1e-12
        estimate = estimate * signal.fftconvolve(padded / blurred, np.flip(kernel), "same", axes)
        if iteration == 3:
            theirs = restoration.richardson_lucy(padded[..., 0], psf, 3, clip=False)
            np.testing.assert_allclose(estimate[..., 0][inside], theirs[inside], atol=0.05)
        yield estimate[inside]


def gaussian_blur(data: Array) -> Iterator[Array]:
    for width in np.geomspace(0.5, 12, 24):
        yield ndimage.gaussian_filter(data, width, axes=(-3, -2))


def bm3d_with_spectrum(data: Array, power: Array) -> Array:
    import bm3d

    vars(np).setdefault("trapz", np.trapezoid)  # bm3d still calls it by a name that NumPy dropped.
    return bm3d.bm3d(data[..., 0], power)[..., None]


def subspace_bm3d(data: Array, sigma: float) -> Iterator[Array]:
    """FastHyDe's recipe (Zhuang and Bioucas-Dias, 2018): BM3D on each principal component."""
    import bm3d

    table = data.reshape(-1, data.shape[-1])
    estimate = np.zeros_like(data)
    for direction in np.linalg.eigh(table.T.astype(float) @ table)[1].T[::-1][:16]:
        estimate = estimate + bm3d.bm3d(data @ direction, sigma)[..., None] * direction
        yield estimate
