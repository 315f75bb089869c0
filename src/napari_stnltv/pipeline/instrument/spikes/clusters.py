"""Whether a few bright pixels of one plane are a spike, by their shape."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

# In pixels. A longer run is a line of the specimen, unless the frames beside it lack it.
_LONGEST = 7
RADIUS = _LONGEST + 2
# Over the spread of its surroundings. A spike in a spectrum, which is also narrow, needs less.
_PROUD = 4.0
_PROUD_IN_A_SPECTRUM = 1.0
# Over the highest of the other peaks nearby, such as a photomultiplier's pulses.
_RARE = 5.0
# Of the channel's spread. Lower takes the flecks of a compressed image.
VISIBLE = 0.3
# For a spike one, two or three pixels thick: the shares of its height by which the pixels beside it
# may surely be raised, and may possibly be. Higher takes the peaks of slightly wider spots.
_FLANKS = np.array([(0.02, 0.12), (0.005, 0.05), (0.002, 0.015)])

IN_PLANE = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])
_CROSS = ndimage.generate_binary_structure(2, 1)[None]


def windows_around(planes: Array, seeds: Array) -> Array:
    """(seeds, side, side) of (planes, Y, X, channels), with NaN beyond the plane."""
    plane, y, x, band = seeds[:, :, None, None]
    steps = np.arange(-RADIUS, RADIUS + 1)
    rows, columns = y + steps[:, None], x + steps
    down, across = rows.clip(0, planes.shape[1] - 1), columns.clip(0, planes.shape[2] - 1)
    return np.where((rows == down) & (columns == across), planes[plane, down, across, band], np.nan)


def spikes_in(windows: Array, noise: Array, spectral: bool, transient: bool) -> Array:
    """In each standardised window, the spike that its middle belongs to, if it is one.

    `noise` is (2, windows): that of the ground, and that next to the middle.
    A `spectral` one lies in a few of many bands, and a ray hits no two lines of such a map.
    """
    near = windows[:, RADIUS - 2 : RADIUS + 3, RADIUS - 2 : RADIUS + 3]
    ground = _quantiles(near, ~np.isnan(near), 0.4)[0][:, None, None]
    limit = np.maximum(
        4 * noise[1, :, None, None], (np.fmax.reduce(near, (1, 2), keepdims=True) - ground) / 4
    )
    labels = ndimage.label(windows > ground + limit, IN_PLANE)[0]
    own = (labels == labels[:, RADIUS, RADIUS, None, None]) & (labels > 0)
    # Noise breaks a faint spot into thin pieces, which a lower limit joins again.
    body = ndimage.maximum_filter(own, (1, 5, 5)) & (windows > ground + limit / 2)
    squares = [ndimage.minimum_filter(body, (1, n, n)).any(axis=(1, 2)) for n in (2, 3, 4)]
    thickness, area = 1 + np.sum(squares, axis=0), own.sum(axis=(1, 2))
    small = (area > 0) & (
        thickness <= 3 if transient else (area <= _LONGEST) & (thickness <= 2 - spectral)
    )
    found = np.zeros(windows.shape, bool)
    if small.any():
        proud = _PROUD_IN_A_SPECTRUM if spectral else _PROUD
        found[small] = _if_sharp(
            windows[small], own[small], noise[:, small], thickness[small], proud
        )
    return found


def _if_sharp(windows: Array, own: Array, noise: Array, thickness: Array, proud: float) -> Array:
    grown = ndimage.maximum_filter(own, (1, 3, 3))
    flank = ndimage.binary_dilation(own, _CROSS) & ~own
    outer = ndimage.maximum_filter(grown, (1, 3, 3)) & ~grown
    beside, count = _quantiles(windows, flank, 0.6)
    ground, more = _quantiles(windows, outer, 0.6)
    low, high, _ = _quantiles(windows, flank | outer, 0.15, 0.85)
    height = _quantiles(windows, own, 0.7)[0] - ground
    doubt = 2.5 * noise * np.sqrt(1 / np.maximum(count, 1) + 1 / np.maximum(more, 1))
    rise, (surely, possibly) = np.maximum(beside - ground, 0), _FLANKS[thickness - 1].T
    spike = (rise - doubt[0] < surely * height) & (rise + doubt[1] < possibly * height)
    spike &= count >= 2
    spike &= height > np.maximum(proud * thickness * (high - low), VISIBLE)
    across = windows[:, 1:-1, :-2] + windows[:, 1:-1, 2:]
    peaks = (
        windows[:, 1:-1, 1:-1] - np.fmax(windows[:, :-2, 1:-1] + windows[:, 2:, 1:-1], across) / 2
    )
    spike &= height > _RARE * _quantiles(peaks, ~grown[:, 1:-1, 1:-1], 0.98)[0]
    # A ray leaves less in the pixels that it only grazes.
    grazed = grown & (windows > (ground + high - low + 4 * noise[1])[:, None, None])
    return (own | grazed) & spike[:, None, None]


def _quantiles(windows: Array, where: Array, *shares: float) -> list[Array]:
    """Of each window's samples that `where` marks, and last how many they are."""
    ordered = np.sort(np.where(where, windows, np.nan).reshape(len(windows), -1), axis=1)
    counts, each = np.count_nonzero(~np.isnan(ordered), axis=1), np.arange(len(ordered))
    return [*(ordered[each, np.round(s * (counts - 1)).astype(int)] for s in shares), counts]
