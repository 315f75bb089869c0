"""Cut ScanImage's pages into the regions of a multi-ROI scan.

The regions of a plane lie one below the other, with the same number of lines between them, which
were scanned while the mirrors moved on.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.formats.tiffs.scanimage_header import Header, UnknownLayoutError, as_list

# In µm. The header rounds depths, and the regions' list does not.
_SAME_DEPTH = 0.01


@dataclass(frozen=True)
class Field:
    """One region. `tops` has its first row in each plane that shows it; `extent` is in µm."""

    name: str
    shape: tuple[int, ...]
    tops: dict[int, int]
    extent: tuple[float, float] | None


def fields(
    header: Header, page: tuple[int, ...], depths: dict[int, float | None], path: Path
) -> list[Field]:
    """The regions in these planes; the whole page if there are none, or they cannot be found."""
    extent = None
    if header.get("hRoiManager.mroiEnable"):
        try:
            return _regions(header, page, depths)
        except UnknownLayoutError as doubt:
            warn(path, f"its ROIs were left one below the other, as {doubt}.")
    else:
        extent = header.field_of_view()
        if extent is None and len(header.rois) == 1:
            extent = _extent(header, header.rois[0])
    return [Field("", page, dict.fromkeys(depths, 0), extent)]


def _regions(header: Header, page: tuple[int, ...], depths: dict[int, float | None]) -> list[Field]:
    rois = header.rois
    shapes = [_shape(roi) for roi in rois]
    shown = {
        plane: [n for n, roi in enumerate(rois) if _reaches(roi, depth)]
        for plane, depth in depths.items()
    }
    if not any(shown.values()):
        raise UnknownLayoutError("it lists none for its planes")
    # The plane that takes the most lines fills the page, and that leaves one size for the gaps.
    used = [(sum(shapes[n][0] for n in own), len(own) - 1) for own in shown.values() if own]
    gap = min(((page[0] - rows) // gaps for rows, gaps in used if gaps), default=0)
    filled = max(rows + gaps * gap for rows, gaps in used) == page[0]
    if gap < 0 or not filled or any(shapes[n][1] > page[1] for own in shown.values() for n in own):
        raise UnknownLayoutError("their sizes do not add up to its pages")
    tops: list[dict[int, int]] = [{} for _ in rois]
    for plane, own in shown.items():
        for place, n in enumerate(own):
            tops[n][plane] = sum(shapes[above][0] + gap for above in own[:place])
    return [
        Field(str(roi.get("name") or f"ROI {n + 1}"), shapes[n], tops[n], _extent(header, roi))
        for n, roi in enumerate(rois)
        if tops[n]
    ]


def _shape(roi: dict[str, Any]) -> tuple[int, int]:
    sizes = {tuple(each.get("pixelResolutionXY", ())) for each in as_list(roi["scanfields"])}
    if len(sizes) != 1 or len(size := sizes.pop()) != 2:
        raise UnknownLayoutError("one of them has no fixed size")
    return int(size[1]), int(size[0])


def _reaches(roi: dict[str, Any], depth: float | None) -> bool:
    """A region drawn in one plane runs through all, and one drawn in several lies between them."""
    own, discrete = as_list(roi.get("zs")), roi.get("discretePlaneMode")
    if len(own) < 2 and not discrete:
        return True
    if depth is None:
        raise UnknownLayoutError("it does not state the depths of its planes")
    if discrete:
        return bool(np.isclose(own, depth, rtol=0, atol=_SAME_DEPTH).any())
    return bool(min(own) - _SAME_DEPTH <= depth <= max(own) + _SAME_DEPTH)


def _extent(header: Header, roi: dict[str, Any]) -> tuple[float, float] | None:
    per_degree = number(header.get("objectiveResolution"))
    sizes = {tuple(each.get("sizeXY", ())) for each in as_list(roi["scanfields"])}
    if not per_degree or len(sizes) != 1 or len(size := sizes.pop()) != 2:
        return None
    return size[1] * per_degree, size[0] * per_degree
