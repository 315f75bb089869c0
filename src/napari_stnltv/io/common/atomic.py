"""Make a set of files appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


def is_store(path: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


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


def check_targets(targets: tuple[Path, ...], overwrite: bool) -> None:
    """Raise the error that creating these paths would meet."""
    for target in targets:
        if not target.parent.is_dir():
            raise FileNotFoundError(f"The folder {target.parent} does not exist: create it first.")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise PermissionError(f"The folder {target.parent} is read-only: choose another.")
        if os.path.lexists(target) and not overwrite:
            raise FileExistsError(f"{target} exists: choose another name, or ask to overwrite it.")
        if target.is_dir() and not is_store(target) and any(target.iterdir()):
            raise FileExistsError(
                f"{target} is a folder that is not a Zarr store, and is never overwritten: "
                "choose another name."
            )


@contextmanager
def staged(
    targets: tuple[Path, ...], overwrite: bool, stale: Sequence[Path] = ()
) -> Iterator[tuple[Path, ...]]:
    """Yield a hidden path for each target, and rename them in order if all goes well.

    The `stale` files leave as the new ones arrive.
    """
    drafts = tuple(_hidden(target, "partial") for target in targets)
    try:
        yield drafts
        for draft in drafts:
            _flush(draft)
        # Writing may have taken hours, in which the names may have been taken.
        check_targets(targets, overwrite)
        _publish(drafts, targets, stale)
    finally:
        for draft in drafts:
            _remove(draft)


def _publish(drafts: tuple[Path, ...], targets: tuple[Path, ...], stale: Sequence[Path]) -> None:
    if len(targets) == 1 and not stale and drafts[0].is_file() and not targets[0].is_dir():
        drafts[0].replace(targets[0])
        return
    # The last file makes the set an image. It leaves first and arrives last, so that old and new
    # files never make one together.
    leaving = (*reversed(targets), *stale)
    aside = [(old, _hidden(old, "old")) for old in leaving if os.path.lexists(old)]
    moves = [*aside, *zip(drafts, targets, strict=True)]
    try:
        for source, destination in moves:
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(moves):
            if os.path.lexists(destination) and not os.path.lexists(source):
                destination.replace(source)
        raise
    for _, old in aside:
        _remove(old)


def _hidden(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.{suffix}")


def _flush(path: Path) -> None:
    # Some file systems report a full disk only now.
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
