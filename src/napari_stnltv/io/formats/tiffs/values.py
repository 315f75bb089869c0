"""From the numbers that a TIFF stores to the values that they stand for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common import instrument
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.layout import channel_count
from napari_stnltv.scene import Scene

_WHITE_IS_ZERO, _PALETTE, _YCBCR = 0, 3, 6
_OTHER_SPACES = {5: "CMYK", _YCBCR: "YCbCr", 8: "Lab", 9: "Lab", 10: "Lab", 32803: "Bayer"}
_JPEG = (6, 7, 34892, 33007)
# A display table changes little from one entry to the next; a picture's palette jumps about.
_MOST_MEAN_JUMP = 8
_NO_CALIBRATION = 20


def _polynomial(x: Any, *coefficients: float) -> Any:
    return np.polynomial.polynomial.polyval(x, coefficients)


# ImageJ's calibration functions, by their numbers.
_CALIBRATIONS: dict[int, Callable[..., Any]] = {
    **dict.fromkeys(range(4), _polynomial),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * np.maximum(x, 0.5)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: np.where(x > a, c * ((x - a) / (d - x)) ** (1 / b), 0),
    21: lambda x: np.log10(255 / np.maximum(x, 0.5)),
}


def shown_values(scene: Scene, page: Any, path: Path) -> Scene:
    """Apply ImageJ's calibration, the palette, or white-is-zero."""
    imagej = page.parent.imagej_metadata or {}
    if page.photometric == _PALETTE and page.colormap is not None:
        scene = _through_palette(scene, page, path)
    elif page.photometric == _WHITE_IS_ZERO and 262 in page.tags:
        scene = _upright(scene, page, path)
    elif page.photometric in _OTHER_SPACES and page.compression not in _JPEG:
        warn(path, f"its {_OTHER_SPACES[page.photometric]} samples were not converted to RGB.")
    if imagej.get("cf", _NO_CALIBRATION) != _NO_CALIBRATION and scene.data.dtype.kind == "u":
        scene = _calibrated(scene, imagej, path)
    return scene


def _look_up(data: Any, table: np.ndarray) -> Any:
    if isinstance(data, np.ndarray):
        return _take(table, data)
    added: dict[str, Any] = {}
    if table.ndim == 2:
        added = {"new_axis": data.ndim, "chunks": (*data.chunks, table.shape[1:])}
    meta = np.empty((0,) * (data.ndim + table.ndim - 1), table.dtype)
    return data.map_blocks(partial(_take, table), meta=meta, dtype=table.dtype, **added)


def _take(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return table[indices.view(np.uint8) if indices.dtype == bool else indices]


def _palette(page: Any) -> np.ndarray:
    """(entries, 3), in 8 bits if they were widened from 8, as they nearly always are."""
    table = np.asarray(page.colormap).reshape(3, -1).T
    if table.max() < 256:
        return table.astype(np.uint8)
    widened = (table % 256 == 0) | (table % 257 == 0)
    return (table >> 8).astype(np.uint8) if widened.all() else table


def _is_scientific(page: Any) -> bool:
    """Whether the program that wrote it takes the numbers as they are, however it shows them."""
    tif = page.parent
    return bool(tif.is_imagej or tif.is_ome or tif.is_lsm or tif.is_stk or tif.is_fluoview)


def _is_display_table(page: Any) -> bool:
    table = _palette(page).astype(float)
    jump = np.abs(np.diff(table, axis=0)).mean() * 255 / max(table.max(), 1)
    return _is_scientific(page) and (not page.parent.is_imagej or jump < _MOST_MEAN_JUMP)


def has_colour_palette(page: Any) -> bool:
    """Tell whether each stored number stands for a red, a green and a blue."""
    if page.photometric != _PALETTE or page.colormap is None or _is_display_table(page):
        return False
    return bool(np.ptp(_palette(page), axis=1).any())


def _through_palette(scene: Scene, page: Any, path: Path) -> Scene:
    table = _palette(page)
    if _is_display_table(page):
        top = table[-1] if table.dtype == np.uint8 else table[-1] >> 8
        ramp = (
            not table[0].any() and np.ptp(top) and (np.diff(table.astype(int), axis=0) >= 0).all()
        )
        if ramp and channel_count(scene) == 1:
            return replace(scene, channel_colors=(instrument.color(top),))
        return scene
    nodata = scene.nodata
    if nodata is not None and 0 <= nodata < len(table):
        # The value must mean nodata in every channel, so it cannot be one that a colour uses.
        used = np.delete(table, int(nodata), axis=0)
        free = np.setdiff1d(np.arange(np.iinfo(table.dtype).max + 2), used)[0]
        table = table.astype(np.promote_types(table.dtype, np.min_scalar_type(free)))
        table[int(nodata)], nodata = free, float(free)
    scene = replace(scene, nodata=nodata)
    if not has_colour_palette(page):
        return replace(scene, data=_look_up(scene.data, table[:, 0]))
    if "C" in (scene.axes or ""):
        warn(path, "it has both channels and a colour palette; the palette was not applied.")
        return scene
    return replace(
        scene,
        data=_look_up(scene.data, table),
        axes=scene.axes and f"{scene.axes}C",
        channel_names=None,
        extra={**scene.extra, "rgb": True},
    )


def _upright(scene: Scene, page: Any, path: Path) -> Scene:
    dtype = scene.data.dtype
    if page.parent.is_imagej or dtype.kind not in "bu":
        warn(path, "it is meant to be shown with 0 as white. Its values were left as they are.")
        return scene
    if dtype.kind == "b":
        # tifffile marks every mask that it saves in this way, unasked.
        return scene if page.is_shaped else replace(scene, data=~scene.data)
    top = 2**page.bitspersample - 1
    nodata = None if scene.nodata is None else top - scene.nodata
    return replace(scene, data=dtype.type(top) - scene.data, nodata=nodata)


def _calibrated(scene: Scene, imagej: dict[str, Any], path: Path) -> Scene:
    coefficients = [float(imagej[f"c{n}"]) for n in range(5) if f"c{n}" in imagej]
    function, dtype = _CALIBRATIONS.get(imagej["cf"]), scene.data.dtype
    if function is None or dtype.itemsize > 2:
        warn(path, f"ImageJ's calibration function {imagej['cf']} is unknown, and was not applied.")
        return scene
    with np.errstate(all="ignore"):
        table = function(np.arange(2.0 ** (8 * dtype.itemsize)), *coefficients).astype(np.float32)
    table[~np.isfinite(table)] = np.nan
    # This is how ImageJ stores signed 16-bit images.
    signed = imagej["cf"] == 0 and coefficients == [-32768, 1]
    return replace(scene, data=_look_up(scene.data, table.astype(np.int16) if signed else table))
