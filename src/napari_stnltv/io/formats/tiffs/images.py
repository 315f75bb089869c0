"""The images in a TIFF: tifffile's series, cut apart along the axes that a scene cannot have."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import dimensions
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.parts import absent
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.tiffs import dialects, ome_xml, sets
from napari_stnltv.io.formats.tiffs.pages import files_of
from napari_stnltv.io.formats.tiffs.values import has_colour_palette

# tifffile's letters for the axes that a scene has no place for. Q and I are those it cannot name.
_WORDS = {
    "E": "λ",
    "A": "angle",
    "P": "phase",
    "R": "tile",
    "H": "lifetime",
    "L": "exposure",
    "V": "event",
    "M": "tile",
    "J": "column",
    "K": "row",
}
_OWN_WORDS = {
    "lsm": {"P": "position"},
    "mmstack": {"R": "position"},
    "ndtiff": {"R": "position"},
    "ome": {"Q": "part"},
}
_AUXILIARY = ("label", "macro", "thumbnail", "overview", "label image", "macro image")


@dataclass(frozen=True)
class Image:
    """A series of tifffile's, or one position, tile or phase of it."""

    series: Any
    letters: tuple[str, ...]
    part: dimensions.Part
    ome: Any
    name: str

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.letters, self.series.shape, strict=True))

    @property
    def named(self) -> bool:
        return are_named(self.letters)


def are_named(letters: tuple[str, ...]) -> bool:
    """Tell whether the file says what each axis is."""
    return not {"Q", "I"} & set(letters) and len(set(letters)) == len(letters)


def find(tif: Any, path: Path) -> list[Image | ImageEntry]:
    """List the images. One whose files are missing has only its entry."""
    root = ome_xml.parse(tif.ome_metadata, path) if tif.is_ome else None
    if root is not None and tif.series[0].kind not in ("ome", "mmstack"):
        sets.check_unfitting(tif, root, path)
        warn(path, "its OME-XML does not fit its pages, and was ignored.")
        root = None
    if tif.series[0].kind == "mmstack":
        if root is not None:
            sets.check_files(root, root, path, files_of(tif.series[0]))
        sets.check_stack(tif, tif.series[0], path)
    described = ome_xml.match(root, tif.series, path)
    reduced = [series.keyframe.is_reduced for series in tif.series]
    names = {} if root is None else ome_xml.names(root)
    if tif.is_micromanager and len(labels := dialects.position_labels(tif)) == len(names):
        names = dict(zip(names, labels, strict=True))
    images: list[Image | ImageEntry] = []
    gone, held = [], {ome.element for ome in described if ome}
    for place, (element, name) in enumerate(names.items()):
        entry = (
            None if root is None or element in held else sets.gone_entry(element, root, path, name)
        )
        if entry is not None:
            gone.append((place, entry))
    sets.report_gone([entry for _, entry in gone], len(names), path)
    places = {element: place for place, element in enumerate(names)}
    for series, ome, small in zip(tif.series, described, reduced, strict=True):
        if small and not all(reduced):
            continue
        while ome and gone and gone[0][0] < places[ome.element]:
            images.append(gone.pop(0)[1])
        words = _WORDS | _OWN_WORDS.get(series.kind, {})
        letters = tuple(words.get(letter, letter) for letter in series.axes)
        sizes = dict(zip(letters, series.shape, strict=True))
        parts = dimensions.parts(path, sizes) if are_named(letters) else [{}]
        name = names[ome.element] if ome else series.name or ""
        images += [Image(series, letters, part, ome, name) for part in parts]
    return images + [entry for _, entry in gone]


def pick(images: list[Image | ImageEntry], path: Path, variable: str | None) -> Image:
    """The image that is asked for, once all its files are seen to be there."""
    image = images[choose(path, entries_of(images), variable)]
    if isinstance(image, ImageEntry):
        raise absent(path, image.files)
    if (
        image.ome is not None
        and image.series.kind == "ome"
        and any(p is None for p in image.series)
    ):
        sets.check_files(image.ome.element, image.ome.root, path, files_of(image.series))
    return image


def entries_of(images: list[Image | ImageEntry]) -> list[ImageEntry]:
    """Describe each image as `read` gives it."""
    entries = []
    for number, image in enumerate(images):
        if isinstance(image, ImageEntry):
            entries.append(replace(image, variable=str(number)))
            continue
        series, key, name = image.series, image.series.keyframe, image.name
        sizes = {axis: size for axis, size in image.sizes.items() if axis not in image.part}
        if "S" in sizes:
            sizes["S"] -= alpha_index(series, None) is not None
        axes, shape = layout(sizes) if image.named else (None, tuple(series.shape))
        if axes is None and is_plain_stack(series.axes, shape, series.kind):
            axes = "ZYX"
        if has_colour_palette(key) and "C" not in (axes or "C"):
            axes, shape = f"{axes}C", (*shape, 3)
        entries.append(
            ImageEntry(
                str(number),
                dimensions.part_name(name, image.part, image.sizes),
                axes,
                shape,
                auxiliary=len(images) > 1 and name.lower() in _AUXILIARY,
                files=files_of(series),
            )
        )
    return entries


def layout(sizes: dict[str, int]) -> tuple[str, tuple[int, ...]]:
    """The axes and the shape of the scene."""
    if is_ready(sizes):
        return "".join(sizes).translate(str.maketrans("Sλ", "CC")), tuple(sizes.values())
    return dimensions.folded_layout(sizes)


def is_ready(sizes: dict[str, int]) -> bool:
    """Whether the axes are a scene's as they stand, so that even those of length 1 can stay."""
    colours = [axis for axis in sizes if axis in dimensions.CHANNEL_LIKE]
    return {"Y", "X"} <= set(sizes) and len(colours) < 2 and sizes.get("S") != 1


def is_plain_stack(axes: str, shape: tuple[int, ...], kind: str) -> bool:
    """Tell whether these are pages of which nothing is said."""
    # tifffile saves an array with its channels last as many thin pages, which are no stack.
    return axes in ("QYX", "IYX") and not (kind == "shaped" and shape[2] < min(shape[:2]))


def alpha_index(series: Any, path: Path | None) -> int | None:
    """Which of a pixel's samples is its alpha. Without a path there is no warning."""
    page = series.keyframe
    first = page.samplesperpixel - len(page.extrasamples)
    index = next((first + i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)), None)
    # Unasked, tifffile marks the last of any four bands as alpha. Only a picture has one.
    picture = page.dtype == np.uint8 and series.axes[-1] == "S"
    if index == 3 and series.kind == "shaped" and page.extrasamples == (2,) and not picture:
        if path is not None:
            warn(path, "its fourth band is marked as alpha, as tifffile does unasked; it was kept.")
        return None
    return index
