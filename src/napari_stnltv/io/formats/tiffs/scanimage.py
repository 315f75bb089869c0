"""Read ScanImage's recordings as time points, planes and channels, with an image for each ROI.

tifffile takes each recent recording for a slow stack, and each older one for a list of pages.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.blocks import Box, Picked, Source, load
from napari_stnltv.io.common.contract import Request
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.common.layout import with_spacing, with_time_step
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.tiffs import dialects, scanimage_frames
from napari_stnltv.io.formats.tiffs.pages import Pages, check_pages
from napari_stnltv.io.formats.tiffs.scanimage_fields import Field, fields
from napari_stnltv.io.formats.tiffs.scanimage_header import (
    Cycle,
    Header,
    UnknownLayoutError,
    as_list,
    has_header,
)
from napari_stnltv.scene import Scene

# From this size on, the links between the pages of a classic TIFF by ScanImage are wrong.
LINKED_BYTES = 2**31
# The header rounds its depths. Steps that differ by more than this share were meant to.
_EVEN = 0.02


def is_recording(tif: Any) -> bool:
    """Tell ScanImage's own file from a copy to which another program has given axes."""
    page = tif.pages.first
    renamed = tif.is_ome or tif.is_imagej or '"axes"' in (page.shaped_description or "")
    return len(page.shape) == 2 and not renamed and has_header(page)


def _pages(tif: Any) -> list[Any]:
    import tifffile

    tif.pages.useframes = True
    pages = list(tif.pages)
    if tif.is_scanimage and not tif.is_bigtiff and len(pages) > 2:
        # tifffile finds these pages by their even spacing, and stops one short of the file's end.
        last = pages[-1]
        step = last.dataoffsets[0] - pages[-2].dataoffsets[0]
        offsets = tuple(offset + step for offset in last.dataoffsets)
        if step > 0 and offsets[-1] + last.databytecounts[-1] <= tif.filehandle.size:
            place = {"dataoffsets": offsets, "databytecounts": last.databytecounts}
            pages.append(tifffile.TiffFrame(tif, len(pages), keyframe=pages[0], **place))
    return pages


@dataclass(frozen=True)
class _Recording:
    """`table` has the pages by volume, repeat, plane and channel. `cycle` is None if unknown."""

    header: Header
    pages: list[Any]
    table: np.ndarray
    cycle: Cycle | None
    depths: dict[int, float | None]
    fields: list[Field]

    def pages_of(self, field: Field) -> np.ndarray:
        """By time, plane and channel."""
        table = self.table[:, :, [plane in field.tops for plane in self.depths]]
        return table.reshape(-1, *table.shape[2:])

    def entries(self) -> list[ImageEntry]:
        entries = []
        for index, field in enumerate(self.fields):
            sizes = zip("TZC", self.pages_of(field).shape, strict=True)
            long = {axis: size for axis, size in sizes if size > 1}
            axes = "".join(long) + "YX" if self.cycle or "T" not in long else None
            entries.append(ImageEntry(str(index), field.name, axes, (*long.values(), *field.shape)))
        return entries


def _recording(tif: Any, path: Path) -> _Recording:
    header, pages = Header(tif), _pages(tif)
    check_pages(pages, path)
    frames, places = scanimage_frames.frames(pages, header, path)
    cycle, listed = None, None
    try:
        stated = header.cycle()
        order, planes = scanimage_frames.volumes(places, stated, path)
        cycle, listed = stated, header.depths(stated)
    except UnknownLayoutError as doubt:
        warn(path, f"its frames were left in the order of their recording, as {doubt}.")
        order, planes = np.arange(len(frames)).reshape(-1, 1, 1), [0]
    depths = {plane: listed[plane] if listed else None for plane in planes}
    found = fields(header, pages[0].shape, depths, path)
    return _Recording(header, pages, frames[order], cycle, depths, found)


class _Frames(Source):
    """One field, as TZCYX."""

    def __init__(self, pages: Pages, table: np.ndarray, field: Field):
        grain = (1, 1, 1, *pages.grain[-3:-1])
        super().__init__(pages.path, (*table.shape, *field.shape), pages.dtype, grain)
        self.pages, self.table, self.tops = pages, table, list(field.tops.values())

    def read(self, box: Box) -> np.ndarray:
        block = np.empty([span.stop - span.start for span in box], self.dtype)
        for cell, page in np.ndenumerate(self.table[box[:3]]):
            top = self.tops[box[1].start + cell[1]]
            rows = slice(top + box[3].start, top + box[3].stop)
            # A single page has no axis that numbers it.
            block[cell] = self.pages[(int(page), 0, 0, rows, box[4], 0)[-self.pages.ndim :]]
        return block


def images(tif: Any, path: Path) -> list[ImageEntry]:
    """List the ROIs."""
    return _recording(tif, path).entries()


def read(tif: Any, path: Path, request: Request) -> Scene:
    """Open one ROI."""
    recording = _recording(tif, path)
    entries = recording.entries()
    chosen = choose(path, entries, request.variable)
    field, axes = recording.fields[chosen], entries[chosen].axes
    table, key = recording.pages_of(field), recording.pages[0]
    source = _Frames(Pages(key, recording.pages, (len(recording.pages), *key.shape)), table, field)
    single = {axis: 0 for axis, size in enumerate(table.shape) if size == 1}
    scene = Scene(load(Picked(source, single), request.axes or axes, request.lazy), axes)
    if field.extent:
        steps = {a: field.extent[n] / field.shape[n] for n, a in enumerate("YX")}
    else:
        # The tags describe a whole page.
        steps = dialects.tagged_steps(key) if field.shape == key.shape else {}
    depth = _plane_step([recording.depths[plane] for plane in field.tops], path)
    scene = with_spacing(scene, {**steps, "Z": depth} if depth else steps, "µm")
    if axes and "C" in axes:
        scene = replace(scene, channel_names=_names(recording.header, table.shape[2]))
    return with_time_step(scene, _time_step(recording, path) if len(table) > 1 else None)


def _names(header: Header, count: int) -> tuple[str, ...] | None:
    names = dict(enumerate(as_list(header.get("hChannels.channelName")), 1))
    for saved in (True, False):
        if len(channels := header.channels(saved)) == count:
            return tuple(str(names.get(n) or f"Channel {n}") for n in channels)
    return None


def _plane_step(depths: list[Any], path: Path) -> float | None:
    if len(depths) < 2 or None in depths:
        return None
    steps = np.diff(depths)
    if np.ptp(steps) > _EVEN * abs(steps.mean()):
        warn(path, "its planes are unevenly spaced, so it has no spacing along Z.")
        return None
    return abs(float(steps.mean()))


def _time_step(recording: _Recording, path: Path) -> float | None:
    header, cycle = recording.header, recording.cycle
    volumes, repeats = recording.table.shape[:2]
    if cycle is None:
        return None
    if volumes > 1 and repeats > 1:
        warn(path, f"T runs through the {repeats} frames of a plane in each of {volumes} volumes.")
        return None
    if volumes == 1 or cycle.length == 1:
        return header.frame_period
    if not cycle.fast:
        return None  # The motor's time between the planes is not stated.
    rate = number(header.get("hRoiManager.scanVolumeRate"))
    return header.frame_period * cycle.length if header.frame_period else rate and 1 / rate
