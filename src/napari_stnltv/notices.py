"""Warnings that point at the line which called the library."""

import sys
import warnings
from types import FrameType

_PACKAGE = __name__.partition(".")[0]
# These call the library as a script would.
_CALLERS = ("cli", "plugin")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """No fixed `stacklevel` would do, since a run's generators nest to any depth."""
    frame: FrameType | None = sys._getframe()
    level = depth = 1
    while frame is not None:
        package, room, *_ = *str(frame.f_globals.get("__name__")).split("."), ""
        if package == _PACKAGE:
            if room in _CALLERS:
                break
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=level)
