"""Images whose samples lie in several files."""

from collections.abc import Sequence
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError

_MOST_NAMED = 5


def listing(files: Sequence[Path]) -> str:
    """The names of the first few files."""
    names = list(dict.fromkeys(file.name for file in files))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def absent(path: Path, files: Sequence[Path]) -> FileFormatError:
    """Make the error for data that lie in other files, which are missing or give nothing."""
    state = "missing or damaged" if any(file.exists() for file in files) else "missing"
    return FileFormatError(
        f"{path} has data in {listing(files)}, which {'is' if len(files) == 1 else 'are'} {state}. "
        "Put every file of the set into its folder, under its original name."
    )
