"""Thin stripes of nodata through a scene, as a scanner leaves, and what marks a border instead."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# In pixels, along Y or X. Wider fills broader stripes (Landsat 7's reach 14), and more inlets.
_WIDEST = 18
# How far a stripe must run into the scene. Less fills shorter ones, and a ragged border's notches.
_LEAST_DEPTH = 8
# How far around a pixel its signs depend on. More follows a stripe out of the image at a shallower
# slant, and stripes that lie further apart, and takes longer for each tile.
REACH = 160


class Signs(NamedTuple):
    """Kinds of nodata in a plane. A stripe is a patch of `thin` that holds any of `deep`.

    `thin` has the scene on both sides, which nothing around a convex footprint has. `deep` also
    lies far from the edge and from wide nodata. Of the other patches, any with `edge` is a border.
    """

    thin: Array
    deep: Array
    edge: Array


def signs(void: Array) -> Signs:
    narrow, mouths = np.zeros((2, *void.shape), bool)
    edge = void.copy()
    edge[1:-1, 1:-1] = False
    for axis in (0, 1):
        narrow |= _short_runs(void, axis, _WIDEST)
        # A stripe that leaves at a slant lies open along the edge, until it has left.
        shallow = _short_runs(void, 1 - axis, _WIDEST, closed=False)
        mouths |= shallow & _short_runs(void, axis, REACH)
        for step in (1, -1):
            lines, marks = (mask.swapaxes(axis, 1)[:, ::step] for mask in (void, edge))
            marks[:, :_WIDEST] &= ~_in_step(lines[:, :REACH])[:, :_WIDEST]
    near = ndimage.maximum_filter(void & ~narrow, 2 * _LEAST_DEPTH + 1, mode="constant", cval=1)
    return Signs(narrow | mouths, narrow & ~near, edge)


def _short_runs(void: Array, axis: int, longest: int, closed: bool = True) -> Array:
    """The runs along an axis of up to an even length; if `closed`, none that ends at the edge."""
    lines = np.pad(void.swapaxes(axis, 1), [(0, 0), (longest, longest)], constant_values=closed)
    long = ndimage.maximum_filter1d(ndimage.minimum_filter1d(lines, longest + 1), longest + 1)
    return void & ~long[:, longest:-longest].swapaxes(axis, 1)


def _in_step(lines: Array) -> Array:
    """The run with which each line begins, if it is one of a row of evenly spaced stripes.

    Nothing else tells a stripe that cuts off a corner from the wedge beside a rotated footprint.
    """
    ends = np.cumsum(lines & ~np.pad(lines[:, 1:], [(0, 0), (0, 1)], constant_values=True), axis=1)
    first, second, third = (np.argmax(ends > number, axis=1) for number in range(3))
    own, following = first + 1, np.count_nonzero(lines & (ends == 1), axis=1)
    # Slanted edges are rounded to whole pixels.
    even = (np.abs(first + third - 2 * second) <= 1) & (own <= following + 1)
    even &= lines[:, 0] & (ends[:, -1] > 2) & (np.maximum(own, following) <= _WIDEST)
    return even[:, None] & (np.arange(lines.shape[1]) < own[:, None])
