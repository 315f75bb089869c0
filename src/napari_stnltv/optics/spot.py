"""The middle of a PSF under any aberration, by Fourier transforms of the pupil.

Each result comes with its pullback: the function that takes the gradient of some quantity with
respect to that result, and gives its gradient with respect to the aberration's terms.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, special

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.optics.kernels import fading, middle_of
from napari_stnltv.optics.pupil import RIM_POWER, Pupil, index_and_aperture

Pullback = Callable[[Array], Array]

# The side of the transforms. A larger one follows coma and astigmatism further out, and is slower.
_SIZE = 120
# In samples from the axis: the spot counts in full up to the first, and not beyond the second.
_WINDOW = (32, 48)
# Rays that land between these are faded out, before they could wrap around into the window.
_LANDING = (54, 74)
# Planes are transformed a few at a time, so that they stay in the cache.
_BATCH = 2


class Spot:
    """For one channel at `planes`, on pixels of `spacing` up to `halves` from the axis.

    Attributes
    ----------
    window
        (Y, X): the share of the PSF that the spot stands for. It is no larger than it need be.
    """

    def __init__(
        self, optics: Any, planes: Array, spacing: tuple[float, ...], halves: list[int]
    ) -> None:
        self._planes = planes
        lights = ([optics.excitation] if optics.modality == "two-photon" else [optics.emission]) + [
            optics.excitation
        ] * (optics.modality in ("confocal", "spinning-disc"))
        # A product of two images holds finer detail than either.
        fineness = 4 if optics.modality in ("widefield", "light-sheet") else 6
        self._step = 1e-3 * min(lights) / index_and_aperture(optics)[1] / fineness
        self._frequencies = fft.fftfreq(_SIZE, self._step)
        places, self._to_pixels = [], []
        for half, width in zip(halves, spacing, strict=True):
            half = min(half, int(_WINDOW[1] * self._step / width))
            places.append(np.arange(-half, half + 1) * width)
            waves = np.exp(2j * np.pi * np.outer(places[-1], self._frequencies))
            means = fft.fft(waves * np.sinc(self._frequencies * width)).real / _SIZE
            self._to_pixels.append(means.astype(np.float32))
        # A pixel that reaches beyond the window would take in light that has wrapped around.
        outer = np.hypot(places[0][:, None], places[1]) + max(spacing) / 2
        self.window = fading(outer / self._step, *_WINDOW).astype(np.float32)

    def image(self, optics: Any) -> tuple[Array, Pullback]:
        """(planes, Y, X), times the window, for optics that differ only in their aberration."""
        light, back = self._seen(optics)
        rows, columns = self._to_pixels
        image = rows @ light @ columns.T * self.window
        return image, lambda slope: back(rows.T @ (slope * self.window) @ columns)

    def put(self, image: Array, psf: Array) -> None:
        """Blend an `image` into the middle of a PSF without coma and astigmatism."""
        middle = middle_of(psf, self.window.shape)
        np.maximum(middle * (1 - self.window) + image, 0, out=middle)

    def _seen(self, optics: Any) -> tuple[Array, Pullback]:
        if optics.modality == "two-photon":
            light, back = self._intensity(Pupil(optics, optics.excitation))
            return light**2, lambda slope: back(2 * light * slope)
        light, back = self._intensity(Pupil(optics, optics.emission))
        if optics.modality == "widefield":
            return light, back
        if optics.modality == "light-sheet":
            sheet = sheet_profile(optics, self._planes)[:, None, None].astype(np.float32)
            return light * sheet, lambda slope: back(slope * sheet)
        other, other_back = self._intensity(Pupil(optics, optics.excitation))
        if optics.modality == "confocal":
            (light, back), (other, other_back) = (other, other_back), (light, back)
        radius = pinhole_radius(optics)
        turns = np.hypot(self._frequencies[:, None], self._frequencies[: _SIZE // 2 + 1]) + 1e-9
        disc = (radius * special.j1(2 * np.pi * radius * turns) / turns).astype(np.float32)

        def through(planes: Array) -> Array:
            return fft.irfft2(fft.rfft2(planes) * disc)

        passed = through(other)
        return light * passed, lambda s: back(s * passed) + other_back(through(s * light))

    def _intensity(self, pupil: Pupil) -> tuple[Array, Pullback]:
        line = 2 * np.pi * self._frequencies / pupil.wavenumber
        all_sines = np.hypot(line[:, None], line).ravel()
        rays = np.flatnonzero(all_sines < pupil.na + line[1] / 2)
        y, x, sines = line[rays // _SIZE], line[rays % _SIZE], np.minimum(all_sines[rays], pupil.na)
        edge = np.minimum((pupil.na - all_sines[rays]) / line[1] + 0.5, 1)
        angle, (plain, once, twice) = np.arctan2(y, x), pupil.amplitudes(sines)
        turns = [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
        parts = np.array([plain, *(np.repeat([once, twice], 2, axis=0) * turns)])
        parts = (parts * edge * line[1] ** 2 / (2 * math.pi)).astype(np.float32)
        shares = np.array([1, *4 * [pupil.aberration.polarization]], np.float32)

        terms, path = pupil.terms(y, x), pupil.path(self._planes, sines)
        landing = np.abs(path - pupil.path(self._planes, sines - line[1] / 4)) / (line[1] / 4)
        phase = (pupil.wavenumber * (path + pupil.weights[:4] @ terms[:4])).astype(np.float32)
        kept = fading((landing / self._step).astype(np.float32), *_LANDING)
        waves = kept * (np.cos(phase) + 1j * np.sin(phase))

        batches = [slice(start, start + _BATCH) for start in range(0, len(waves), _BATCH)]
        light = np.empty((len(waves), _SIZE, _SIZE), np.float32)

        def fields(batch: slice) -> Array:
            pupils = np.zeros((len(waves[batch]), len(parts), _SIZE**2), np.complex64)
            pupils[..., rays] = waves[batch, None] * parts
            squares = pupils.reshape(-1, len(parts), _SIZE, _SIZE)
            return fft.ifft2(squares, norm="forward", overwrite_x=True)

        def shine(batch: slice) -> None:
            field = fields(batch)
            light[batch] = np.einsum("c,zcyx->zyx", shares, field.real**2 + field.imag**2)

        def back(slope: Array) -> Array:
            pulls = np.empty((len(batches), *parts.shape), np.complex64)

            def pull(number: int) -> None:
                batch = batches[number]
                spectra = fft.fft2(fields(batch) * slope[batch, None], overwrite_x=True)
                spectra = spectra.reshape(-1, len(parts), _SIZE**2)[..., rays]
                pulls[number] = (spectra * waves[batch, None].conj()).sum(axis=0) * parts

            pool.run(pull, range(len(batches)))
            each = pulls.sum(axis=0, dtype=complex)
            whole = 2 * shares @ each
            rim = (sines / pupil.na) ** RIM_POWER @ whole.real
            return np.r_[pupil.wavenumber * terms @ whole.imag, rim, each[1:].real.sum()]

        pool.run(shine, batches)
        return light, back


def sheet_profile(optics: Any, planes: Array) -> Array:
    return 0.5 ** np.square(2 * (planes - planes[len(planes) // 2]) / optics.sheet)


def pinhole_radius(optics: Any) -> float:
    """In the specimen, in µm."""
    return optics.pinhole * 0.61e-3 * optics.emission / optics.na
