"""How every kernel is compiled."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# No "nnan" or "ninf": infinite bounds and distances must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz", "reassoc"},
    "no_cfunc_wrapper": True,
}
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk if a folder is writable."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        return numba.njit(**_OPTIONS)(function)
    if hasattr(compiled, "_cache"):
        compiled._cache = _OptionalCache(compiled._cache)
    return compiled


class _OptionalCache:
    """Numba's cache, except that a full disk or a damaged entry only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *args: Any) -> Any:
        try:
            return self._cache.load_overload(*args)
        except _CACHE_ERRORS:
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        try:
            self._cache.save_overload(*args)
        except _CACHE_ERRORS:
            # The index is written first, and must not point to a file of an older compilation.
            with suppress(OSError):
                self._cache.flush()


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is cached as a part of them."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A `helper` so short that passing it its arrays would cost as much as its work."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)
