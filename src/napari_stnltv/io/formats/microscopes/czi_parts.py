"""CZI documents that ZEN split into several files.

`pylibCZIrw` looks for every sub-block in the one file, wherever the directory puts it.
"""

import struct
from pathlib import Path

from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.parts import absent, listing

# The file's number among the parts and the place of its directory, in its first segment.
_HEADER = struct.Struct("<10s70xiq")
# A directory's count of entries; an entry's part and its count of dimensions, which follow it.
_DIRECTORY = struct.Struct("<15s17xi124x")
_ENTRY = struct.Struct("<2s12xi10xi")
_DIMENSION_BYTES = 20


def check_single(path: Path) -> None:
    """Refuse a file with sub-blocks in others."""
    own, listed = _parts(path)
    if others := [_file(path, part) for part in sorted(listed - {own})]:
        if lost := [file for file in others if not file.is_file()]:
            raise absent(path, lost)
        raise FileFormatError(
            f"{path} has data in {listing(others)}, and a CZI in several parts is not read: "
            "save it from ZEN as a single file."
        )
    if own:
        warn(path, f"it is part {own} of a CZI in several files, and only this part was read.")


def _file(path: Path, part: int) -> Path:
    spaced, plain = (path.with_stem(f"{path.stem}{gap}({part})") for gap in (" ", ""))
    return spaced if spaced.is_file() else plain


def _parts(path: Path) -> tuple[int, set[int]]:
    """The file's own number, and those in its directory. Damage is for the library to report."""
    own, listed = 0, set()
    with path.open("rb") as file:
        try:
            mark, part, place = _HEADER.unpack(file.read(_HEADER.size))
            if mark == b"ZISRAWFILE" and 0 < place < path.stat().st_size:
                own = part
                file.seek(place)
                mark, count = _DIRECTORY.unpack(file.read(_DIRECTORY.size))
                for _ in range(count if mark == b"ZISRAWDIRECTORY" else 0):
                    schema, part, dimensions = _ENTRY.unpack(file.read(_ENTRY.size))
                    if schema != b"DV" or dimensions < 0:
                        break
                    listed.add(part)
                    file.seek(dimensions * _DIMENSION_BYTES, 1)
        except struct.error:
            pass
    return own, listed
