"""How an objective departs from the ideal one on its label."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array

# Limits that are wide for any objective, and catch a value in the wrong unit.
_LIMITS = {
    "coma": (-1000, 1000),
    "astigmatism": (-1000, 1000),
    "spherical": (-1000, 1000),
    "depth": (-10_000, 10_000),
    "rim": (1e-3, 10),
    "polarization": (0, 2),
    "index": (1, 2),
}
# Places among the terms. The round ones are the same all around the axis.
COMA, ASTIGMATISM, SPHERICAL, AMPLITUDE = [0, 1], [2, 3], [4, 5], [6, 7]
ROUND = SPHERICAL + AMPLITUDE


@dataclass(frozen=True)
class Aberration:
    """The faults of a pupil. They are lengths, so one set serves every wavelength.

    Attributes
    ----------
    coma
        Along Y and X, as the root mean square of the wavefront's error, in nm.
    astigmatism
        Along the axes and along the diagonals, likewise.
    spherical
        Zernike's primary spherical aberration, likewise.
    depth, index
        The wavefront of a focus that lies so many µm deep in a medium of that refractive index.
        The depth is negative if the objective is corrected for more, or if Z runs the other way.
    rim
        The amplitude at the pupil's rim, over an ideal objective's.
    polarization
        How much of the widening by polarisation shows: 1 for dyes that turn freely, and 0 for
        scalar diffraction.
    """

    coma: tuple[float, float] = (0.0, 0.0)
    astigmatism: tuple[float, float] = (0.0, 0.0)
    spherical: float = 0.0
    depth: float = 0.0
    rim: float = 1.0
    polarization: float = 1.0
    index: float = 1.333

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value, shape = getattr(self, name), np.shape(getattr(Aberration, name))
            numbers = np.asarray(value)
            real = numbers.shape == shape and numbers.dtype.kind in "iuf"
            if not (real and ((low <= numbers) & (numbers <= high)).all()):
                raise ValueError(
                    f"The aberration's {name} must be {'two numbers' if shape else 'a number'} "
                    f"between {low:g} and {high:g}, not {value!r}."
                )
            tidy: Any = numbers.astype(float).tolist()
            object.__setattr__(self, name, tuple(tidy) if shape else tidy)


def rounded(aberration: Aberration) -> Aberration:
    """Without the digits that mean nothing."""
    return Aberration(**{name: np.round(v, 3).tolist() for name, v in vars(aberration).items()})


def as_terms(aberration: Aberration) -> Array:
    """The weights of `Pupil.terms` in µm, then the logarithm of the rim, and the polarisation."""
    own = aberration
    paths = 1e-3 * np.array([*own.coma, *own.astigmatism, own.spherical])
    return np.r_[paths, own.depth, math.log(own.rim), own.polarization]


def from_terms(terms: Array, index: float) -> Aberration:
    """Undo `as_terms`."""
    a, b, c, d, spherical = (1e3 * terms[:5]).tolist()
    return Aberration((a, b), (c, d), spherical, terms[5], math.exp(terms[6]), terms[7], index)
