"""The point spread function of one channel, by vectorial diffraction. Lengths are in µm.

What is symmetric about the axis is computed for each plane and radius, and only then spread over
pixels. Coma and astigmatism, which show little in the far haze, are put into the middle.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import stack_kernels, trimmed
from napari_stnltv.optics.pupil import Pupil, index_and_aperture, main_pupil
from napari_stnltv.optics.spot import Spot, pinhole_radius, sheet_profile

# In units of the axial and the lateral resolution. A wide-field PSF never ends: a larger one
# takes away haze from further off, and makes every convolution dearer.
_DEPTH = 12
# A wide-field PSF that ends within the specimen's haze leaves that haze to be explained by light
# in the wrong planes.
_WIDEFIELD_DEPTH = 24
_RADIUS = 16
# A wide-field PSF is widened until its deepest plane holds this share of a plane's light,
_HELD = 0.97
# or until it has this many voxels. More hold more of the far haze, and take memory.
_MOST_VOXELS = 12_000_000
# The share of the light that may be cut off along each axis, to make the PSF smaller still.
_LOST = 0.004
# Samples for each unit of lateral resolution. More are more exact, and slower.
_FINENESS = 24
# Beyond this many pixels from its centre a PSF is taken to come from a spacing in the wrong unit.
_MOST_PIXELS = 600


def resolution(optics: Any) -> tuple[float, float]:
    """The axial and the lateral unit of length of one channel: about 1.1 and 2 FWHM."""
    index, na = index_and_aperture(optics)
    wavelength = 1e-3 * (optics.excitation if optics.modality == "two-photon" else optics.emission)
    return wavelength / (index - math.sqrt(index**2 - na**2)), wavelength / na


@lru_cache(maxsize=2)
def compute_psfs(optics: Any, spacing: tuple[float, ...]) -> Array:
    """As `Optics.psf` gives them. The array is shared, and cannot be written to."""
    kernels = [_psf(optics.channel(c), spacing) for c in range(optics.channels or 1)]
    psfs = kernels[0] if len(kernels) == 1 else stack_kernels(kernels)
    psfs.flags.writeable = False
    return psfs


def _psf(optics: Any, spacing: tuple[float, ...]) -> Array:
    if optics.modality == "brightfield":
        return np.ones((1,) * len(spacing), np.float32)
    halves = extent(optics, spacing)
    planes = planes_of(optics, spacing[0], halves[0]) if len(spacing) == 3 else planes_of(optics)
    psf = round_psf(optics, planes, spacing[-2:], halves[-2:])
    if optics.aberration and any(optics.aberration.coma + optics.aberration.astigmatism):
        spot = Spot(optics, planes, spacing[-2:], halves[-2:])
        spot.put(spot.image(optics)[0], psf)
    psf = trimmed(psf if len(spacing) == 3 else psf[0], _LOST)
    return psf / np.float32(psf.sum(dtype=float))


def extent(optics: Any, spacing: tuple[float, ...]) -> list[int]:
    """How many samples the PSF reaches from its centre, along each axis."""
    axial, lateral = resolution(optics)
    depth = _WIDEFIELD_DEPTH if optics.modality == "widefield" else _DEPTH
    reach = [depth * axial, _RADIUS * lateral, _RADIUS * lateral][-len(spacing) :]
    halves = [math.ceil(length / step) for length, step in zip(reach, spacing, strict=True)]
    if max(halves) > 2 * _MOST_PIXELS or min(spacing[-2:]) > 50 * lateral:
        raise ValueError(
            f"A spacing of {spacing} µm does not suit optics that resolve {lateral / 2:.2g} µm. "
            "Check that the spacing is in µm."
        )
    if optics.modality != "widefield" or len(spacing) == 2:
        return halves
    # Equal solid angles carry equal light.
    sine = index_and_aperture(optics)[1] / optics.immersion
    cone = reach[0] * math.tan(math.acos(1 - _HELD * (1 - math.sqrt(1 - sine**2))))
    most = math.sqrt(_MOST_VOXELS / (2 * halves[0] + 1) * spacing[1] * spacing[2]) / 2
    radius = max(min(cone, most), reach[1])
    return [halves[0], *(math.ceil(radius / step) for step in spacing[1:])]


def planes_of(optics: Any, step: float = 0.0, half: int = 0) -> Array:
    """Where the objective stands for each plane of a PSF, from the paraxial focus."""
    way = -1 if optics.direction == "towards" else 1
    return _best_focus(optics) + way * step * np.arange(-half, half + 1)


def round_psf(optics: Any, planes: Array, spacing: tuple[float, ...], halves: list[int]) -> Array:
    """(planes, Y, X): each pixel's mean intensity, without coma and astigmatism."""
    step = resolution(optics)[1] / _FINENESS
    corner = math.hypot(*((n + 0.5) * d for n, d in zip(halves, spacing, strict=True)))
    radii = np.arange(math.ceil(corner / step) + 2) * step
    profiles = _profiles(optics, planes, radii).astype(np.float32)
    quadrant = (_over_pixels(halves, spacing, radii) @ profiles.T).T
    quadrant = np.ascontiguousarray(quadrant).reshape(len(planes), halves[0] + 1, halves[1] + 1)
    return np.pad(quadrant, [(0, 0), (halves[0], 0), (halves[1], 0)], "reflect")


