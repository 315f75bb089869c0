"""The files that a run reads, which no output may harm."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class Inputs:
    """Files and stores that must come to no harm, known by identity and not by name.

    So links, and file systems that ignore case, hide nothing.
    """

    def __init__(self, paths: Iterable[Path]):
        self._own: dict[object, Path] = {}
        self._around: dict[object, Path] = {}
        for path in paths:
            self._own[_identity(path)] = path
            for parent in {*path.resolve().parents, *Path(os.path.abspath(path)).parents}:  # noqa: PTH100
                self._around.setdefault(_identity(parent), path)

    def includes(self, path: Path) -> bool:
        """Tell whether a path is one of them."""
        return _identity(path) in self._own

    def replaced_by(self, target: Path) -> Path | None:
        """Return an input that `target` is, or has inside it."""
        return self._own.get(_identity(target)) or self._around.get(_identity(target))

    def holding(self, target: Path) -> Path | None:
        """Return an input that `target` lies inside."""
        parents = map(_identity, target.resolve().parents)
        return next((self._own[parent] for parent in parents if parent in self._own), None)


def _identity(path: Path) -> object:
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:  # Some network drives have none.
            return status.st_dev, status.st_ino
    return os.path.normcase(path.resolve())
