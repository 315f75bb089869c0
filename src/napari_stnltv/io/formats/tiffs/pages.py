"""Check that a TIFF's pages are all there, and read any part of them."""

import itertools
import math
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.core.kernels.pool import thread_count
from napari_stnltv.io.common.blocks import Box, Picked, Source, check_fits, load
from napari_stnltv.io.common.errors import check_size, require, truncated, warn
from napari_stnltv.io.common.limits import MOST_PLANES, check_count, check_shape
from napari_stnltv.io.common.raw import RawArray

# An acquisition may be stopped, or skip planes. With fewer than this share, its header is wrong.
_SPARSEST = 0.01
# No codec shrinks a strip or a tile by more.
_BEST_COMPRESSION = 10**6
# By TIFF's code, the limits that follow from the formats of LZW, Deflate and PackBits.
_BEST_OF_CODEC = {5: 2731, 8: 1032, 32946: 1032, 32773: 64}


def check_chain(tif: Any, path: Path) -> None:
    """Refuse a file whose list of pages runs past its end; tifffile would read what is left."""
    if len(tif.pages) == 0:
        raise truncated(path, "it has no pages")
    file, layout = tif.filehandle, tif.tiff
    file.seek(tif.pages.next_page_offset)
    link = file.read(layout.offsetsize)
    if len(link) < layout.offsetsize or struct.unpack(layout.offsetformat, link)[0] >= file.size:
        raise truncated(path, f"its list of pages breaks off after page {len(tif.pages)}")
    first = tif.pages.first
    if tif.is_imagej and first.is_final:
        # ImageJ goes by its count of images, and lists only the first page of a very large stack.
        check_size(path, first.dataoffsets[0] + first.nbytes * tif.imagej_metadata.get("images", 1))


def check_pages(series: Any, path: Path, taken: int | None = None) -> None:
    """Refuse an image with planes that are lost or cut short; tifffile would give zeros.

    If the metadata lists only `taken` planes and those are there, the others never were.
    """
    ends: dict[Path, int] = {}
    pages = [page for page in series if page is not None]
    if len(pages) < len(series):
        if len(pages) != taken or len(pages) < _SPARSEST * len(series):
            number = next(number for number, page in enumerate(series) if page is None)
            raise truncated(path, f"plane {number} is in none of the files of the image")
        absent = len(series) - len(pages)
        warn(path, f"{absent} of its {len(series)} planes were never taken, and were read as 0.")
    for page in pages:
        file = _file_of(page)
        stops = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        ends[file] = max(ends.get(file, 0), *stops)
    for file, end in ends.items():
        check_size(file, end)


def check_declared(tif: Any, path: Path) -> None:
    """Refuse sizes beyond the limits, before tifffile lists a plane or a tile for each."""
    _check_page(tif.pages.first, path)
    imagej = tif.imagej_metadata or {}
    counts = (int(imagej.get(key, 1)) for key in ("frames", "slices", "channels"))
    check_count(path, max(math.prod(counts), int(imagej.get("images", 1))), MOST_PLANES, "planes")


def _check_page(page: Any, path: Path) -> None:
    check_shape(path, page.shape)
    if (
        not page.is_final
        and 0 not in page.shape
        and len(page.dataoffsets) < math.prod(page.chunked)
    ):
        raise truncated(path, f"it lacks most of the strips or tiles of a {page.shape} image")
    # The first strip is never a short one. A sparse file may leave it out.
    stored = int(page.databytecounts[0]) if len(page.databytecounts) else 0
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 1
    best = _BEST_OF_CODEC.get(page.compression, _BEST_COMPRESSION)
    if 0 < stored * best < math.prod(page.chunks) * bits // 8:
        raise truncated(path, f"it is far too small for a {page.shape} image")


def files_of(series: Any) -> tuple[Path, ...]:
    """Return the resolved paths of the files that hold a series, that of its first plane first."""
    pages = (p for p in series if p is not None) if series.is_multifile else [series.keyframe]
    return tuple(file.resolve() for file in dict.fromkeys(map(_file_of, pages)))


