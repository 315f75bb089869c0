"""The other files of an OME-TIFF or Micro-Manager set. tifffile gives zeros for those it misses."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_stnltv.io.common import dimensions
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.parts import absent, listing
from napari_stnltv.io.common.series import ImageEntry

TEXT_SUFFIXES = (".ome", ".xml")


def companion(tif: Any, path: Path) -> Path | None:
    """The file that holds the metadata, if this one only points to it."""
    xml = tif.pages.first.description if tif.is_ome else ""
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    if pointer is None:
        return None
    other = path.parent / pointer.get("MetadataFile", "")
    if other.is_file():
        return other
    # A TIFF has planes as well. Micro-Manager's files each say which planes are theirs.
    if other != path.parent and other.suffix.lower() not in TEXT_SUFFIXES and not tif.is_mmstack:
        raise absent(path, [other])
    warn(path, f"its metadata is in {other.name}, which is missing. Only its own pages were read.")
    return None


def _holders(element: Element, root: Element, path: Path) -> list[Path]:
    """The files with the planes of an image, or of all. A file knows itself under any name."""
    uuids = (data.find("{*}UUID") for data in element.iterfind(".//{*}TiffData"))
    names = (
        None if uuid is None or uuid.text == root.get("UUID") else uuid.get("FileName")
        for uuid in uuids
    )
    return [path.parent / name if name else path for name in dict.fromkeys(names)]


def missing(root: Element | None, path: Path) -> list[Path]:
    """The names under which a new file would be taken for a part of the set."""
    return [] if root is None else [f for f in _holders(root, root, path) if not f.exists()]


def is_gone(element: Element, root: Element, path: Path) -> bool:
    """Tell whether an image has no file with any content."""
    return not any(f.is_file() and f.stat().st_size for f in _holders(element, root, path))


def gone_entry(element: Element, root: Element, path: Path, name: str) -> ImageEntry | None:
    """An image whose files are missing keeps its place, so that the others keep their numbers."""
    files, pixels = _holders(element, root, path), element.find("{*}Pixels")
    if pixels is None or not files or not is_gone(element, root, path):
        return None
    order = reversed(pixels.get("DimensionOrder", "XYCZT"))
    layout = dimensions.folded_layout({axis: int(pixels.get(f"Size{axis}", 1)) for axis in order})
    return ImageEntry(None, name, *layout, files=tuple(file.resolve() for file in files))


def check_files(element: Element, root: Element, path: Path, used: Iterable[Path]) -> None:
    """Refuse an image, or a whole set, that names a file from which no plane was read."""
    read = {path.resolve(), *used}
    lost = [file for file in _holders(element, root, path) if file.resolve() not in read]
    # Where names have no case, one file may be spelled in two ways.
    if lost := [f for f in lost if not (f.is_file() and any(map(f.samefile, read)))]:
        raise absent(path, lost)


def check_unfitting(tif: Any, root: Element, path: Path) -> None:
    """Refuse OME-XML that fits no pages as its files are missing, unless this one was renamed."""
    lost = [file for file in _holders(root, root, path) if not file.is_file()]
    declared = sum(
        math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX")
        for pixels in root.iterfind("{*}Image/{*}Pixels")
    )
    if len(lost) > 1 or (lost and declared != len(tif.pages) * tif.pages.first.size):
        raise absent(path, lost)


def check_stack(tif: Any, series: Any, path: Path) -> None:
    """Warn of a Micro-Manager stack that is smaller than planned, and does not name its files."""
    summary = tif.micromanager_metadata["Summary"]
    planned = math.prod(
        int(summary.get(key, 1)) for key in ("Channels", "Slices", "Positions", "Frames")
    )
    if (held := sum(page is not None for page in series)) < planned:
        pattern = path.name.split("_MMStack")[0] + "_MMStack*.tif"
        warn(
            path,
            f"only {held} of its {planned} planes were found. Unless the acquisition was stopped, "
            f"one of the files {pattern} is missing.",
        )


def report_gone(gone: list[ImageEntry], count: int, path: Path) -> None:
    """Warn of the images of a set whose files are missing."""
    if gone:
        files = listing([file for entry in gone for file in entry.files])
        warn(path, f"{len(gone)} of its {count} images are in files that are missing: {files}.")
