"""New files that would change how an old one beside them reads, though they replace nothing."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from napari_stnltv.disk.staging import is_store
from napari_stnltv.io.formats import envi
from napari_stnltv.io.formats.tiffs.folder import is_plane_name
from napari_stnltv.io.registry import READERS, by_suffix

_MICRO_MANAGER = "_mmstack"


class Neighbours:
    """Files whose readers look through their folder for others that belong to them."""

    def __init__(self, paths: Iterable[Path]):
        self._by_start: dict[tuple[Path, str], list[Path]] = defaultdict(list)
        self._folders: set[Path] = set()
        for path in paths:
            if path.is_file():
                self._by_start[_start(path)].append(path)
            elif path.is_dir() and not is_store(path):
                self._folders.add(path.resolve())

    def check(self, new: Path) -> None:
        """Refuse a file that one of them would take for its own."""
        if is_plane_name(new) and (folder := new.parent.resolve()) in self._folders:
            raise FileExistsError(
                f"{new} would be taken for a plane of {folder.name}, which would then read "
                "wrongly. Choose another folder."
            )
        for old in self._by_start.get(_start(new), ()):
            if role := old.name.lower() != new.name.lower() and _role(new, old):
                raise FileExistsError(
                    f"{new} would be taken for {role} {old.name}, which would then read wrongly. "
                    "Choose another name or folder."
                )


def _start(path: Path) -> tuple[Path, str]:
    """What all the files that may belong together share."""
    return path.parent.resolve(), path.name.lower().partition(".")[0].partition(_MICRO_MANAGER)[0]


def _role(new: Path, old: Path) -> str | None:
    if old.suffix.lower() == ".hdr":
        return "the data of" if envi.is_usual_data_name(new, old) else None
    # A data file of ENVI's may have any extension that is no other format's.
    if by_suffix(old, READERS) in (envi.READER, None) and envi.would_describe(new, old):
        return "the header of"
    if (acquisition := _acquisition(old)) is not None and acquisition == _acquisition(new):
        return "a part of the Micro-Manager acquisition"
    return None


def _acquisition(path: Path) -> str | None:
    start, mark, rest = path.name.lower().partition(_MICRO_MANAGER)
    return start if mark and rest.endswith(".tif") else None
