"""Sums over an image, with standard errors that allow for correlated and uneven noise."""

import math
from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array

# Larger blocks hold more of the noise's correlation, but there are fewer of them.
_SIDES = (8, 32)
# Fewer blocks than this give too unsteady a scatter.
_FEWEST_BLOCKS = 12
# Standard errors that make a finding evident. Lower finds more, and doubts more good pairs.
_EVIDENT = 5.0


@dataclass(frozen=True)
class Sum:
    value: float
    standard_error: float

    @property
    def evident(self) -> bool:
        """Whether chance cannot explain its distance from zero."""
        return abs(self.value) > _EVIDENT * self.standard_error


def block_sums(array: Array, height: int, width: int) -> Array:
    """The sums over blocks of the last two axes."""
    for axis, side in ((-1, width), (-2, height)):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], side), axis)
    return array


def total(terms: Array, weights: Array, sides: tuple[int, ...] = _SIDES) -> Sum:
    """The sum of `terms` (..., Y, X), each of which is expected to be a multiple of its weight.

    The standard error is the largest of a jackknife's over squares, over rows and over columns,
    since noise may be shared along any of them. Each block reaches through all planes.
    """
    maps = np.array([a.reshape(-1, *a.shape[-2:]).sum(axis=0) for a in (terms, weights)], float)
    height, width = maps.shape[1:]
    blocks = [*((side, side) for side in sides), (1, width), (height, 1)]
    errors = [
        _jackknife(*sums)
        for block in blocks
        if np.count_nonzero((sums := block_sums(maps, *block))[1]) >= _FEWEST_BLOCKS
    ]
    return Sum(float(maps[0].sum()), max(errors) if errors else _jackknife(terms, weights))


def _jackknife(terms: Array, weights: Array) -> float:
    whole = weights.sum()
    if whole <= weights.max():
        return math.inf
    shares = weights / whole
    return float(np.linalg.norm((terms - shares * terms.sum()) / (1 - shares)))
