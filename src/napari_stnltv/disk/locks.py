"""Locks between processes, which the system frees if one dies."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock


@contextmanager
def locked(file: Path, seconds: float, refusal: Callable[[], Exception]) -> Iterator[None]:
    """Wait so long for the lock. On a file system that has none, go on without."""
    lock = filelock.FileLock(file, timeout=seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise refusal() from None
    except (NotImplementedError, OSError):
        pass
    try:
        yield
    finally:
        # POSIX lets the file go while it is held, so that nobody locks one that is about to go.
        # Windows lets it go only while nobody holds it.
        if sys.platform == "win32":
            lock.release()
        with suppress(OSError):
            file.unlink()
        lock.release()
