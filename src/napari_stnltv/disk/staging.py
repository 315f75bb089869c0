"""Make a set of files appear whole or not at all."""

import errno
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from napari_stnltv.disk.moves import check_replaceable, in_use, is_refusal, move, tidy
from napari_stnltv.disk.names import check_name, draft_beside, is_draft

# The deepest name in a Zarr store: a chunk's folders, and its draft.
STORE_ROOM = len("/0/c/100/10/100/10/.123456.partial")
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def is_store(path: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_targets(targets: Sequence[Path], overwrite: bool) -> None:
    """Raise the error that creating these paths would meet."""
    for target in targets:
        check_name(target)
        if target.suffix.lower() == ".zarr":
            for store in (target, draft_beside(target)):
                check_name(store, STORE_ROOM, target.name)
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


def check_file(path: Path, overwrite: bool) -> None:
    """Raise, before the work, the error that `write_whole` would meet."""
    _check_file_name(path, overwrite)
    check_replaceable([path])


def _check_file_name(path: Path, overwrite: bool) -> None:
    check_name(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: choose another name.")
    check_targets([path], overwrite)


def write_whole(path: Path, content: bytes, overwrite: bool = True) -> None:
    _check_file_name(path, overwrite)
    with staged((path,), overwrite) as (draft,):
        draft.write_bytes(content)


@contextmanager
def staged(
    targets: tuple[Path, ...], overwrite: bool, stale: Sequence[Path] = ()
) -> Iterator[tuple[Path, ...]]:
    """Yield a hidden path for each target, and rename them in order if all goes well.

    The `stale` files leave as the new ones arrive. If a program has opened an old file meanwhile,
    the new ones are kept under other names, which the error gives.
    """
    check_replaceable([*targets, *stale])
    drafts = spent = tuple(map(draft_beside, targets))
    try:
        with _blaming(drafts, targets):
            yield drafts
            for draft in drafts:
                _flush(draft)
        # Writing may have taken hours, in which the names may have been taken.
        check_targets(targets, overwrite)
        try:
            with _blaming(drafts, targets):
                publish(drafts, targets, stale)
        except OSError as error:
            if not is_refusal(error):
                raise
            spent = ()
            raise PermissionError(
                f"{in_use(error.filename or targets[-1])} The finished result is kept as "
                f"{_keep(drafts, targets)}."
            ) from None
    finally:
        for draft in spent:
            tidy(draft)


def publish(drafts: Sequence[Path], targets: Sequence[Path], stale: Sequence[Path] = ()) -> None:
    """Give finished files their names. If that fails, all is as it was."""
    if len(targets) == 1 and not stale and drafts[0].is_file() and not targets[0].is_dir():
        move(drafts[0], targets[0])
        return
    # The last file makes the set an image. It leaves first and arrives last, so that old and new
    # files never make one together.
    leaving = (*reversed(targets), *stale)
    aside = [(old, draft_beside(drafts[0])) for old in leaving if os.path.lexists(old)]
    moves = [*aside, *zip(drafts, targets, strict=True)]
    try:
        for source, destination in moves:
            move(source, destination)
    except BaseException:
        for source, destination in reversed(moves):
            if os.path.lexists(destination) and not os.path.lexists(source):
                move(destination, source)
        raise
    for _, old in aside:
        tidy(old)


def _keep(drafts: Sequence[Path], targets: Sequence[Path]) -> str:
    """Give the drafts free names that still make a set, and say where they are."""
    for number in itertools.count(1):
        start = f"new{number}-" if number > 1 else "new-"
        free = [target.with_name(start + target.name) for target in targets]
        if not any(map(os.path.lexists, free)):
            break
    try:
        publish(drafts, free)
    except OSError:
        pairs = zip(drafts, targets, strict=True)
        return " and ".join(f"{draft} (to be renamed {target.name})" for draft, target in pairs)
    return str(free[-1])


@contextmanager
def _blaming(drafts: Sequence[Path], targets: Sequence[Path]) -> Iterator[None]:
    """Make errors name the user's files in place of the drafts."""
    owners = {draft.name: target for draft, target in zip(drafts, targets, strict=True)}

    def reworded(text: object) -> object:
        if isinstance(text, str):
            for name, target in owners.items():
                text = text.replace(name, target.name)
        return text

    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            hidden = [name for name in Path(str(error.filename)).parts if is_draft(name)]
            if hidden or error.errno in _NO_ROOM:
                owner = owners.get(hidden[0], targets[-1]) if hidden else targets[-1]
                raise OSError(error.errno, error.strerror, str(owner)) from error
        error.args = tuple(map(reworded, error.args))
        raise


def _flush(path: Path) -> None:
    # Some file systems report a full disk only now.
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
