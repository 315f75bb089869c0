"""Checks on the arrays that users hand in."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

# Graphs and groups of patches number their pixels in 32 bits, which halves their memory.
MOST_PIXELS = 2**31 - 1


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """float64 for float64 input, and float32 for everything else."""
    given = np.dtype(dtype)
    return np.dtype(np.float64 if given.kind == "f" and given.itemsize >= 8 else np.float32)


def check_real(dtype: DTypeLike, size: int, name: str) -> None:
    """Refuse an array that is empty or does not hold real numbers."""
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise ValueError(f"{name} is complex. Pass its magnitude, or its two parts as channels.")
    if kind not in "biuf":
        raise ValueError(f"{name} has type {np.dtype(dtype)}. Pass an array of real numbers.")
    if size == 0:
        raise ValueError(f"{name} is empty. Pass at least one sample along every axis.")


def real_array(
    values: Any, name: str, dtype: DTypeLike | None = None, allow_nan: bool = False
) -> Array:
    """A contiguous, writable floating-point array; the input itself if it is one already."""
    array = np.asarray(values)
    check_real(array.dtype, array.size, name)
    array = np.require(array, dtype or working_dtype(array.dtype), ["C", "W", "A"])
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array).astype(array.dtype)
    if not np.isfinite(array).all():
        if not allow_nan:
            raise ValueError(f"{name} contains NaN or infinite values. Make every value finite.")
        if np.isinf(array).any():
            raise ValueError(
                f"{name} contains infinite values. Set them to NaN to treat them as not measured."
            )
    return array


def with_channels(image: Array, name: str = "The image") -> Array:
    """An image with its channels last; a 2-D array is one channel."""
    if image.ndim < 2:
        raise ValueError(
            f"{name} has shape {image.shape}. Pass (Y, X), or spatial axes and then channels."
        )
    return image[..., None] if image.ndim == 2 else image


def check_numbered(shape: Shape) -> None:
    """Refuse more pixels than can be numbered."""
    if (count := math.prod(shape)) > MOST_PIXELS:
        raise ValueError(
            f"{count:,} pixels cannot be restored in one piece; the limit is {MOST_PIXELS:,}. "
            "Restore a part of the image."
        )


def flat_steps(shape: Shape) -> Array:
    """How far one step along each axis moves in the flattened array."""
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.intp)


def check_choice(value: object, choices: tuple[object, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(value: Any, name: str, positive: bool = False) -> float:
    """A finite number that is not negative, and not zero either if `positive`."""
    real = isinstance(value, int | float | np.integer | np.floating)
    if not real or not np.isfinite(value) or value < 0 or (positive and value == 0):
        wanted = "above zero" if positive else "that is not negative"
        raise ValueError(f"{name} must be a finite number {wanted}, not {value!r}.")
    return float(value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    real = isinstance(value, int | float | np.integer | np.floating)
    if not real or not np.isfinite(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
