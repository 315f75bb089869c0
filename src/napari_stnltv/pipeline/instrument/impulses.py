"""Salt and pepper: values that a channel takes far too often, at random places."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.kernels import pool
from napari_stnltv.pipeline.instrument.stripes.steps import robust_size
from napari_stnltv.pipeline.request.sampling import as_table

_LEAST_SHARE = 0.002
_MOST_SHARE = 0.4
_FEWEST = 20
# With fewer values than this the samples are counts or labels, in which any value may abound.
_FEWEST_VALUES = 32
# In standard deviations. Noise that was clipped at the end of the range lies no further out.
_FAR = 4.0
_CLIPPED = 2.5
# Of their usual rate, impulses have at least this share where the scene is furthest from them.
_ANYWHERE = 0.4

Impulse = tuple[int, float, float]
"""A channel, a value, and how far from its surroundings it must lie to be wrong."""


def find_impulse_values(samples: list[Array]) -> list[Impulse]:
    found, table = [], as_table(samples, 1 << 14)

    def repeating(part: slice) -> dict[int, Array]:
        """The sorted columns in which any value is frequent."""
        columns = np.array(table[:, part].T, order="C")
        columns.sort()
        some = (columns[:, _FEWEST - 1 :] == columns[:, : 1 - _FEWEST]).any(axis=1)
        return {part.start + c: columns[c] for c in np.flatnonzero(some).tolist()}

    parts = pool.run(repeating, pool.pieces(table.shape[1], len(table)))
    for c, column in (pair for part in parts for pair in part.items()):
        column = column[~np.isnan(column)]
        starts = np.flatnonzero(np.diff(column, prepend=-np.inf))
        counts = np.diff(starts, append=len(column))
        frequent = counts >= max(_LEAST_SHARE * len(column), _FEWEST)
        if (
            len(counts) < _FEWEST_VALUES
            or counts[0] > _MOST_SHARE * len(column)
            or not frequent.any()
        ):
            continue
        around = ndimage.median_filter(counts, 9, mode="mirror")
        frequent &= (counts > 5 * around) & (counts < _MOST_SHARE * len(column))
        # A stretched histogram has many such peaks, and impulses have one or two.
        for index in np.flatnonzero(frequent) if frequent.sum() <= 3 else ():
            value = float(column[starts[index]])
            continuous = bool(around[index] == 1 and 8 < index < len(counts) - 8)
            margin = _margin([sample[..., c : c + 1] for sample in samples], value, continuous)
            found += [] if margin is None else [(c, value, margin)]
    return found


def _margin(planes: list[Array], value: float, continuous: bool) -> float | None:
    """None if the value belongs to the scene. Among `continuous` values none repeats by chance."""
    hits = [plane == value for plane in planes]
    count, share = sum(map(np.count_nonzero, hits)), np.mean([hit.mean() for hit in hits])
    pairs = sum(np.count_nonzero(h[..., 1:, 1:, :] & h[..., :-1, :-1, :]) for h in hits)
    if continuous:
        return 0.0 if pairs < (2 * share + 0.05) * count else None
    # Of samples far enough apart for their noise to be independent.
    apart = (np.where(plane == value, np.nan, plane)[..., ::3, :] for plane in planes)
    bends = np.concatenate([np.diff(part, 2, axis=-2).ravel() for part in apart])
    bends = bends[~np.isnan(bends)]
    sigma = float(robust_size(bends)) / np.sqrt(6) if len(bends) else 0.0
    strays, rates = [], np.zeros((2, 2))
    for plane, hit in zip(planes, hits, strict=True):
        alone = ndimage.uniform_filter(hit.astype(np.float32), 5, axes=(-3, -2)) < 2 * share + 0.05
        stray = hit & alone
        stray[stray] = _distance(plane, stray) > _FAR * sigma
        strays.append(stray)
    if not (sigma > 0 and sum(map(np.count_nonzero, strays)) > 0.4 * count):
        return None
    for plane, hit, stray in zip(planes, hits, strays, strict=True):
        level = ndimage.uniform_filter(fill_missing(np.where(hit, np.nan, plane)), 5, axes=(-3, -2))
        remote = np.abs(level - value) > np.quantile(np.abs(level - value), 0.75)
        rates += [[stray[remote].sum(), remote.sum()], [stray.sum(), stray.size]]
    # A gamma sets clipped samples far from the rest too, but only where the scene is near them.
    anywhere = rates[0, 0] * rates[1, 1] >= _ANYWHERE * rates[1, 0] * rates[0, 1]
    return _CLIPPED * sigma if anywhere else None


def _distance(plane: Array, places: Array) -> Array:
    """Of the samples at `places` from the median of their surroundings."""
    padded = np.pad(
        fill_missing(plane), [(0, 0)] * (plane.ndim - 3) + [(2, 2), (2, 2), (0, 0)], "symmetric"
    )
    windows = np.lib.stride_tricks.sliding_window_view(padded, (5, 5), (-3, -2))[places]
    return np.abs(plane[places] - np.median(windows.reshape(-1, 25), axis=1))


def mark_impulses(data: Array, impulses: list[Impulse]) -> Array:
    wrong = np.zeros(data.shape, bool)
    for c, value, margin in impulses:
        plane = data[..., c : c + 1]
        hit = plane == value
        if margin and hit.any():
            hit[hit] = _distance(plane, hit) > margin
        wrong[..., c : c + 1] |= hit
    return wrong
