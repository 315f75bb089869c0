"""Values that mark missing data, whether or not an image declares them as nodata."""

import numpy as np

from napari_stnltv.core.arrays import Array, working_dtype

# The usual fill values of floating-point files begin here, and no detector counts so far.
HUGE = 1e15
# Beside a value this many times larger, float32 keeps nothing of the image.
_SWAMPING = 1e6
# In ranges of all other samples. Nearer values may be saturation, and do the estimates no harm.
_FAR = 10
_FEWEST = 9
# From here on, one sample is enough to set a channel's scale, and with it the least noise.
_FAR_ALONE = 1e4


def is_nodata(raw: Array, nodata: float) -> Array:
    """Compared as precisely as the samples are worked on, which is how messages name them."""
    kind = raw.dtype if raw.dtype.kind == "f" else working_dtype(raw.dtype)
    with np.errstate(over="ignore"):
        return np.asarray(raw.astype(kind, copy=False) == kind.type(nodata))


def remedy(value: object) -> str:
    return f"give it as the nodata value (nodata={value!s}, or --nodata={value!s})"


def largest_size(data: Array) -> float:
    return float(max(np.fmax.reduce(data, None, initial=0), -np.fmin.reduce(data, None, initial=0)))


def refuse_swamping(data: Array, raw: Array) -> None:
    """`data` are `raw` as floats, with NaN for what is declared missing. Some of them are HUGE."""
    sizes = np.abs(data)
    pixels = tuple(range(data.ndim - 1))
    rest = np.max(sizes, pixels, where=sizes < HUGE, initial=0)
    least = np.min(sizes, pixels, where=sizes >= HUGE, initial=np.inf)
    beside = (rest > 0) & (rest < least / _SWAMPING) & np.isfinite(least)
    throughout = (rest == 0) & (least == np.fmax.reduce(sizes, pixels)) & (sizes[..., 0].size > 1)
    if (swamped := beside | throughout).any():
        c = swamped.argmax()
        value = raw[..., c].flat[np.nanargmax(sizes[..., c])]
        raise ValueError(
            f"The image has the value {value!s}, which would swamp all others. It probably marks "
            f"missing data: {remedy(value)}, or set it to NaN."
        )


def likely_fill(values: Array) -> np.floating | None:
    """The lowest or highest value, if it lies far from all others. Zero is taken as padding."""
    values = values[~np.isnan(values)]
    for end in (values.min(), values.max()) if values.size else ():
        if end != 0 and (count := np.count_nonzero(same := values == end)) < values.size:
            low, high = float(values[~same].min()), float(values[~same].max())
            far = _FAR if count >= _FEWEST else _FAR_ALONE
            if 0 < far * (high - low) < max(low - float(end), float(end) - high):
                return end
    return None
