"""Read TIFF files of every dialect, and say which images they hold."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import dimensions, envelope
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import assumed, split_alpha
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.sidecars import place_by_sidecars, sidecars
from napari_stnltv.io.formats.tiffs import dialects, geotiff, ome_xml, scanimage
from napari_stnltv.io.formats.tiffs.pages import (
    check_chain,
    check_declared,
    check_pages,
    files_of,
    load_series,
)
from napari_stnltv.io.formats.tiffs.values import has_colour_palette, shown_values
from napari_stnltv.scene import Scene

SUFFIXES = (".tif", ".tiff", ".lsm", ".btf", ".tf2", ".tf8", ".qptiff", ".stk", ".svs", ".ndpi")

_GDAL_NODATA = 42113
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
class _Image:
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
        return _are_named(self.letters)


def _are_named(letters: tuple[str, ...]) -> bool:
    return not {"Q", "I"} & set(letters) and len(set(letters)) == len(letters)


@contextmanager
def _open(path: Path, whole_stack: bool = False) -> Iterator[Any]:
    import tifffile

    # tifffile works out where ScanImage's pages lie, which is less sure than following their links.
    small = path.stat().st_size < scanimage.LINKED_BYTES
    always: dict[str, Any] = {"is_scanimage": False} if small else {}
    with tifffile.TiffFile(path, **always) as tif:
        check_chain(tif, path)
        check_declared(tif, path)
        options: dict[str, Any] = {}
        if tif.is_ome and (companion := ome_xml.companion(tif.ome_metadata or "", path)):
            options["omexml"] = ome_xml.text_of(companion)
        # Micro-Manager's OME-XML says more than its own index, and has an image for each position.
        if tif.is_mmstack and tif.is_ome and not whole_stack:
            options["is_mmstack"] = False
        # Other programs copy tifffile's note of the shape into a file that has another.
        noted = tif.is_shaped and not tif.is_ome and tif.shaped_metadata
        if noted and math.prod(noted[0].get("shape", ())) != tif.series[0].size:
            options["is_shaped"] = False
        if not options:
            yield tif
            return
    with tifffile.TiffFile(path, **always, **options) as tif:
        yield tif


def _find(tif: Any, path: Path) -> list[_Image]:
    root = ome_xml.parse(tif.ome_metadata, path) if tif.is_ome else None
    if root is not None and tif.series[0].kind not in ("ome", "mmstack"):
        warn(path, "its OME-XML does not fit its pages, and was ignored.")
        root = None
    described = ome_xml.match(root, tif.series, path)
    reduced = [series.keyframe.is_reduced for series in tif.series]
    names = {} if root is None else ome_xml.names(root)
    if tif.is_micromanager and len(labels := dialects.position_labels(tif)) == len(names):
        names = dict(zip(names, labels, strict=True))
    images = []
    for series, ome, small in zip(tif.series, described, reduced, strict=True):
        if small and not all(reduced):
            continue
        words = _WORDS | _OWN_WORDS.get(series.kind, {})
        letters = tuple(words.get(letter, letter) for letter in series.axes)
        sizes = dict(zip(letters, series.shape, strict=True))
        parts = dimensions.parts(path, sizes) if _are_named(letters) else [{}]
        name = names[ome.element] if ome else series.name or ""
        images += [_Image(series, letters, part, ome, name) for part in parts]
    return images


def _entries(images: list[_Image]) -> list[ImageEntry]:
    entries = []
    for number, image in enumerate(images):
        series, key, name = image.series, image.series.keyframe, image.name
        sizes = {axis: size for axis, size in image.sizes.items() if axis not in image.part}
        if "S" in sizes:
            sizes["S"] -= _alpha_index(series, None) is not None
        axes, shape = _layout(sizes) if image.named else (None, tuple(series.shape))
        if axes is None and _is_plain_stack(series.axes, shape, series.kind):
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


def _layout(sizes: dict[str, int]) -> tuple[str, tuple[int, ...]]:
    if _is_ready(sizes):
        return "".join(sizes).translate(str.maketrans("Sλ", "CC")), tuple(sizes.values())
    return dimensions.folded_layout(sizes)


def _is_ready(sizes: dict[str, int]) -> bool:
    """Whether the axes are a scene's as they stand, so that even those of length 1 can stay."""
    colours = [axis for axis in sizes if axis in dimensions.CHANNEL_LIKE]
    return {"Y", "X"} <= set(sizes) and len(colours) < 2 and sizes.get("S") != 1


def _images(path: Path) -> list[ImageEntry]:
    with _open(path) as tif:
        if scanimage.is_recording(tif):
            return scanimage.images(tif, path)
        if geotiff.is_geotiff(tif) or envelope.KEY in (tif.ome_metadata or ""):
            scene = read(path, Request(lazy=True))
            if len(tif.series) == 1 or not tif.is_ome:
                return [ImageEntry("0", "", scene.axes, scene.data.shape)]
        return _entries(_find(tif, path))


def _files(path: Path) -> list[Path]:
    with _open(path) as tif:
        found = [file for series in tif.series for file in files_of(series)]
        companion = tif.is_ome and ome_xml.companion(tif.pages.first.description, path)
    return [path, *found, *([companion] if companion else []), *sidecars(path)]


