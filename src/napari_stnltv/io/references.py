"""The files of dark, white and flat references: found beside a cube, and opened."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from napari_stnltv.io.common.errors import FileWarning
from napari_stnltv.io.common.inputs import Inputs
from napari_stnltv.io.common.layout import assumed
from napari_stnltv.io.formats import envi, picture
from napari_stnltv.io.formats.tiffs.reader import has_unasked_colour
from napari_stnltv.io.reading import is_image, read
from napari_stnltv.io.registry import READ_SUFFIXES, READERS, TIFF, by_suffix, writer_for
from napari_stnltv.notices import warn
from napari_stnltv.scene import Scene

# Specim's WHITEDARKREF is the dark at the white's exposure: a reference, but not the cube's.
_LABEL = r"(?P<kind>whitedark|dark|white|flat)[ _-]?ref(?:erence)?"
# Specim writes DARKREF_<name>, PlantCV reads <name>_darkReference, and Headwall writes one
# darkReference for the folder.
_NAMES = tuple(
    re.compile(form) for form in (f"{_LABEL}[_-](?P<of>.+)", f"(?P<of>.+?)[_-]{_LABEL}", _LABEL)
)
_SUFFIXES = re.compile(f"(?:{'|'.join(map(re.escape, ('.ome', *READ_SUFFIXES)))})+$")


def references_beside(path: str | os.PathLike[str]) -> dict[str, Path]:
    """Those of "dark", "white" and "flat" that go with an image, judged by their names alone.

    A reference has none of its own. Of a white and a flat, which exclude each other, the white
    is given.
    """
    path = Path(path).expanduser()
    if _meaning(path) is not None:
        return {}
    try:
        beside = sorted(each for each in path.parent.iterdir() if "ref" in each.name.lower())
    except OSError:
        return {}
    name, reader = _stem(path), by_suffix(path, READERS) or envi.READER
    ranked = []
    for other in beside:
        kind, of = _meaning(other) or ("", "")
        own = by_suffix(other, READERS)
        # Cameras leave pictures of their cubes, and of their references, in the same folder.
        preview = own is not reader and picture.READER in (own, reader)
        if kind and f"{name}_".startswith(of and f"{of}_") and not preview and is_image(other):
            ranked.append((len(of), own is reader, kind, other))
    # The closest name comes last, and so stays.
    found = {kind: other for *_, kind, other in sorted(ranked)}
    kinds = ("dark", "white" if "white" in found else "flat")
    return {kind: found[kind] for kind in kinds if kind in found}


def without_references(images: Iterable[Path], references: Iterable[Path]) -> list[Path]:
    """Leave out the files `references`, and any named as a reference unless those are all."""
    apart = Inputs(references)
    others = [image for image in images if not apart.includes(image)]
    return [image for image in others if _meaning(image) is None] or others


def read_reference(path: Path) -> Scene:
    """Open lazily. Guessed axes are marked without a warning, as the image settles them."""
    with warnings.catch_warnings(record=True, action="always", category=FileWarning) as notices:
        scene = read(path, lazy=True)
    if scene.axes == "CYX" and by_suffix(path, READERS) is TIFF and has_unasked_colour(path):
        scene = assumed(scene)
    if "axes_guessed" not in scene.extra:
        for notice in notices:
            warn(str(notice.message), notice.category)
    return scene


def has_page_for_each_channel(reference: Scene, sizes: Mapping[str, int]) -> bool:
    """Unnamed pages are then the channels of an image of these `sizes`, and not frames."""
    return tuple(reference.data.shape) == tuple(sizes.get(letter, 1) for letter in "CYX")


def check_holds_reflectance(target: Path, dtype: str | None = None) -> None:
    """Refuse a format or a type that would round reflectance to whole numbers."""
    cause = (
        "A white reference gives reflectance, from 0 to about 1, which {} would round to 0 and 1."
    )
    if "float32" not in (writer := writer_for(target)).dtypes:
        raise ValueError(f"{cause.format(writer.name)} Write another format, such as .tif.")
    if dtype is not None and not dtype.startswith("float"):
        raise ValueError(f"{cause.format(dtype)} Leave out --dtype.")


def _stem(path: Path) -> str:
    return _SUFFIXES.sub("", path.name.lower())


def _meaning(path: Path) -> tuple[str, str] | None:
    """The kind of reference that a file's name tells, and the name of its cube or "" for any."""
    found = next(filter(None, (form.fullmatch(_stem(path)) for form in _NAMES)), None)
    return None if found is None else (found["kind"], found.groupdict().get("of", ""))
