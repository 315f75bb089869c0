"""The bands of a GDAL dataset, as a scene."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.blocks import Box, Source, load
from napari_stnltv.io.common.contract import Request
from napari_stnltv.io.common.errors import parsing
from napari_stnltv.io.common.layout import split_alpha, with_transform
from napari_stnltv.io.formats.gdal.local import opened
from napari_stnltv.io.formats.sidecars import map_unit
from napari_stnltv.scene import Scene

# GDAL takes this for opaque in a float band.
FLOAT_OPAQUE = 255.0


class _Bands(Source):
    """A scene has one type and one nodata value, and each band may have its own, or a mask."""

    def __init__(self, path: Path, dataset: Any, options: dict[str, Any]):
        self.options, self.kind = options, dataset.driver
        self.alike = len(set(dataset.dtypes)) == 1
        self.own, self.nodata = dataset.nodatavals, dataset.nodata
        flags = [{flag.name for flag in band} for band in dataset.mask_flag_enums]
        # These flags, or none, mean a mask that is stored as such. Alpha is kept apart.
        self.masked = [
            band <= {"per_dataset"} or band == {"per_dataset", "nodata"} for band in flags
        ]
        dtype = np.result_type(*dataset.dtypes)
        stated = {str(each) for each in self.own}
        self.mixed = len(stated) > 1 or any(self.masked)
        # One band's nodata value may be a measurement in another.
        if self.mixed and (self.nodata is None or not self.alike):
            dtype, self.nodata = np.promote_types(dtype, np.float32), math.nan
        shape = (dataset.count, dataset.height, dataset.width)
        super().__init__(path, shape, dtype, (1, *dataset.block_shapes[0]))

    def read(self, box: Box) -> np.ndarray:
        bands = range(box[0].start, box[0].stop)
        window = tuple((span.start, span.stop) for span in box[1:])
        # Closing the file each time empties GDAL's cache, which would grow to 5% of the memory.
        with parsing(self.path, self.kind), opened(self.path, **self.options) as dataset:
            if self.alike:
                stored = dataset.read([band + 1 for band in bands], window=window)
            else:
                stored = [dataset.read(band + 1, window=window) for band in bands]
            block = np.asarray(stored, self.dtype)
            for band, plane in zip(bands, block, strict=True):
                if self.masked[band] or (self.mixed and self.own[band] is not None):
                    plane[dataset.read_masks(band + 1, window=window) == 0] = self.nodata
        return block


def read(path: Path, request: Request, part: str | None = None) -> Scene:
    """Open a dataset, or its subdataset `part`, as CYX, or as YX if it has one band."""
    options: dict[str, Any] = {"part": part}
    if request.level:
        with opened(path, part) as dataset:
            if request.level <= len(dataset.overviews(1)):
                options["overview_level"] = request.level - 1
    with opened(path, **options) as dataset:
        source = _Bands(path, dataset, options)
        data = load(source, "CYX", request.lazy)
        bands = list(range(dataset.count))
        tags = dataset.tags()
        record = tags.pop(envelope.KEY, None)
        extra: dict[str, Any] = {}
        colours = [colour.name for colour in dataset.colorinterp]
        if "alpha" in colours[1:]:
            index = bands.pop(colours.index("alpha", 1))
            data, extra = split_alpha(data, 0, index, FLOAT_OPAQUE)
        extra |= {"geotiff_tags": tags, "rgb": colours[:3] == ["red", "green", "blue"]}

        points, points_crs = dataset.gcps
        if points:
            extra["gcps"] = [[p.row, p.col, p.x, p.y, p.z] for p in points]
        if dataset.rpcs:
            extra["rpcs"] = dataset.rpcs.to_gdal()
        crs = dataset.crs or points_crs
        scene = Scene(
            *((data, "CYX") if len(bands) > 1 else (data[0], "YX")),
            nodata=source.nodata,
            crs=crs.to_wkt() if crs else None,
            extra=extra,
        )
        scene = _describe_bands(scene, dataset, bands)
        if not dataset.transform.is_identity:
            scene = with_transform(scene, tuple(dataset.transform)[:6], map_unit(crs))
    return envelope.apply(scene, record, path, ("crs", "transform", "nodata"))


def _describe_bands(scene: Scene, dataset: Any, bands: list[int]) -> Scene:
    tags = [{k.lower(): v for k, v in dataset.tags(band + 1).items()} for band in bands]
    wavelengths = _numbers(tags, "wavelength")
    unit = units.symbol(tags[0].get("wavelength_units") or tags[0].get("wavelength_unit"))
    if wavelengths is None:
        imagery = [dataset.tags(band + 1, ns="IMAGERY") for band in bands]
        wavelengths, unit = _numbers(imagery, "CENTRAL_WAVELENGTH_UM"), "µm"
    extra = dict(scene.extra)
    if widths := _numbers(tags, "fwhm"):
        extra["fwhm"] = list(widths)
    for key, neutral in (("scales", 1), ("offsets", 0)):
        values = [getattr(dataset, key)[band] for band in bands]
        if any(value != neutral for value in values):
            extra[key] = values
    names = tuple(dataset.descriptions[band] or "" for band in bands)
    return replace(
        scene,
        channel_names=names if any(names) else None,
        wavelengths=wavelengths,
        wavelength_unit=unit if wavelengths else None,
        bad_channels=tuple(i for i, good in enumerate(_numbers(tags, "bbl") or ()) if not good),
        extra=extra,
    )


def _numbers(tags: list[dict[str, str]], key: str) -> tuple[float, ...] | None:
    try:
        return tuple(float(band[key]) for band in tags)
    except (KeyError, ValueError):
        return None
