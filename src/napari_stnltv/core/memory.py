"""How much memory there is to spare."""

import psutil

from napari_stnltv.core.quotas import memory_left


class NotEnoughMemoryError(MemoryError, ValueError):
    """Raised before any work starts, with the size that the work needs."""


def available_memory() -> int:
    """Bytes that can be taken without swapping, within the limits of a job or a container."""
    return max(0, min([psutil.virtual_memory().available, *memory_left()]))


def describe_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def require_memory(size: float, what: str, remedy: str) -> None:
    free = available_memory()
    if size > free:
        raise NotEnoughMemoryError(
            f"{what} needs about {describe_size(size)} of memory, but only "
            f"{describe_size(free)} is free. {remedy}"
        )
