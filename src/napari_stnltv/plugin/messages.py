"""Errors and warnings, made fit for a narrow panel and a notification of one line."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_ROOT = re.compile(r"""(?:^|(?<=[\s'"(\[]))(?:[A-Za-z]:)?[\\/]""")
_collecting = threading.local()


def without_folders(text: str) -> str:
    """`text` with each path cut down to its last name, so that the cause comes into view."""
    start = 0
    while root := _ROOT.search(text, start):
        # Names may hold spaces, so only the disk can tell where the folders end.
        ends = [root.start() + found.end() for found in re.finditer(r"[\\/]", text[root.start() :])]
        cut = max((end for end in ends[1:] if _is_folder(text[root.start() : end])), default=None)
        if cut is not None:
            text = text[: root.start()] + text[cut:]
        start = root.start() + 1
    return text


def explanation(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{Path(str(error.filename)).name}: {error.strerror}."
    return without_folders(str(error))


def notify(text: str, severity: str = "warning") -> None:
    from napari.utils.notifications import Notification, notification_manager

    # napari's label takes a name such as <b> for markup, unless something parts it from the sign.
    plain = re.sub(r"<(?=[\w/!?])", "<\u200b", text)
    notification_manager.dispatch(Notification(plain, severity=severity))


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the library's warnings on this thread, each once, in place of showing them.

    `warnings.catch_warnings` would gather, or silence, those of every other thread too.
    """
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)
    # Python shows a warning once for each line of code, and a second image needs it as well.
    warnings.filterwarnings("always", category=UserWarning, module="napari_stnltv", append=True)
    outer, _collecting.notes = getattr(_collecting, "notes", None), []
    try:
        yield _collecting.notes
    finally:
        _collecting.notes = outer


class _Router:
    def __init__(self, show: Any) -> None:
        self._show = show

    def __call__(self, message: Any, category: type[Warning], *more: Any, **named: Any) -> None:
        notes = getattr(_collecting, "notes", None)
        if notes is None or not issubclass(category, UserWarning):
            self._show(message, category, *more, **named)
        elif (text := without_folders(str(message))) not in notes:
            notes.append(text)


def _is_folder(text: str) -> bool:
    try:
        return Path(text).is_dir()
    except (OSError, ValueError):
        return False
