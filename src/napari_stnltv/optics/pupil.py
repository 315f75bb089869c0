"""The light of a point as it crosses the objective's pupil. Lengths are in µm.

A ray is named by its sine: the refractive index times the sine of its angle to the axis, which is
the same in every medium and is the numerical aperture at the rim.
"""

import math
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.aberration import SPHERICAL, Aberration, as_terms

# Rays of equal area, on which means over the pupil are taken.
_RINGS = np.sqrt((np.arange(256) + 0.5) / 256)
# The amplitude departs from the ideal one as this power of the radius.
RIM_POWER = 4


def index_and_aperture(optics: Any) -> tuple[float, float]:
    """Rays beyond the critical angle do not enter the specimen."""
    index = optics.sample_index or optics.immersion
    return index, min(optics.na, index)


def _cosines(index: float, sines: Array) -> Array:
    """Times the index: the path that a ray gains for each µm along the axis."""
    return np.sqrt(np.maximum(index**2 - sines**2, 1e-12))


class Pupil:
    """For the complete `Optics` of one channel, at one wavelength."""

    def __init__(self, optics: Any, nanometres: float) -> None:
        self.index, self.na = index_and_aperture(optics)
        self.immersion, self.depth = optics.immersion, optics.depth or 0
        self.wavenumber = 2e3 * math.pi / nanometres
        self.aberration = optics.aberration or Aberration()
        self.weights = as_terms(self.aberration)
        self._strengths = self.aberration.rim ** (_RINGS**RIM_POWER)

    def amplitudes(self, sines: Array) -> Array:
        """(3, rays): the parts of the field that wind 0, 1 and 2 times around the axis.

        Their images add as intensities, for dipoles that turn freely and for a circularly
        polarised beam alike (Richards and Wolf, 1959). The last two still lack the root of the
        aberration's `polarization`.
        """
        sines = np.minimum(sines, self.na)
        inside, outside = _cosines(self.index, sines), _cosines(self.immersion, sines)
        # What the coverslip transmits, across and within the plane of incidence.
        across = outside / (inside + outside)
        ratio = self.immersion / self.index
        within = outside / (inside * ratio + outside / ratio) / self.index
        parts = across + within * inside, math.sqrt(2) * within * sines, across - within * inside
        dimming = self.aberration.rim ** ((sines / self.na) ** RIM_POWER)
        return np.array(parts) * dimming / np.sqrt(outside)

    def path(self, planes: Array, sines: Array) -> Array:
        """(planes, rays), without coma and astigmatism. Plane zero is the paraxial focus."""
        own = self.depth * self._through(self.index, sines)
        own = own + self.weights[SPHERICAL] @ self._round_terms(sines)
        return own - np.outer(planes, _cosines(self.immersion, sines))

    def terms(self, y: Array, x: Array) -> Array:
        """(6, rays): the path that a unit of each of the aberration's wavefronts adds."""
        rounds = self._round_terms(np.hypot(y, x))
        y, x = y / self.na, x / self.na
        # Less the tilt that would move the spot, which is Zernike's for an even pupil.
        tilt = 3 * np.average(_RINGS**2, weights=self._strengths * _RINGS**2)
        coma = math.sqrt(8) * (3 * (y * y + x * x) - tilt) * np.array([y, x])
        return np.r_[coma, math.sqrt(6) * np.array([x * x - y * y, 2 * x * y]), rounds]

    def rays(self) -> tuple[Array, Array]:
        """The sines along Y and X of rays that fill the pupil evenly."""
        y, x = self.na * np.mgrid[-1:1:64j, -1:1:64j]
        inside = np.hypot(y, x) < self.na
        return y[inside], x[inside]

    def waves(self, group: list[int]) -> float:
        """The root mean square of the wavefront of some of the aberration's terms."""
        path = self.weights[group] @ self.terms(*self.rays())[group]
        return float(path.std()) * self.wavenumber / (2 * math.pi)

    def as_depth(self) -> tuple[float, float]:
        """The depth that is most like all the spherical aberration, and their correlation."""
        terms = self._round_terms(self.na * _RINGS)
        path, depth = self.weights[SPHERICAL] @ terms, terms[1]
        shared, square = float(path @ depth), float(depth @ depth) + 1e-30
        return shared / square, abs(shared) / math.sqrt(square * float(path @ path) + 1e-30)

    def _round_terms(self, sines: Array) -> Array:
        """Spherical aberration and depth, less what only moves the focus."""

        def shapes(rays: Array) -> tuple[Array, Array]:
            square = np.square(rays / self.na)
            depth = self._through(self.aberration.index, np.minimum(rays, self.na))
            focus = np.array([np.ones_like(rays), _cosines(self.immersion, rays)])
            return np.array([6 * math.sqrt(5) * square * (square - 1), depth]), focus

        terms, focus = shapes(self.na * _RINGS)
        root = np.sqrt(self._strengths)
        shares = np.linalg.lstsq((focus * root).T, (terms * root).T, rcond=None)[0]
        terms, focus = shapes(sines)
        return terms - shares.T @ focus

    def _through(self, index: float, sines: Array) -> Array:
        """The path for each µm of depth in a medium of `index` (Gibson and Lanni, 1992)."""
        return _cosines(index, sines) - self.immersion / index * _cosines(self.immersion, sines)


def main_pupil(optics: Any) -> Pupil:
    """At the wavelength that sets the resolution."""
    return Pupil(optics, optics.excitation if optics.modality == "two-photon" else optics.emission)
