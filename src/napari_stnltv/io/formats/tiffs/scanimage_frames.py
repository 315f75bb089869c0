"""Find the time point, plane and channel of each page that ScanImage wrote.

The channels of a frame follow one another, and share its number. Those numbers come before the
header, which may list other channels than were saved, and knows nothing of a recording that was
stopped, lost frames, or goes on from another file.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import truncated, warn
from napari_stnltv.io.formats.tiffs.scanimage_header import Cycle, Header, UnknownLayoutError

_NUMBER = r"(?:frameNumbers|Frame Number|Frame Tag) *= *(\d+)"
_NUMBER_IN_ACQUISITION = r"frameNumberAcquisition *= *(\d+)"
# The most channels that ScanImage's digitisers give.
_MOST_CHANNELS = 64


def _number(page: Any, pattern: str = _NUMBER) -> int | None:
    with suppress(ValueError):  # Beyond 2 GiB, a classic TIFF's tags cannot be found.
        if found := re.search(pattern, page.aspage().description):
            return int(found[1])
    return None


def _channel_count(pages: Sequence[Any], header: Header) -> int:
    stated = len(header.channels(saved=True)) or header.count("acq.numberOfChannelsSave")
    if (first := _number(pages[0])) is not None:
        for index, page in enumerate(pages[1 : _MOST_CHANNELS + 1], 1):
            if (other := _number(page)) != first:
                return index if other is not None else stated or 1
        if len(pages) == len(header.channels(saved=False)) > (stated or 0):
            return len(pages)
    return stated or 1


def frames(pages: Sequence[Any], header: Header, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The pages of each whole frame, as frames × channels, and its place in the acquisition."""
    channels = _channel_count(pages, header)
    if channels < (listed := len(header.channels(saved=True))):
        warn(path, f"its header lists {listed} channels, but its frame numbers show {channels}.")
    count = len(pages) // channels
    if count == 0:
        raise truncated(path, f"it holds {len(pages)} of the {channels} channels of one frame")
    table = np.arange(count * channels).reshape(count, channels)
    places = np.arange(count, dtype=np.int64)
    first, *last = (_number(pages[index]) for index in (0, table[-1, 0], table[-1, -1]))
    if first is not None and last[0] is not None:
        # An average bears the number of a scanned frame.
        step = header.averaged if last[0] - first >= (count - 1) * header.averaged else 1
        # Reading every page's number takes long, and is needed only if the last is out of step.
        if set(last) != {first + (count - 1) * step}:
            numbers = [_number(page) or 0 for page in pages]
            if numbers == sorted(numbers) and numbers[-1] > first:
                found, starts, sizes = np.unique(numbers, return_index=True, return_counts=True)
                table = starts[sizes == channels, None] + np.arange(channels)
                places = (found[sizes == channels].astype(np.int64) - first) // step
        places += max((_number(pages[0], _NUMBER_IN_ACQUISITION) or first) - 1, 0) // step
    elif first is not None and _number(pages[1]) is None:
        warn(path, "only its first page is ScanImage's, whose header may not fit such a copy.")
    if lost := int(places[-1] - places[0]) + 1 - len(places):
        warn(path, f"{lost} of its frames were lost in recording, so its times are uneven.")
    if spare := len(pages) - table.size:
        warn(path, f"{spare} of its pages were left out, as their frames lack a channel.")
    return table, places


def volumes(places: np.ndarray, cycle: Cycle, path: Path) -> tuple[np.ndarray, list[int]]:
    """The frames as volumes × repeats × planes, and which of the cycle's planes those are."""
    volume, slot = np.divmod(places, cycle.length)
    plane = slot // cycle.repeats
    imaged = plane < cycle.planes
    kept, unit = imaged & _in_groups(volume, imaged, cycle.planes * cycle.repeats), "volume"
    if not kept.any():
        if len(np.unique(volume[imaged])) != 1:
            raise UnknownLayoutError("it holds no whole volume")
        kept, unit = imaged & _in_groups(plane, imaged, cycle.repeats), "plane"
        kept = kept if kept.any() else imaged & (plane == plane[imaged][0])
    planes = np.unique(plane[kept]).tolist()
    if planes[-1] - planes[0] >= len(planes):
        raise UnknownLayoutError("planes are missing within its only volume")
    if len(planes) < cycle.planes:
        warn(path, f"it holds only {len(planes)} of the {cycle.planes} planes of its stack.")
    if spare := np.count_nonzero(imaged & ~kept):
        warn(path, f"{spare} of its frames were left out, as they make no whole {unit}.")
    table = np.flatnonzero(kept).reshape(len(np.unique(volume[kept])), len(planes), -1)
    return table.swapaxes(1, 2), planes


def _in_groups(labels: np.ndarray, counted: np.ndarray, size: int) -> np.ndarray:
    """Where the label is one that `size` of the counted frames have."""
    found, sizes = np.unique(labels[counted], return_counts=True)
    return np.isin(labels, found[sizes == size])
