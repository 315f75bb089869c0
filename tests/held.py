"""Files that another program has open, on any system."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from napari_stnltv.disk import moves


@contextmanager
def held_open(path):
    """Windows then refuses to rename it, or a folder that it is in. Others are made to do so."""
    path, real = Path(path).absolute(), os.replace
    # Wine, unlike Windows, lets the folders be renamed.
    refused = [*path.parents] if sys.platform == "win32" else [path, *path.parents]

    def refusing(source, target):
        if any(Path(each).absolute() in refused for each in (source, target)):
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        return real(source, target)

    with pytest.MonkeyPatch.context() as patch, path.open("rb"):
        patch.setattr(moves, "_PAUSES", (0,))
        patch.setattr(os, "replace", refusing)
        yield