def load_series(
    series: Any, path: Path, axes: str, lazy: bool, indices: Sequence[int | None], taken: int | None
) -> Any:
    """Return the samples of a tifffile series, at an index of each axis that has one."""
    key = series.keyframe
    check_shape(path, series.shape)
    _check_page(key, path)
    fixed = {axis: index for axis, index in enumerate(indices) if index is not None}
    if series.dataoffset is not None and not series.is_multifile:
        stored = key.dtype.newbyteorder(key.parent.byteorder)
        raw = RawArray(_file_of(key), series.dataoffset, series.shape, stored)
        kept = "".join(letter for axis, letter in enumerate(axes) if axis not in fixed)
        return load(Picked(raw, fixed), kept, lazy)
    check_pages(series, path, taken)
    if not lazy and not fixed:
        _check_codec(key)
        check_fits(path, series.shape, key.dtype)
        return series.asarray(maxworkers=thread_count())
    source = Pages(key, series, series.shape)
    data = load(source, axes[: source.ndim - 5] + "CZYXC", lazy=True).squeeze()
    data = data.reshape(series.shape)[tuple(slice(None) if i is None else i for i in indices)]
    return data if lazy else data.compute(scheduler="sync")


def _file_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _check_codec(page: Any) -> None:
    from tifffile import TIFF

    if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
        name = getattr(page.compression, "name", page.compression)
        require("imagecodecs", f"This TIFF's compression ({name})")


class Pages(Source):
    """A series whose pages are scattered, tiled or compressed.

    Its shape is the axes that number the pages, then tifffile's five for a page: planar samples,
    depth, rows, columns and interleaved samples. Where the strips and tiles lie is noted once, as
    finding them again for each block would mean going through the whole file.
    """

    def __init__(self, key: Any, pages: Any, shape: tuple[int, ...]):
        _check_codec(key)
        self.pages: list[Any] = [
            None
            if page is None
            else (_file_of(page), np.array(page.dataoffsets), np.array(page.databytecounts))
            for page in pages
        ]
        prefixes = (shape[:n] for n in range(len(shape)))
        leading = next((p for p in prefixes if math.prod(p) == len(self.pages)), (len(self.pages),))
        self.key = _file_of(key), key.offset
        self.raw = key.dtype.newbyteorder(key.parent.byteorder) if key.is_final else None
        segment: tuple[int, ...]
        if key.is_final:
            segment = (1, 1, 1, 1, 1)
        elif key.is_tiled:
            segment = (1, key.tiledepth, key.tilelength, key.tilewidth, key.shaped[4])
        else:
            segment = (1, 1, key.rowsperstrip, *key.shaped[3:])
        super().__init__(
            self.key[0], leading + key.shaped, key.dtype, (1,) * len(leading) + segment
        )

    def read(self, box: Box) -> np.ndarray:
        import tifffile

        block = np.zeros([each.stop - each.start for each in box], self.dtype)
        with ExitStack() as stack:
            if self.raw is None:
                tif = stack.enter_context(tifffile.TiffFile(self.key[0]))
                # By its place in the file, as a pyramid's levels are not in the list of pages.
                tif.filehandle.seek(self.key[1])
                key = tifffile.TiffPage(tif, index=0)
            for index in np.ndindex(block.shape[:-5]):
                number = 0
                for n, span, size in zip(index, box, self.shape, strict=False):
                    number = number * size + span.start + n
                if self.pages[number] is None:
                    continue
                path, offsets, _ = self.pages[number]
                if self.raw is None:
                    self._decode(key, number, box[-5:], block[index])
                else:
                    page = RawArray(path, offsets[0], self.shape[-5:], self.raw)
                    block[index] = page.read(box[-5:])
        return block

    def _decode(self, key: Any, number: int, box: Box, out: np.ndarray) -> None:
        path, offsets, counts = self.pages[number]
        grain = self.grain[-5:]
        grid = [math.ceil(size / step) for size, step in zip(self.shape[-5:], grain, strict=True)]
        touched = [
            range(span.start // step, math.ceil(span.stop / step))
            for span, step in zip(box, grain, strict=True)
        ]
        with path.open("rb") as file:
            for cell in itertools.product(*touched):
                index = int(np.ravel_multi_index(cell, grid))
                if counts[index] == 0:
                    out[_overlap(box, np.multiply(cell, grain), grain)[0]] = key.nodata
                    continue
                file.seek(offsets[index])
                segment, corner, _ = key.decode(
                    file.read(counts[index]), index, jpegtables=key.jpegtables
                )
                in_box, in_segment = _overlap(box, corner, (1, *segment.shape))
                out[in_box] = segment[None][in_segment]


def _overlap(box: Box, corner: Any, shape: tuple[int, ...]) -> tuple[Box, Box]:
    """Return what a box and a segment share, counted from the corner of each."""
    in_box, in_segment = [], []
    for span, start, size in zip(box, corner, shape, strict=True):
        low, high = max(span.start, start), min(span.stop, start + size)
        in_box.append(slice(low - span.start, high - span.start))
        in_segment.append(slice(low - start, high - start))
    return tuple(in_box), tuple(in_segment)
