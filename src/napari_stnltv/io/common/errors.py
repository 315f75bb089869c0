"""What the file layer raises and warns of."""

import errno
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_stnltv import notices


class FileFormatError(ValueError):
    """A file is damaged, ambiguous or not what its name says."""


class MissingExtraError(ValueError, ImportError):
    """A format needs a package that is not installed."""


class FileWarning(UserWarning):
    """Something was assumed about a file, or could not be kept in it."""


def warn(path: Path, message: str) -> None:
    """Issue a `FileWarning` about `path`."""
    notices.warn(f"{path.name}: {message}", FileWarning)


def require(module: str, purpose: str, extra: str | None = None, caveat: str = "") -> Any:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        target = f'"napari-stnltv[{extra}]"' if extra else module
        raise MissingExtraError(
            f"{purpose} needs {module}. Install it with: pip install {target}{caveat}"
        ) from error


def existing(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path, which stays right for a worker in another folder."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_file() and path.stat().st_size == 0:
        raise truncated(path, "it is empty")
    return path


def truncated(path: Path, cause: str) -> FileFormatError:
    """Make the error for a file that holds less than it should."""
    return FileFormatError(f"{path} is truncated: {cause}. Copy or export it again.")


def check_size(path: Path, needed: int) -> None:
    """Refuse a file that is shorter than its header claims."""
    size = path.stat().st_size
    if size < needed:
        raise truncated(path, f"its header claims {needed:,} bytes but it holds {size:,}")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn the many things that parsers raise on a damaged file into one error."""
    try:
        yield
    except (FileFormatError, MissingExtraError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{path} cannot be read as {kind} ({error or type(error).__name__}). "
            "It may be truncated, damaged or of another format: copy or export it again."
        ) from error
