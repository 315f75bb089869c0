"""An image with more pixels than were measured: its noise is white only some pixels apart."""

from functools import cache

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.noise.grain import mixed_difference

_STEPS = (1, 2, 3, 4, 6, 8, 12, 16)
# Of the plateau's energy. Interpolation leaves less than this between adjacent pixels.
_EMPTY = 0.04
# From one step to twice that, the energy of texture rises by more than this factor.
_LEVEL = 1.5


def find_enlargement(samples: list[Array]) -> int | None:
    """About how many times the samples were enlarged; None unless they clearly were."""

    @cache
    def energy(step: int) -> float:
        values = np.concatenate(
            [mixed_difference(s, step)[..., ::2, ::2, :] for s in samples], None
        )
        values = np.abs(values[~np.isnan(values)])
        return float(np.median(values)) ** 2 if len(values) > 200 else np.nan

    for step in (3, 4, 6, 8):
        if energy(1) < _EMPTY * energy(step) and energy(2 * step) < _LEVEL * energy(step):
            rising = np.maximum.accumulate([energy(s) for s in _STEPS if s <= step])
            return max(round(np.interp(energy(2 * step) / 2, rising, _STEPS[: len(rising)])), 2)
        if not energy(1) < _EMPTY * energy(8):
            break
    return None
