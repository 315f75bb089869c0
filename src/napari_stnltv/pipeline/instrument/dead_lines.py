"""Rows and columns that recorded nothing."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.request.strips import by_strips

_SHORTEST = 16
# A wider run of constant lines is padding, or a flat part of the scene.
_WIDEST = 4
# The shares of a line's samples that repeat the last one, in a dead line and in a live one.
_DEAD = 0.95
_ALIVE = 0.3


def find_dead_lines(data: Array, axis: int) -> Array:
    """The lines of (..., Y, X, channels) that are constant along `axis`, amid others that vary.

    The result has length one along that axis.
    """
    lines = np.moveaxis(data, axis, -2)
    dead = np.zeros(lines[..., 0, :].shape, bool)
    if lines.shape[-2] < _SHORTEST or lines.shape[-3] < _SHORTEST:
        return np.expand_dims(dead, axis)
    repeats = by_strips(lambda part: _repeats(part)[..., None, :], lines)[..., 0, :]
    if (repeats < np.maximum(_SHORTEST // 2, 0.2 * lines.shape[-2])).all():
        return np.expand_dims(dead, axis)
    known = _counts(~np.isnan(lines[..., 1:, :] + lines[..., :-1, :]))
    constant = repeats >= np.maximum(_DEAD * known, _SHORTEST // 2)
    alive = repeats < _ALIVE * known
    # Where other bands saw something, even a line at the edge, or a bright one, is a fault.
    witnessed = (alive.mean(axis=-1, keepdims=True) > 0.5) & (data.shape[-1] > MANY_BANDS)
    along = np.zeros((3,) * constant.ndim, bool)
    along[(1,) * (constant.ndim - 2)][:, 1] = True
    for run in ndimage.find_objects(ndimage.label(constant, along)[0]):
        span, count = run[-2], constant.shape[-2]
        sides = [side for side in (span.start - 1, span.stop) if 0 <= side < count]
        beside = (*run[:-2], sides, run[-1])
        if span.stop - span.start > _WIDEST or not alive[beside].all():
            continue
        if witnessed[run[:-1]].all():
            dead[run] = True
        elif len(sides) == 2:
            # A bright one may be a fibre that saturated the detector.
            own, others = (lines[(*at[:-1], slice(None), at[-1])] for at in (run, beside))
            dead[run] = np.nanmedian(own) < np.nanmedian(others)
    return np.expand_dims(dead, axis)


def _repeats(lines: Array) -> Array:
    return _counts(lines[..., 1:, :] == lines[..., :-1, :])


def _counts(marks: Array) -> Array:
    """Along each line. With few channels, a product is several times as fast as a sum."""
    if marks.shape[-1] > MANY_BANDS:
        return np.count_nonzero(marks, axis=-2)
    return np.ones(marks.shape[-2], np.float32) @ marks.astype(np.float32)
