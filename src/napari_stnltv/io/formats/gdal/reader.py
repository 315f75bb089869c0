"""The rasters that only GDAL reads, and the subdatasets in them."""

import math
import re
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv.io.common.contract import Reader, Request
from napari_stnltv.io.common.errors import FileFormatError, MissingExtraError, parsing, warn
from napari_stnltv.io.common.logs import logged
from napari_stnltv.io.common.parts import absent
from napari_stnltv.io.common.series import ImageEntry, choose
from napari_stnltv.io.formats.gdal import bands
from napari_stnltv.io.formats.gdal.local import local_files, opened, refers_to_others
from napari_stnltv.scene import Scene

SUFFIXES = (
    *(".jp2", ".j2k", ".vrt", ".gpkg", ".ntf", ".nitf", ".pix", ".ers", ".sdat", ".mrf", ".cub"),
    *(".hgt", ".dt0", ".dt1", ".dt2", ".grb", ".grb2", ".grib", ".grib2", ".mbtiles"),
)
# Other kinds of file end in these too, so a batch looks inside.
SHARED_SUFFIXES = (".img", ".bil", ".bip", ".bsq", ".flt", ".asc", ".grd", ".rst", ".dem", ".map")
ERDAS_MARK = b"EHFA_HEADER_TAG"
_ERROR_CLASS = re.compile(r"^CPLE_\w+( in |:)")
# GDAL puts zeros in place of such a part of a product, as of a band of Sentinel-2.
_SKIPPED = re.compile(r"(?:Tile )?(.+) not found on filesystem")


def recognises(path: Path) -> bool:
    """Tell whether GDAL is installed, and takes a file for a raster."""
    try:
        with parsing(path, READER.name):
            if refers_to_others(path):
                return True
            with opened(path) as dataset:
                return bool(dataset.driver != "ENVI")
    except (FileFormatError, MissingExtraError):
        return False


def objection(path: Path) -> str:
    """What GDAL has against a file whose format it knows, such as that its samples are missing."""
    with suppress(MissingExtraError):
        try:
            with opened(path):
                pass
        except OSError as error:
            return "" if "not recognized" in str(error) else str(error)
    return ""


def has_only_features(path: Path) -> bool:
    """Tell whether this is a sound GeoPackage without a raster, as most are."""
    import sqlite3

    if path.suffix.lower() != ".gpkg":
        return False
    query = "SELECT 1 FROM gpkg_contents WHERE data_type NOT IN ('features', 'attributes')"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as file:
            return file.execute(query).fetchone() is None
    except sqlite3.Error:
        return False


def _parts(path: Path) -> tuple[list[str | None], list[ImageEntry]]:
    """GDAL's name for each image in a file, and ours."""
    local_files(path)
    with opened(path) as dataset:
        if dataset.driver == "ENVI":
            raise ValueError("only the ENVI header of another file describes it")
        listed = dataset.tags(ns="SUBDATASETS")
        count = sum(key.endswith("_NAME") for key in listed)
        parts = [listed[f"SUBDATASET_{n + 1}_NAME"] for n in range(count)] or [None]
    entries = []
    for number, part in enumerate(parts):
        # The driver's prefix and the file's path say nothing of the image.
        name = (part or "").partition(":")[2].replace(str(path), "").strip('":/')
        with opened(path, part) as dataset:
            channels = dataset.count - ("alpha" in [c.name for c in dataset.colorinterp[1:]])
            if (table := _palette(dataset)) is not None:
                channels = len(table)
            layout = ("CYX", (channels, *dataset.shape)) if channels > 1 else ("YX", dataset.shape)
        entries.append(ImageEntry(str(number), name, *layout))
    return parts, entries


def _palette(dataset: Any) -> np.ndarray | None:
    """(channels, entries), with one channel if it is grey; None if the numbers are the values."""
    if [colour.name for colour in dataset.colorinterp] != ["palette"]:
        return None
    colours = dataset.colormap(1)
    table = np.array([colours[index][:3] for index in range(len(colours))], np.uint8).T
    return table if np.ptp(table, axis=0).any() else table[:1]


def _through_palette(scene: Scene, table: np.ndarray) -> Scene:
    if scene.nodata is not None:
        table = table.astype(np.float32)
    look_up = partial(_look_up, table=table, nodata=scene.nodata)
    if isinstance(scene.data, np.ndarray):
        data = look_up(scene.data)
    else:
        chunks = ((len(table),), *scene.data.chunks)
        meta = np.empty((0, 0, 0), table.dtype)
        data = scene.data.map_blocks(look_up, new_axis=0, chunks=chunks, meta=meta)
    scene = replace(scene, nodata=None if scene.nodata is None else math.nan)
    if len(table) == 1:
        return replace(scene, data=data[0])
    extra = {**scene.extra, "rgb": True}
    return replace(scene, data=data, axes="CYX", channel_names=None, wavelengths=None, extra=extra)


def _look_up(indices: np.ndarray, table: np.ndarray, nodata: float | None) -> np.ndarray:
    colours = table.take(np.nan_to_num(indices).astype(np.intp), axis=1, mode="clip")
    if nodata is not None:
        colours[:, (indices == nodata) | np.isnan(indices)] = np.nan
    return colours


def _read(path: Path, request: Request) -> Scene:
    if has_only_features(path):
        raise FileFormatError(f"{path} holds only features or tables: name a file with a raster.")
    parts, entries = _parts(path)
    part = parts[choose(path, entries, request.variable)]
    with logged("rasterio") as messages, opened(path, part) as dataset:
        table = _palette(dataset)
        # A truncated file fails here, and not in the middle of a run. It may end at the top row.
        for row in (0, dataset.height - 1) if request.lazy else ():
            dataset.read(dataset.count, window=((row, row + 1), (dataset.width - 1, dataset.width)))
    for message in messages:
        said = _ERROR_CLASS.sub("", message)
        if gone := _SKIPPED.match(said):
            raise absent(path, [Path(gone[1])])
        warn(path, f"GDAL says: {said}")
    scene = bands.read(path, request, part)
    return scene if table is None else _through_palette(scene, table)


READER: Reader = Reader(
    "a raster of GDAL's", SUFFIXES, _read, ("variable",), lambda path: _parts(path)[1], local_files
)
