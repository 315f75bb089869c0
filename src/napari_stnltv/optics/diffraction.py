"""The point spread function of one channel, by scalar diffraction from a uniform circular pupil.

Everything is symmetric about the axis, so it is computed for each plane and radius, and only then
spread over pixels. Lengths are in µm.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import trimmed

# In units of the axial and the lateral resolution. A wide-field PSF never ends: a larger one
# takes away haze from further off, and makes every convolution dearer.
_DEPTH = 12
# A wide-field PSF that ends within the specimen's haze leaves that haze to be explained by light
# in the wrong planes.
_WIDEFIELD_DEPTH = 24
_RADIUS = 16
# The share of the light that may be cut off along each axis, to make the PSF smaller still.
_LOST = 0.004
# Samples for each unit of lateral resolution. More are more exact, and slower.
_FINENESS = 24
# Beyond this many pixels from its centre a PSF is taken to come from a spacing in the wrong unit.
_MOST_PIXELS = 600


def resolution(optics: Any) -> tuple[float, float]:
    """The axial and the lateral unit of length of one channel: about 1.1 and 2 FWHM."""
    index, na = _index_and_aperture(optics)
    wavelength = 1e-3 * (optics.excitation if optics.modality == "two-photon" else optics.emission)
    return wavelength / (index - math.sqrt(index**2 - na**2)), wavelength / na


def _index_and_aperture(optics: Any) -> tuple[float, float]:
    """Rays beyond the critical angle do not enter the specimen."""
    index = optics.sample_index or optics.immersion
    return index, min(optics.na, index)


@lru_cache(maxsize=16)
def compute_psf(optics: Any, spacing: tuple[float, ...]) -> Array:
    """For the complete `Optics` of one channel. The array is shared, and cannot be written to."""
    if optics.modality == "brightfield":
        return np.broadcast_to(1.0, (1,) * len(spacing))
    axial, lateral = resolution(optics)
    depth = _WIDEFIELD_DEPTH if optics.modality == "widefield" else _DEPTH
    reach = [depth * axial, _RADIUS * lateral, _RADIUS * lateral][-len(spacing) :]
    halves = [math.ceil(length / step) for length, step in zip(reach, spacing, strict=True)]
    if max(halves) > 2 * _MOST_PIXELS or min(spacing[-2:]) > 50 * lateral:
        raise ValueError(
            f"A spacing of {spacing} µm does not suit optics that resolve {lateral / 2:.2g} µm. "
            "Check that the spacing is in µm."
        )
    planes = np.arange(-halves[0], halves[0] + 1) * spacing[0] if len(spacing) == 3 else np.zeros(1)
    step = lateral / _FINENESS
    corner = math.hypot(*((n + 0.5) * d for n, d in zip(halves[-2:], spacing[-2:], strict=True)))
    radii = np.arange(math.ceil(corner / step) + 2) * step
    profiles = _profiles(optics, planes + _best_focus(optics, axial), radii)
    quadrant = (_over_pixels(halves[-2:], spacing[-2:], radii) @ profiles.T).T
    quadrant = quadrant.reshape(len(planes), halves[-2] + 1, halves[-1] + 1)
    psf = np.pad(quadrant, [(0, 0), (halves[-2], 0), (halves[-1], 0)], "reflect")
    psf = trimmed(psf if len(spacing) == 3 else psf[0], _LOST)
    psf = psf / psf.sum()
    psf = psf[::-1] if len(spacing) == 3 and optics.direction == "towards" else psf
    psf.flags.writeable = False
    return psf


def _profiles(optics: Any, planes: Array, radii: Array) -> Array:
    """The PSF at (planes, radii)."""
    if optics.modality == "two-photon":
        return _intensity(optics, optics.excitation, planes, radii) ** 2
    emitted = _intensity(optics, optics.emission, planes, radii)
    if optics.modality == "widefield":
        return emitted
    if optics.modality == "light-sheet":
        offsets = planes - planes[len(planes) // 2]
        return emitted * 0.5 ** np.square(2 * offsets / optics.sheet)[:, None]
    excited = _intensity(optics, optics.excitation, planes, radii)
    through = _pinhole(radii, optics.pinhole * 0.61e-3 * optics.emission / optics.na)
    # A scanner records where the beam is, and a disc's camera where the light arrives.
    if optics.modality == "confocal":
        return excited * (emitted @ through)
    return emitted * (excited @ through)


def _intensity(optics: Any, nanometres: float, planes: Array, radii: Array) -> Array:
    """Of a point at `optics.depth`, with the objective `planes` from the paraxial focus."""
    index, na = _index_and_aperture(optics)
    wavenumber, depth = 2e3 * math.pi / nanometres, optics.depth or 0

    def path(sines: Array) -> Array:
        inside, outside = (np.sqrt(n**2 - sines**2) for n in (index, optics.immersion))
        return depth * inside - (depth * optics.immersion / index + planes[:, None]) * outside

    turns = wavenumber * (na * radii[-1] + np.ptp(path(np.linspace(0, na, 32)), axis=1).max())
    nodes, weights = special.roots_legendre(min(int(turns / 2) + 48, 4000))
    sines = na * (nodes + 1) / 2
    pupil = np.exp(1j * wavenumber * path(sines)) * (weights * sines)
    rings = special.j0(wavenumber * np.outer(sines, radii))
    return np.square(pupil.real @ rings) + np.square(pupil.imag @ rings)


def _best_focus(optics: Any, axial: float) -> float:
    """Where an aberrated point is brightest. The PSF is centred there, so that nothing moves."""
    index, _ = _index_and_aperture(optics)
    if not optics.depth or index == optics.immersion:
        return 0.0
    span = 2 * axial + 4 * optics.depth * abs(optics.immersion / index - 1)
    planes = np.linspace(-span, span, min(int(40 * span / axial), 4001))
    wavelength = optics.excitation if optics.modality == "two-photon" else optics.emission
    return float(planes[_intensity(optics, wavelength, planes, np.zeros(1)).argmax()])


def _pinhole(radii: Array, radius: float) -> Array:
    """The matrix that takes a radial profile to its convolution with a disc."""
    step = radii[1]
    fine = (np.arange(4 * len(radii)) - 1.5)[:, None] * step / 4
    ring, offset = np.maximum(fine, 1e-9), np.maximum(radii, 1e-9)
    cosine = (ring**2 + offset**2 - radius**2) / (2 * ring * offset)
    arcs = ring * np.arccos(np.clip(cosine, -1, 1))
    return arcs.reshape(len(radii), 4, -1).sum(axis=1)


def _over_pixels(halves: list[int], spacing: tuple[float, ...], radii: Array) -> Any:
    """The sparse matrix that takes a radial profile to its sums over a quadrant's pixels."""
    step, lines = radii[1], []
    for half, width in zip(halves, spacing, strict=True):
        count = min(math.ceil(width / step / 1.5), 400)
        lines.append(
            (np.arange(half + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5) * width
        )
    places = np.hypot(lines[0][:, None, :, None], lines[1][None, :, None, :]) / step
    places = places.reshape(math.prod(places.shape[:2]), -1)
    below, share = places.astype(int).ravel(), (places % 1).ravel()
    pixels = np.repeat(np.arange(len(places)), places.shape[1])
    return sparse.csr_matrix(
        (np.r_[1 - share, share], (np.r_[pixels, pixels], np.r_[below, below + 1])),
        (len(places), len(radii)),
    )
