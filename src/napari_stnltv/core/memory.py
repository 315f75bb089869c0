"""How much memory there is to spare."""

import os
from contextlib import suppress
from pathlib import Path


class NotEnoughMemoryError(MemoryError, ValueError):
    """Raised before any work starts, with the size that the work needs."""


def available_memory() -> int | None:
    """Bytes that can be taken without swapping, within a container's limit; None if unknown."""
    sizes = []
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        words = Path("/proc/meminfo").read_text().split()
        sizes.append(int(words[words.index("MemAvailable:") + 1]) * 1024)
    with suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=None)


def describe_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def require_memory(size: float, what: str, remedy: str) -> None:
    free = available_memory()
    if free is not None and size > free:
        raise NotEnoughMemoryError(
            f"{what} needs about {describe_size(size)} of memory, but only "
            f"{describe_size(free)} is free. {remedy}"
        )
