"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# No "nnan" or "ninf": infinite bounds and distances must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz", "reassoc"},
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk if a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is cached as a part of them."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A `helper` so short that passing it its arrays would cost as much as its work."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)
