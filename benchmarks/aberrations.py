"""Wide-field stacks from an objective that is not the ideal one on its label.

The restoration is given only `NOMINAL` and `SPACING`. The peer is `yardsticks.accelerated_rl` with
the ideal PSF, stopped at its best iterate. The cases fix the meaning of the targets, and must never
be made easier.
"""

import itertools

import numpy as np
from scipy import fft, ndimage, optimize

from benchmarks.yardsticks import BACKGROUND, accelerated_rl, cell, widefield_stack

NOMINAL = {"modality": "widefield", "na": 1.3, "immersion": 1.515, "emission": 520}
SPACING = (0.25, 0.1, 0.1)
SHAPE, MARGIN = (44, 112, 112), (6, 16, 16)
# Zernike terms are in waves RMS. `depth` is in µm of water; negative, the stack runs upwards.
ABERRATIONS = {
    "none": {},
    "coma": {"coma": (0.13, 0)},
    "astigmatism": {"astigmatism": 0.12},
    "spherical": {"spherical": 0.12},
    "deep": {"depth": 8},
    "mixed": {"coma": (-0.05, 0.07), "astigmatism": 0.05, "depth": -4},
}


def aberrated_psf(coma=(0, 0), astigmatism=0, spherical=0, depth=0) -> np.ndarray:
    """A scalar PSF, summed over pixels and centred on its peak, that spans the whole specimen."""
    na, index, wavelength, water = 1.3, 1.515, 0.52, 1.333
    frequency = fft.fftfreq(480)
    y, x = np.meshgrid(*2 * [frequency / SPACING[1] * wavelength / na], indexing="ij")
    inside = x * x + y * y < 1
    x, y = x[inside], y[inside]
    r2 = x * x + y * y
    oil, medium = (np.sqrt(n * n - na * na * r2) / wavelength for n in (index, water))
    waves = (
        8**0.5 * (3 * r2 - 2) * (coma[0] * x + coma[1] * y)
        + 6**0.5 * astigmatism * (x * x - y * y)
        + 5**0.5 * spherical * (6 * r2 * r2 - 6 * r2)
        + depth * (medium - index / water * oil)
    )
    foci = np.arange(-8, 8, 0.02)[:, None]
    focus = foci[np.abs(np.exp(2j * np.pi * (waves[::29] + foci * oil[::29])).sum(1)).argmax()]
    pupil = np.zeros((75, *inside.shape), np.complex64)
    z = focus + SPACING[0] * np.arange(-37, 38)[:, None]
    pupil[:, inside] = np.exp(2j * np.pi * (waves + z * oil))
    pixel = np.outer(*2 * [np.sinc(frequency)]).astype(np.float32)
    psf = fft.ifft2(fft.fft2(np.abs(fft.ifft2(pupil)) ** 2) * pixel).real.clip(0)
    peak = np.unravel_index(psf[37].argmax(), inside.shape)
    psf = np.roll(psf, [95 - p for p in peak], (1, 2))[:, :191, :191]
    return psf / psf.sum()


def nucleus(shape, seed) -> np.ndarray:
    """A thick ellipsoid with a texture like chromatin's."""
    rng = np.random.default_rng(seed)
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    fine, broad = (
        ndimage.gaussian_filter(rng.standard_normal(shape), (w / 2.5, w, w)) for w in (1.5, 4)
    )
    texture = np.exp(0.4 * fine / fine.std() + 0.3 * broad / broad.std())
    inside = (z / 0.5) ** 2 + (y / 0.57) ** 2 + (x / 0.57) ** 2 < 1
    return ndimage.gaussian_filter(inside * texture, (0.4, 0.8, 0.8)).astype(np.float32)


SPECIMENS = {"cell": cell, "nucleus": nucleus}


def case(specimen: str, aberration: dict, photons=1000, seed=0) -> tuple[np.ndarray, np.ndarray]:
    """The truth and the data."""
    volume = SPECIMENS[specimen](SHAPE, seed)
    return widefield_stack(volume, aberrated_psf(**aberration), photons, MARGIN, seed)


def _misfit(truth, image) -> float:
    """The share of the truth's energy above the background that no multiple of `image` explains."""
    a, b = (truth - BACKGROUND).ravel().astype(float), (image - BACKGROUND).ravel().astype(float)
    return float(1 - (a @ b) ** 2 / (a @ a) / (b @ b))


def aligned_snr(truth, image) -> float:
    """After the best gain and small shift.

    A wide-field result's gain depends on how deep the PSF is cut, and an aberrated PSF has no one
    centre.
    """
    inner, spline = (slice(2, -2),) * 3, ndimage.spline_filter(image, 3, mode="nearest")

    def error(shift):
        moved = ndimage.shift(spline, shift, mode="nearest", prefilter=False)
        return _misfit(truth[inner], moved[inner])

    options = {"initial_simplex": np.vstack([np.zeros(3), 0.5 * np.eye(3)]), "maxfev": 40}
    best = optimize.minimize(error, np.zeros(3), method="Nelder-Mead", options=options)
    return float(-10 * np.log10(best.fun))


def peer(truth, data) -> float:
    iterates = itertools.islice(accelerated_rl(data, aberrated_psf()), 150)
    return aligned_snr(truth, min(iterates, key=lambda x: _misfit(truth, x)))
