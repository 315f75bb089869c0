"""The names that Windows forbids, and short ones for drafts."""

import ctypes
import os
import re
import secrets
import sys
from contextlib import suppress
from pathlib import Path, PureWindowsPath

_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]')
_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³]) *(\..*)?", re.I)
_DRAFT = re.compile(r"\.[0-9a-f]{6}\.partial")
_LONGEST_PATH = 259


def draft_beside(path: Path) -> Path:
    """A hidden name that is no longer for a long name than for a short one."""
    return path.with_name(f".{secrets.token_hex(3)}.partial")


def new_draft(path: Path) -> Path:
    """An empty file of such a name. Among millions of chunks, two would draw the same one."""
    while True:
        with suppress(FileExistsError):
            (draft := draft_beside(path)).touch(exist_ok=False)
            return draft


def is_draft(name: str) -> bool:
    return bool(_DRAFT.fullmatch(name))


def check_name(path: Path, room: int = 0, known_as: str | None = None) -> None:
    """Refuse a path that this system cannot create, or with `room` more characters after it."""
    if sys.platform != "win32":
        return
    # Windows would not refuse them all: "a:b.tif" is a hidden stream of "a", and "nul.tif" is lost.
    spelled = PureWindowsPath(path)
    for name in spelled.parts[bool(spelled.anchor) :]:
        if fault := _fault(name):
            raise ValueError(f"Windows forbids the name {name!r}: {fault}. Choose another.")
    full = os.path.abspath(path)  # noqa: PTH100
    longest = max(len(full) + room, len(str(draft_beside(Path(full)))))
    if longest > _LONGEST_PATH and not full.startswith("\\\\?\\") and not _long_paths_work():
        raise ValueError(
            f"{known_as or spelled.name} needs a path of {longest} characters, and Windows allows "
            f"{_LONGEST_PATH}. Choose a shorter name or folder, or have long paths enabled."
        )


def _fault(name: str) -> str | None:
    if sign := _FORBIDDEN.search(name):
        return f"it holds {sign[0]!r}"
    if device := _DEVICE.fullmatch(name):
        return f"{device[1].upper()} is a device"
    if name.endswith((".", " ")) and name != "..":
        return "it ends in a dot or a space"
    return None


def _long_paths_work() -> bool:
    try:
        enabled = ctypes.WinDLL("ntdll").RtlAreLongPathsEnabled  # type: ignore[attr-defined,unused-ignore]
    except (AttributeError, OSError):
        return False
    enabled.restype = ctypes.c_ubyte
    return bool(enabled())
