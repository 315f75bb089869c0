"""Read TIFF files of every dialect, and say which images they hold."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv.io.common import dimensions, envelope
from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, warn
from napari_stnltv.io.common.layout import assumed, split_alpha
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.sidecars import place_by_sidecars, sidecars
from napari_stnltv.io.formats.tiffs import dialects, geotiff, ome_xml, scanimage, sets
from napari_stnltv.io.formats.tiffs.images import (
    Image,
    alpha_index,
    are_named,
    entries_of,
    find,
    is_plain_stack,
    is_ready,
    layout,
    pick,
)
from napari_stnltv.io.formats.tiffs.pages import (
    check_chain,
    check_declared,
    check_pages,
    files_of,
    load_series,
)
from napari_stnltv.io.formats.tiffs.values import shown_values
from napari_stnltv.scene import Scene

SUFFIXES = (".tif", ".tiff", ".lsm", ".btf", ".tf2", ".tf8", ".qptiff", ".stk", ".svs", ".ndpi")

_GDAL_NODATA = 42113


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
        if companion := sets.companion(tif, path):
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


def _images(path: Path) -> list[ImageEntry]:
    with _open(path) as tif:
        if scanimage.is_recording(tif):
            return scanimage.images(tif, path)
        if geotiff.is_geotiff(tif) or envelope.KEY in (tif.ome_metadata or ""):
            scene = read(path, Request(lazy=True))
            if len(tif.series) == 1 or not tif.is_ome:
                return [ImageEntry("0", "", scene.axes, scene.data.shape)]
        return entries_of(find(tif, path))


def _files(path: Path) -> list[Path]:
    with _open(path) as tif:
        found = [file for series in tif.series for file in files_of(series)]
        companion = sets.companion(tif, path)
        if tif.is_ome:
            found += sets.missing(ome_xml.parse(tif.ome_metadata, path), path)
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
        images = find(tif, path)
        first = next(image for image in images if isinstance(image, Image))
        all_named = request.variable is None and len(request.axes or "") == len(first.letters)
        if all_named:
            images = [i for i in images if not (isinstance(i, Image) and any(i.part.values()))]
        if all_named or not (tif.is_micromanager and request.axes and request.variable is None):
            return _scene(tif, pick(images, path, request.variable), request)
    # One letter more than a position has names the axis of Micro-Manager's positions.
    with _open(path, whole_stack=True) as tif:
        return _scene(tif, pick(find(tif, path)[:1], path, None), request)


def _scene(tif: Any, image: Image, request: Request) -> Scene:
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


def _samples(image: Image, path: Path, request: Request) -> Scene:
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
        alpha = alpha_index(series, path)
        if alpha is not None:
            data, extra = split_alpha(data, letters.index("S"), alpha)
    if given is None:
        kept = [n > 1 or a not in "QI" for a, n in zip(letters, data.shape, strict=True)]
        data = data[tuple(slice(None) if keep else 0 for keep in kept)]
        letters = [a for a, keep in zip(letters, kept, strict=True) if keep]

    sizes = dict(zip(letters, data.shape, strict=True))
    if are_named(tuple(letters)) and not set(image.part) & set(letters):
        if is_ready(sizes):
            return Scene(data, layout(sizes)[0], extra=extra)
        if given is None:
            return Scene(*dimensions.fold(path, data, letters), extra=extra)
    if request.axes is None and is_plain_stack("".join(letters), data.shape, series.kind):
        warn(
            path,
            f"the file does not say what its {data.shape[0]} pages are, so they were read as a Z "
            "stack. Give axes CYX or TYX if they are channels or time points.",
        )
        return assumed(Scene(data, "ZYX"))
    return Scene(data, given, extra=extra)


def has_unasked_colour(path: Path) -> bool:
    """Tell whether these may be three or four frames, which tifffile saves as planes of colour."""
    with _open(path) as tif:
        return (tif.series[0].kind, tif.series[0].axes) == ("shaped", "SYX")


READER = Reader("TIFF", SUFFIXES, read, ("variable",), _images, _files)
