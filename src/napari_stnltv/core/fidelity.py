"""The data terms f(u, z)."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, check_choice, real_array
from napari_stnltv.core.kernels import pointwise
from napari_stnltv.core.kernels.pixel_systems import PixelSystems
from napari_stnltv.core.options import FIDELITIES


class Fidelity(Protocol):
    """What a solver needs from a data term."""

    separable: bool
    """Whether it is a sum over samples, so that clipping its proximal step adds a box to it."""

    curvature: float
    """A typical second derivative at a measured sample, from which first steps are scaled."""

    coverage: float
    """The share of the samples that were measured."""

    quadratic: tuple[Array, ...] | None
    """(data, weights) if it is Σ weights · (u − data)², for which solvers have a fused step."""

    def prox(self, u: Array, steps: Array) -> None:
        """Replace u by argmin f(v) + Σ (v − u)² / (2 steps); steps are equal within a pixel."""


class SampleFidelity:
    """Σ w (u − z)², Σ w |u − z|, or the Kullback–Leibler divergence of z from u + background.

    The weights w are zero where z is NaN, which takes the sampling mask out of the operator.
    """

    separable = True

    def __init__(
        self, kind: str, data: Array, weights: Array | None = None, background: ArrayLike = 0.0
    ) -> None:
        check_choice(kind, FIDELITIES, "fidelity")
        measured = ~np.isnan(data)
        if not measured.any():
            raise ValueError("No sample was measured: all are NaN or masked. Check the mask.")
        values = data if measured.all() else np.where(measured, data, 0)
        scaled = (measured if weights is None else measured * weights).astype(data.dtype)
        self._arrays: tuple[Array, ...] = (values, scaled)
        self.quadratic: tuple[Array, ...] | None = self._arrays if kind == "l2" else None
        self.curvature = float(scaled.sum(dtype=float) / np.count_nonzero(measured))
        self.coverage = float(measured.mean())
        offset = real_array(background, "background", data.dtype)
        if kind != "kl" and offset.any():
            raise ValueError('Only fidelity="kl" has a background. Subtract it from the data.')
        if kind == "l2":
            self._prox = pointwise.prox_quadratic
            self.curvature *= 2
        elif kind == "l1":
            self._prox = pointwise.prox_absolute
            self.curvature *= 4 / (float(values[measured].std(dtype=float)) or 1)
        else:
            if values.min() < 0 or offset.min() < 0:
                raise ValueError(
                    'fidelity="kl" needs counts and a background that are not negative. '
                    'Leave the background in the data, or use fidelity="l2".'
                )
            try:
                self._arrays += (np.broadcast_to(offset, data.shape).copy(),)
            except ValueError:
                raise ValueError(
                    f"The background has shape {offset.shape} and the data {data.shape}. "
                    "Give one number, one for each channel, or one for each sample."
                ) from None
            self._prox = pointwise.prox_poisson
            self.curvature /= float(values[measured].mean(dtype=float)) or 1

    def prox(self, u: Array, steps: Array) -> None:
        pointwise.spread(self._prox, (u, steps, *self._arrays))


class MixedFidelity:
    """Σ w (u · basis − z)² for coefficients u, with `basis` of shape (coefficients, channels).

    The sum over channels is taken once, so that no later step costs more for many channels.
    """

    separable = False
    quadratic: tuple[Array, ...] | None = None

    def __init__(self, data: Array, weights: Array, basis: Array) -> None:
        """`weights` has the shape of `data`, and is zero where nothing was measured."""
        flat = weights.reshape(-1, weights.shape[-1])
        self._systems = PixelSystems(flat, math.sqrt(2) * basis)
        pull = (flat * data.reshape(flat.shape)) @ (2 * basis.T).astype(data.dtype)
        self._pull = pull.reshape(*data.shape[:-1], -1)
        self.coverage = min(max(np.count_nonzero(flat) / len(flat) / len(basis), 1e-3), 1.0)
        strengths = np.square(basis) @ flat.sum(axis=0, dtype=float) / len(flat) / self.coverage
        self.curvature = 2 * float(np.median(strengths)) or 1.0

    def prox(self, u: Array, steps: Array) -> None:
        pointwise.add_product(u, steps, self._pull)
        u[...] = self._systems.apply(u, steps)

    def hessian(self, u: Array) -> Array:
        """The second derivative, applied to u."""
        return self._systems.apply(u)

    def descent(self, u: Array) -> Array:
        """The negative gradient at u."""
        return self._pull - self.hessian(u)