def read(path: Path, request: Request) -> Scene:
    """Open one image of a TIFF."""
    with _open(path) as tif:
        if geotiff.is_geotiff(tif):
            series = tif.series[0]
            check_pages(series, path)
            choose(path, [ImageEntry("0", "", None, series.shape)], request.variable)
            if (more := sum(not s.keyframe.subfiletype for s in tif.series[1:])) or len(series) > 1:
                warn(path, f"only the first of its {len(series) + more} pages is read, as by GDAL.")
            return shown_values(geotiff.read(path, request), series.keyframe, path)
        if scanimage.is_recording(tif):
            return scanimage.read(tif, path, request)
        images = _find(tif, path)
        all_named = request.variable is None and len(request.axes or "") == len(images[0].letters)
        if all_named:
            images = [image for image in images if not any(image.part.values())]
        if all_named or not (tif.is_micromanager and request.axes and request.variable is None):
            return _scene(tif, images[choose(path, _entries(images), request.variable)], request)
    # One letter more than a position has names the axis of Micro-Manager's positions.
    with _open(path, whole_stack=True) as tif:
        return _scene(tif, _find(tif, path)[0], request)


def _scene(tif: Any, image: _Image, request: Request) -> Scene:
    path, series = Path(tif.filehandle.path), image.series
    if 0 < request.level < len(series.levels):
        image = replace(image, series=series.levels[request.level])
    scene = shown_values(_samples(image, path, request), series.keyframe, path)
    if (nodata := series.keyframe.tags.valueof(_GDAL_NODATA)) is not None:
        scene = replace(scene, nodata=float(nodata))
    if series.is_multifile:
        scene = replace(scene, extra={**scene.extra, "files": files_of(series)})
    if image.ome is not None:
        scene = ome_xml.describe(scene, image.ome, image.sizes, path)
        scene = dialects.add_display(scene, tif)
        scene = envelope.apply(scene, ome_xml.record_of(image.ome), path)
    else:
        scene = place_by_sidecars(dialects.describe(scene, tif, series, image.part), path)
    if "λ" in image.letters and scene.wavelengths is None and request.axes is None:
        warn(path, "its lambda axis was read as channels; it does not state their wavelengths.")
    return scene


def _samples(image: _Image, path: Path, request: Request) -> Scene:
    series, letters = image.series, list(image.letters)
    given = request.axes if request.axes and len(request.axes) == len(letters) else None
    part = {} if given and request.variable is None else image.part
    if given and part:
        raise FileFormatError(
            f"{path}: give axes for the one image, without its {', '.join(part)}."
        )
    if apart := [axis for axis in image.part if axis not in part and image.sizes[axis] > 1]:
        warn(path, f"its {apart[0]} axis was read as {given and given[letters.index(apart[0])]}.")
    hint = given or "".join("C" if a in dimensions.CHANNEL_LIKE else a[0] for a in letters)
    taken = image.ome and ome_xml.planes_taken(image.ome)
    data = load_series(series, path, hint, request.lazy, [*map(part.get, letters)], taken)
    letters = [axis for axis in letters if axis not in part]

    extra: dict[str, Any] = {}
    if "S" in letters and (given is None or given[letters.index("S")] == "C"):
        alpha = _alpha_index(series, path)
        if alpha is not None:
            data, extra = split_alpha(data, letters.index("S"), alpha)
    if given is None:
        kept = [n > 1 or a not in "QI" for a, n in zip(letters, data.shape, strict=True)]
        data = data[tuple(slice(None) if keep else 0 for keep in kept)]
        letters = [a for a, keep in zip(letters, kept, strict=True) if keep]

    sizes = dict(zip(letters, data.shape, strict=True))
    if _are_named(tuple(letters)) and not set(image.part) & set(letters):
        if _is_ready(sizes):
            return Scene(data, _layout(sizes)[0], extra=extra)
        if given is None:
            return Scene(*dimensions.fold(path, data, letters), extra=extra)
    if request.axes is None and _is_plain_stack("".join(letters), data.shape, series.kind):
        warn(
            path,
            f"the file does not say what its {data.shape[0]} pages are, so they were read as a Z "
            "stack. Give axes CYX or TYX if they are channels or time points.",
        )
        return assumed(Scene(data, "ZYX"))
    return Scene(data, given, extra=extra)


def _is_plain_stack(axes: str, shape: tuple[int, ...], kind: str) -> bool:
    # tifffile saves an array with its channels last as many thin pages, which are no stack.
    return axes in ("QYX", "IYX") and not (kind == "shaped" and shape[2] < min(shape[:2]))


def has_unasked_colour(path: Path) -> bool:
    """Tell whether these may be three or four frames, which tifffile saves as planes of colour."""
    with _open(path) as tif:
        return (tif.series[0].kind, tif.series[0].axes) == ("shaped", "SYX")


def _alpha_index(series: Any, path: Path | None) -> int | None:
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


READER = Reader("TIFF", SUFFIXES, read, ("variable",), _images, _files)
