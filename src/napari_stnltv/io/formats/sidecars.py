"""The files that GDAL and ENVI keep beside an image: overviews, statistics and its placement."""

import glob
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv import units
from napari_stnltv.io.common.errors import MissingExtraError, require, warn
from napari_stnltv.io.common.layout import with_transform
from napari_stnltv.scene import Scene

_AFTER_THE_NAME = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".enp", ".sta")
_AFTER_THE_STEM = (".wld", ".tab", ".rpb", "_rpc.txt", ".aux", ".rrd")
# A table of measurements or a LaTeX file may have such an ending too.
_MARKS = {".tab": b"!table", ".aux": b"ehfa_header", ".rrd": b"ehfa_header"}
_IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".img", ".dat", ".lan", ".bil", ".bmp")


def _world_endings(path: Path) -> tuple[str, ...]:
    suffix = path.suffix.lower()
    return (f".{suffix[1]}{suffix[-1]}w", f"{suffix}w") if len(suffix) > 2 else ()


def _present(path: Path, start: str, endings: tuple[str, ...]) -> list[Path]:
    found: list[Path] = []
    for name in (start + spelled for ending in endings for spelled in (ending, ending.upper())):
        side = path.with_name(name)
        if side.is_file() and _is_genuine(side) and not any(map(side.samefile, found)):
            found.append(side)
    return found


def _is_genuine(side: Path) -> bool:
    mark = _MARKS.get(side.suffix.lower())
    if mark is None:
        return True
    with side.open("rb") as file:
        return file.read(len(mark)).lower() == mark


def sidecars(path: Path) -> list[Path]:
    """Those that describe this file."""
    statistics = (".sta",) if path.suffix.lower() == ".img" else ()
    by_stem = _present(path, path.stem, (*_world_endings(path), *_AFTER_THE_STEM, *statistics))
    return [side for side in _present(path, path.name, _AFTER_THE_NAME) + by_stem if side != path]


def stale_sidecars(path: Path) -> list[Path]:
    """Those that would describe a new file of this name wrongly, and describe no other image."""
    stale = _present(path, path.name, _AFTER_THE_NAME)
    if not path.is_file():
        return stale
    others = [
        other
        for other in path.parent.glob(glob.escape(path.stem) + ".*")
        if other.suffix.lower() in _IMAGES and other.name != path.name
    ]
    shared = {side for other in others for side in sidecars(other)}
    return [side for side in sidecars(path) if side in stale or side not in shared]


def map_unit(crs: Any) -> str | None:
    """The unit of a rasterio CRS."""
    if not crs:
        return None
    return "degree" if crs.is_geographic else units.symbol(crs.linear_units)


def place_by_sidecars(scene: Scene, path: Path) -> Scene:
    """Take the placement from a world file or an .aux.xml, as GDAL understands them."""
    placing = _present(path, path.stem, (*_world_endings(path), ".wld", ".tab"))
    for side in _present(path, path.name, (".aux.xml",)):
        if any(tag in side.read_bytes() for tag in (b"<GeoTransform", b"<SRS")):
            placing.append(side)
    if not placing:
        return scene
    try:
        rasterio = require("rasterio", f"Reading {placing[0].name}", "geo")
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
            crs, transform = dataset.crs, dataset.transform
    except (MissingExtraError, OSError) as error:
        warn(path, f"the placement in {placing[0].name} was not read. {error}")
        return scene
    scene = replace(scene, crs=crs.to_wkt()) if crs else scene
    if transform.is_identity:
        return scene
    return with_transform(scene, tuple(transform)[:6], map_unit(crs))
