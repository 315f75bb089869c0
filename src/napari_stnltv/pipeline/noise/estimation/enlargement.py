"""An image with more pixels than were measured: its noise is white only some pixels apart."""

from functools import cache
from itertools import pairwise

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.grain import mixed_difference

_STEPS = (1, 2, 3, 4, 6, 8, 12)
# Of the plateau's energy. Interpolation leaves less than this between adjacent pixels.
_EMPTY = 0.012
# The energy of texture rises with a higher power of the step than this, and that of noise not at
# all. Higher finds the noise in busier images, and takes more of a blurred texture for it.
_LEVEL = 0.75


def find_enlargement(samples: list[Array]) -> int | None:
    """About how many times the samples were enlarged; None unless they clearly were."""

    @cache
    def energy(step: int) -> float:
        values = np.concatenate(
            [mixed_difference(s, step)[..., ::2, ::2, :] for s in samples], None
        )
        values = np.abs(values[~np.isnan(values)])
        return float(np.median(values)) ** 2 if len(values) > 200 else np.nan

    if not energy(1) < _EMPTY * energy(8):
        return None
    for step, further in pairwise(_STEPS[2:]):
        level = energy(further) < (further / step) ** _LEVEL * energy(step)
        if level and energy(1) < _EMPTY * energy(step):
            rising = np.maximum.accumulate([energy(s) for s in _STEPS if s <= step])
            return max(round(np.interp(energy(step) / 2, rising, _STEPS[: len(rising)])), 2)
    return None
