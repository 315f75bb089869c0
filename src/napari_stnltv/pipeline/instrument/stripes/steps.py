"""The steps from one line of a plane to the next. Lines are its rows here, and NaN marks a gap."""

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array

SHORTEST = 24
# The axis of (..., Y, X, channels) along which each kind of line runs.
ALONG = {"rows": -2, "columns": -3}
# In lines. Slower changes are shading, or the scene.
LONGEST_PERIOD = 48
# More leans harder on the flattest parts of a line, which have less scene and fewer samples.
_SLOPE_DOUBT = 30


def kinds_of_line(stripes: str) -> tuple[str, ...]:
    """Those that this setting lets be mended."""
    return {"off": (), "rows": ("rows",), "columns": ("columns",)}.get(stripes, tuple(ALONG))


def robust_size(values: Array, axis: int | None = None) -> Array:
    """The standard deviation of values about zero, if most of them are Gaussian."""
    return 1.4826 * np.median(np.abs(values), axis=axis)


def _medians(steps: Array) -> Array:
    """Along the last axis, of what is not NaN; zero if all is."""
    ordered, count = np.sort(steps, axis=-1), np.count_nonzero(~np.isnan(steps), axis=-1)[..., None]
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.nan_to_num(middle.mean(axis=-1))


def in_thirds(plane: Array) -> tuple[Array, float]:
    """(3, lines − 1): the step to the next line in each third of its length; and the noise."""
    steps = np.diff(plane, axis=0)
    thirds = np.array([_medians(part) for part in np.array_split(steps, 3, axis=1)])
    fine = np.diff(steps[::4], axis=1)
    fine = fine[~np.isnan(fine)]
    return thirds, float(np.abs(fine).mean()) / 1.6 if len(fine) else 0.0


def lone_offsets(thirds: Array) -> Array:
    """The offset of each line that stands out alone from both neighbours, all along its length."""
    up, down = thirds[:, :-1], -thirds[:, 1:]
    both = np.concatenate([up, down])
    offset, chance = np.median(both, axis=0), float(robust_size(thirds))
    even = np.abs(both - offset).max(axis=0) < 0.5 * np.abs(offset)
    # The crest of a wider fibre has slopes beside it.
    slopes = np.pad(np.median(thirds, axis=0), 1)
    even &= np.minimum(slopes[:-3] * offset, -slopes[3:] * offset) < 0.5 * offset**2
    return np.pad(offset * (even & (np.abs(offset) > 3 * chance)), 1)


def line_steps(plane: Array) -> Array:
    return usual_steps(np.diff(plane, axis=0))[0]


def usual_steps(steps: Array) -> tuple[Array, Array]:
    """From each line to the next, measured mostly where the scene is flat; and the weights."""
    known, typical = ~np.isnan(steps), _medians(steps)
    for _ in range(3):
        rest = np.nan_to_num(steps - typical[:, None])
        noise = ndimage.uniform_filter(np.square(rest), (5, 9))
        slope = ndimage.uniform_filter(np.square(ndimage.uniform_filter(rest, (3, 7))), (5, 7))
        doubt = np.abs(noise + _SLOPE_DOUBT * slope)
        usual = np.quantile(doubt[::2, ::3], 0.3) + 0.02 * noise.mean() + 1e-30
        weights = known / np.square(doubt / usual + 0.5)
        limit = 4 * np.sqrt(np.maximum(noise, 0))
        pull = (weights * np.clip(rest, -limit, limit)).sum(axis=1)
        typical = typical + pull / np.maximum(weights.sum(axis=1), 1e-30)
    return typical.astype(float), weights
