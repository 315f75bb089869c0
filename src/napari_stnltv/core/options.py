"""The options of the core and their checks, importable without Numba."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_stnltv.core.arrays import Array, check_count, real_array

FIDELITIES = ("l2", "l1", "kl")
SOLVER_NAMES = ("pdhg", "mlfbf", "sdmm")
PROJECTIONS = ("direct", "epigraphical")
PATCH_KINDS = ("foveated", "gaussian", "uniform")
NEIGHBORHOODS = ("nearest", "gilboa-osher")
MATCHES = ("mean", "all")

# More channels than this are a spectrum: mostly redundant, and poorly summed up by their mean.
MANY_BANDS = 12


def check_p(p: float) -> None:
    if isinstance(p, bool) or p not in (1, 2, math.inf):
        raise ValueError(f"p = {p!r} is not supported. Use 1, 2 or math.inf.")


def check_odd(value: int, name: str, least: int) -> int:
    if check_count(value, name, least) % 2 == 0:
        raise ValueError(f"{name} must be odd, so that it has a centre, not {value}.")
    return int(value)


def check_psf(psf: ArrayLike) -> Array:
    array = real_array(psf, "The PSF", np.float64)
    if array.ndim < 2:
        raise ValueError(f"The PSF has shape {array.shape}. Give it at least the axes Y and X.")
    if not array.any():
        raise ValueError("The PSF is zero everywhere. Pass the image of a point, or no PSF.")
    return array


def check_range(value_range: tuple[float | None, float | None] | None) -> tuple[float, float]:
    """(low, high), infinite on an open side."""
    try:
        first, second = (None, None) if value_range is None else value_range
        low = -math.inf if first is None else float(first)
        high = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"value_range must be (low, high) with low ≤ high, not {value_range!r}.")
    return low, high
