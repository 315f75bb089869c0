"""Finding the patches that are most like a reference, for as few references as will do."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import helper, kernel
from napari_stnltv.core.kernels.lanes import (
    WIDTH,
    borrowed,
    full,
    if_greater,
    load,
    maximum,
    store,
    total,
)

_NEAREST, _FARTHEST = 1e-12, 1e30


@kernel
def match(
    planes: Array,
    outside: Array,
    starts: Array,
    taps: Array,
    shifts: Array,
    least: Array,
    chosen: Array,
    scratch: tuple[Array, Array],
) -> None:
    """Fill each row of `chosen` (groups, n) with the n candidates nearest to its reference.

    `planes` is flat and padded, and `outside` is infinite where no patch may start. `starts`
    (groups,) and `taps` are flat offsets. An even number of `shifts` each begin a run of WIDTH
    candidates, whose distances count as no less than `least`. `scratch` has a float and an integer
    for each.
    """
    distances, kept = borrowed(scratch[0]), borrowed(scratch[1])
    wanted, limit = chosen.shape[1], 1.0
    for group in range(len(starts)):
        here = starts[group]
        for s in range(0, len(shifts), 2):
            first, second, slot = here + shifts[s], here + shifts[s + 1], WIDTH * s
            left, right = load(outside, first), load(outside, second)
            for t in range(len(taps)):
                value = planes[np.uint64(here + taps[t])]
                a, b = load(planes, first + taps[t]), load(planes, second + taps[t])
                left = left + (a - value) * (a - value)
                right = right + (b - value) * (b - value)
            store(distances, slot, maximum(left, load(least, slot)))
            store(distances, slot + WIDTH, maximum(right, load(least, slot + WIDTH)))

        limit, count = _limit(distances, wanted, limit), 0
        for slot in range(len(distances)):
            kept[np.uint64(count)] = slot
            count += distances[np.uint64(slot)] <= np.float32(limit)
        while count > wanted:
            worst = 0
            for k in range(count):
                worst = k if distances[kept[k]] >= distances[kept[worst]] else worst
            count -= 1
            kept[worst] = kept[count]
        for k in range(wanted):
            chosen[group, k] = kept[k]


@helper
def _limit(distances: Array, wanted: int, guess: float) -> float:
    """A distance that hardly more than `wanted` are within, by bisecting its logarithm."""
    low, middle, high, step = _NEAREST, guess, _FARTHEST, 1.1
    for _ in range(40):
        passed = full(distances, 0.0)
        for slot in range(0, len(distances), WIDTH):
            passed = passed + if_greater(load(distances, slot), middle, 0.0, 1.0)
        surplus = total(passed) - wanted
        low, high = (middle, high) if surplus < 0 else (low, middle)
        if 0 <= surplus <= 2:
            break
        # The steps away from the guess grow until they overshoot.
        middle = min(max(np.sqrt(low * high), middle / step), middle * step)
        step = min(step * step, 1e6)
    return high


@kernel
def cover(counts: Array, starts: Array, lines: Array, run: Array) -> None:
    """Count the patches over each pixel. One is a `run` of ones (WIDTH,) at each of `lines`.

    `counts` is flat, with WIDTH numbers to spare at its end.
    """
    ones = load(run, 0)
    for start in starts:
        for line in lines:
            store(counts, start + line, load(counts, start + line) + ones)
