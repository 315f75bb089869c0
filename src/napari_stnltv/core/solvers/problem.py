"""The problem that every solver takes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fidelity import Fidelity
from napari_stnltv.core.graph import Graph
from napari_stnltv.core.kernels.field import Field, Links, measure
from napari_stnltv.core.kernels.pointwise import dot
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.projections import Domain, project_half_space
from napari_stnltv.core.regularizers import Regularizer

_BLOCKS_TO_GUESS = 1000


class Iterate(NamedTuple):
    """A solver's estimate, which it will overwrite, with the norms of its last move and itself."""

    image: Array
    moved: float
    size: float


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f(Ax) over x in C, subject to g(x) ≤ bound or with weight · g(x) added.

    `start` is contiguous, has its channels last, and sets the type of the computation. A fixed
    `dual_step` makes every part of an image take the same path, converged or not.
    """

    start: Array
    fidelity: Fidelity
    operator: Operator | None
    regularizer: Regularizer
    bound: float | None = None
    weight: float | None = None
    domain: Domain = Domain()  # noqa: RUF009  # It is frozen.
    epigraphical: bool = False
    dual_step: float | None = None

    @cached_property
    def graph(self) -> Graph:
        return self.regularizer._graph(self.start.shape[:-1])

    @cached_property
    def links(self) -> Links:
        return self.regularizer._links(self.graph, self.start.dtype)

    def field(self) -> Field:
        return Field(self.links, self.start.shape[-1], self.regularizer.p, self.regularizer.coupled)

    def roughness(self, image: Array) -> float:
        """g(image)."""
        return measure(self.links, image, self.regularizer.p, self.regularizer.coupled)

    def rough_guess(self, image: Array) -> float:
        """About g(image), from a part of the pixels."""
        blocks = len(self.links.taus)
        some = self.links.part(slice(None, None, blocks // _BLOCKS_TO_GUESS | 1))
        value = measure(some, image, self.regularizer.p, self.regularizer.coupled)
        return value * blocks / len(some.taus) or self.roughness(image)

    def first_heights(self, field: Field) -> Array:
        """The epigraphical variable ζ that goes with `start`; `field` is zero before and after."""
        field.norm(self.start)
        field.values[...] = 0
        return self.limit_heights(field.heights())

    def limit_heights(self, heights: Array) -> Array:
        """The projection onto the half-space W."""
        assert self.bound is not None
        return project_half_space(heights, self.links.taus[:, None, None], self.bound)

    def multiplier(self, dual_heights: Array) -> float:
        """The weight that the dual of ζ stands for: at the solution it is −weight · τ."""
        taus = self.links.taus
        return (
            -float(dual_heights.sum(dtype=float) / taus.sum(dtype=float))
            * taus.size
            / dual_heights.size
        )


def norm(array: Array) -> float:
    """The Euclidean norm, without BLAS and its threads."""
    return math.sqrt(dot(array, array))
