"""Values that mark missing data in an image that does not declare them as nodata."""

import numpy as np

from napari_stnltv.core.arrays import Array

# The usual fill values of floating-point files begin here, and no detector counts so far.
HUGE = 1e15
# Beside a value this many times larger, float32 keeps nothing of the image.
_SWAMPING = 1e6
# In ranges of all other samples. Nearer values may be saturation, and do the estimates no harm.
_FAR = 10
_FEWEST = 9


def remedy(value: object) -> str:
    return f"give it as the nodata value (nodata={value!s}, or --nodata={value!s})"


def largest_size(data: Array) -> float:
    return float(max(np.fmax.reduce(data, None, initial=0), -np.fmin.reduce(data, None, initial=0)))


def refuse_swamping(data: Array, raw: Array) -> None:
    """`data` are `raw` as floats, with NaN for what is declared missing. Some of them are HUGE."""
    sizes = np.abs(data)
    rest = np.max(sizes, where=sizes < HUGE, initial=0)
    if 0 < rest < np.min(sizes, where=sizes >= HUGE, initial=np.inf) / _SWAMPING:
        value = raw[np.unravel_index(np.nanargmax(sizes), sizes.shape)]
        raise ValueError(
            f"The image has the value {value!s} among others up to {rest:.3g}, which it would "
            f"swamp. It probably marks missing data: {remedy(value)}, or set it to NaN."
        )


def likely_fill(values: Array) -> np.floating | None:
    """The lowest or highest value, if it repeats far from all others. Zero is taken as padding."""
    values = values[~np.isnan(values)]
    for end in (values.min(), values.max()) if values.size else ():
        if end != 0 and _FEWEST <= np.count_nonzero(same := values == end) < values.size:
            low, high = float(values[~same].min()), float(values[~same].max())
            if 0 < _FAR * (high - low) < max(low - float(end), float(end) - high):
                return end
    return None