def _profiles(optics: Any, planes: Array, radii: Array) -> Array:
    """The PSF at (planes, radii)."""
    if optics.modality == "two-photon":
        return _intensity(Pupil(optics, optics.excitation), planes, radii) ** 2
    emitted = _intensity(Pupil(optics, optics.emission), planes, radii)
    if optics.modality == "widefield":
        return emitted
    if optics.modality == "light-sheet":
        return emitted * sheet_profile(optics, planes)[:, None]
    excited = _intensity(Pupil(optics, optics.excitation), planes, radii)
    through = _pinhole(radii, pinhole_radius(optics))
    # A scanner records where the beam is, and a disc's camera where the light arrives.
    if optics.modality == "confocal":
        return excited * (emitted @ through)
    return emitted * (excited @ through)


def _intensity(pupil: Pupil, planes: Array, radii: Array) -> Array:
    spread = np.ptp(pupil.path(planes[[0, -1]], np.linspace(0, pupil.na, 32)), axis=1).max()
    turns = pupil.wavenumber * (pupil.na * radii[-1] + spread)
    nodes, weights = special.roots_legendre(min(int(turns / 2) + 48, 4000))
    sines, weights = pupil.na * (nodes + 1) / 2, pupil.na * weights / 2
    waves = np.exp(1j * pupil.wavenumber * pupil.path(planes, sines)) * (weights * sines)
    angles = np.maximum(pupil.wavenumber * np.outer(sines, radii), 1e-9)
    rings = [special.j0(angles), special.j1(angles)]
    rings.append(2 * rings[1] / angles - rings[0])
    light = []
    for amplitude, ring in zip(pupil.amplitudes(sines), rings, strict=True):
        ring = amplitude[:, None] * ring
        light.append(np.square(waves.real.copy() @ ring) + np.square(waves.imag.copy() @ ring))
    return light[0] + pupil.aberration.polarization * (light[1] + light[2])


def _best_focus(optics: Any) -> float:
    """Where an aberrated point is brightest. The PSF is centred there, so that nothing moves."""
    pupil = main_pupil(optics)
    sines = np.linspace(0, pupil.na, 32)
    # Each ring of the pupil has a focus of its own.
    own, moved = np.diff(pupil.path(np.arange(2.0), sines))
    furthest = np.abs(own / (own - moved)).max()
    if furthest < 1e-9:
        return 0.0
    axial = resolution(optics)[0]
    span = 2 * axial + furthest
    planes = np.linspace(-span, span, min(int(40 * span / axial), 4001))
    return float(planes[_intensity(pupil, planes, np.zeros(1)).argmax()])


def _pinhole(radii: Array, radius: float) -> Array:
    """The matrix that takes a radial profile to its convolution with a disc."""
    step = radii[1]
    fine = (np.arange(4 * len(radii)) - 1.5)[:, None] * step / 4
    ring, offset = np.maximum(fine, 1e-9), np.maximum(radii, 1e-9)
    cosine = (ring**2 + offset**2 - radius**2) / (2 * ring * offset)
    arcs = ring * np.arccos(np.clip(cosine, -1, 1))
    return arcs.reshape(len(radii), 4, -1).sum(axis=1) * step / 2


def _over_pixels(halves: list[int], spacing: tuple[float, ...], radii: Array) -> Any:
    """The sparse matrix that takes a radial profile to its means over a quadrant's pixels."""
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
    shares = (np.r_[1 - share, share] / places.shape[1]).astype(np.float32)
    return sparse.csr_matrix(
        (shares, (np.r_[pixels, pixels], np.r_[below, below + 1])), (len(places), len(radii))
    )
