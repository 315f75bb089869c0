"""Renaming and removing files that another program may have open."""

import errno
import itertools
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

# In seconds. A virus scanner or an indexer opens each new file for a moment, and Windows will not
# rename it meanwhile. Longer pauses would only delay the news that a viewer has it open.
_PAUSES = (0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.7)
# Of a store's files, which may be millions, only the uppermost are tried before the work.
_MOST_TRIED = 64


def is_refusal(error: BaseException) -> bool:
    """Whether this is how Windows, or a share of its, says that a file is in use."""
    return isinstance(error, PermissionError) or getattr(error, "errno", None) == errno.EBUSY


def _patiently(action: Callable[[], object]) -> None:
    for pause in (*_PAUSES, None):
        try:
            action()
            return
        except OSError as error:
            if pause is None or not is_refusal(error):
                raise
            time.sleep(pause)


def move(source: Path, destination: Path) -> None:
    _patiently(lambda: source.replace(destination))


def remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        _patiently(lambda: shutil.rmtree(path))
    else:
        _patiently(lambda: path.unlink(missing_ok=True))


def tidy(path: Path) -> None:
    """Remove what nobody needs, and let it be if that fails."""
    with suppress(OSError):
        remove(path)


def in_use(path: Path) -> str:
    return f"{path} cannot be replaced: it is open in a program, or write-protected."


def check_replaceable(paths: Iterable[Path]) -> None:
    """Refuse now what could not be replaced after the work."""
    for path in filter(os.path.lexists, paths):
        try:
            for file in _some_files(path):
                if sys.platform == "win32" and not os.access(file, os.W_OK):
                    raise PermissionError
                # This changes nothing, and needs the same rights as any other rename.
                move(file, file)
        except OSError as error:
            if is_refusal(error):
                raise PermissionError(f"{in_use(path)} Close it, or choose another name.") from None


def _some_files(path: Path) -> Iterable[Path]:
    """A folder is tried by its files, as Windows does not promise to rename one onto itself."""
    if path.is_symlink() or not path.is_dir():
        return [path]
    files = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
    return itertools.islice(files, _MOST_TRIED)
