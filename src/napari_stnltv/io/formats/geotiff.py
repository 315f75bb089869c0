"""GeoTIFF, through rasterio."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope
from napari_stnltv.io.common.blocks import Box, Source, load
from napari_stnltv.io.common.contract import COMMON_DTYPES, Request, Writer
from napari_stnltv.io.common.encode import Encoder
from napari_stnltv.io.common.errors import parsing, require
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    per_channel,
    sizes,
    split_alpha,
    with_transform,
)
from napari_stnltv.io.formats.tiff_pages import check_chain, check_pages
from napari_stnltv.scene import Scene

# ModelPixelScale, ModelTiepoint, ModelTransformation, GeoKeyDirectory and RPCCoefficient.
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)
# GDAL takes this for opaque in a float band.
_FLOAT_OPAQUE = 255.0


def is_geotiff(tif: Any) -> bool:
    """Tell whether an open tifffile.TiffFile is placed on the Earth."""
    # Some microscopes use the same tags for stage positions.
    return not (tif.is_ome or tif.is_imagej) and any(t in tif.pages.first.tags for t in _GEO_TAGS)


def is_georeferenced(scene: Scene) -> bool:
    """Tell whether a scene is placed on the Earth."""
    placed = scene.crs is not None or scene.transform is not None
    return placed or "gcps" in scene.extra or "rpcs" in scene.extra


def _rasterio() -> Any:
    return require("rasterio", "GeoTIFF", "geo")


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence rasterio's warning about an image that has no affine map."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _rasterio().errors.NotGeoreferencedWarning)
        yield


class _Bands(Source):
    def __init__(self, path: Path, dataset: Any):
        shape = (dataset.count, dataset.height, dataset.width)
        super().__init__(shape, dataset.dtypes[0], (1, *dataset.block_shapes[0]))
        self.path = path

    def read(self, box: Box) -> np.ndarray:
        bands, rows, columns = box
        # Closing the file each time empties GDAL's cache, which would grow to 5% of the memory.
        with parsing(self.path, "GeoTIFF"), _rasterio().open(self.path) as dataset:
            return dataset.read(
                list(range(bands.start + 1, bands.stop + 1)),
                window=((rows.start, rows.stop), (columns.start, columns.stop)),
            )


def read(path: Path, request: Request) -> Scene:
    """Open a GeoTIFF as CYX, or as YX if it has one band."""
    with _quiet(), _rasterio().open(path) as dataset:
        data = load(_Bands(path, dataset), "CYX", request.lazy)
        bands = list(range(dataset.count))
        tags = dataset.tags()
        record = tags.pop(envelope.KEY, None)
        extra: dict[str, Any] = {}
        colours = [colour.name for colour in dataset.colorinterp]
        if "alpha" in colours[1:]:
            index = bands.pop(colours.index("alpha", 1))
            data, extra = split_alpha(data, 0, index, _FLOAT_OPAQUE)
        extra |= {"geotiff_tags": tags, "rgb": colours[:3] == ["red", "green", "blue"]}

        points, points_crs = dataset.gcps
        if points:
            extra["gcps"] = [[p.row, p.col, p.x, p.y, p.z] for p in points]
        if dataset.rpcs:
            extra["rpcs"] = dataset.rpcs.to_gdal()
        crs = dataset.crs or points_crs
        scene = Scene(
            *((data, "CYX") if len(bands) > 1 else (data[0], "YX")),
            nodata=dataset.nodata,
            crs=crs.to_wkt() if crs else None,
            extra=extra,
        )
        scene = _describe_bands(scene, dataset, bands)
        if not dataset.transform.is_identity:
            unit = crs and ("degree" if crs.is_geographic else units.symbol(crs.linear_units))
            scene = with_transform(scene, tuple(dataset.transform)[:6], unit or None)
    return envelope.apply(scene, record, path, ("crs", "transform", "nodata", "channel_names"))


def _describe_bands(scene: Scene, dataset: Any, bands: list[int]) -> Scene:
    tags = [{k.lower(): v for k, v in dataset.tags(band + 1).items()} for band in bands]
    wavelengths = _numbers(tags, "wavelength")
    unit = units.symbol(tags[0].get("wavelength_units"))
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


def _placement(scene: Scene) -> dict[str, Any]:
    rasterio = _rasterio()
    placement: dict[str, Any] = {}
    if scene.crs is not None:
        with rasterio.Env():
            placement["crs"] = rasterio.crs.CRS.from_user_input(scene.crs)
    if scene.transform is not None:
        placement["transform"] = rasterio.Affine(*scene.transform)
    elif "gcps" in scene.extra:
        placement["gcps"] = [rasterio.control.GroundControlPoint(*p) for p in scene.extra["gcps"]]
    if "rpcs" in scene.extra:
        placement["rpcs"] = scene.extra["rpcs"]
    return placement


def _check(scene: Scene, dtype: np.dtype) -> None:
    _placement(scene)


def _write(paths: tuple[Path, ...], scene: Scene, encoder: Encoder) -> None:
    rasterio = _rasterio()
    size, channels = sizes(scene), channel_count(scene)
    has_alpha = alpha_of(scene) is not None
    rgb = channels == 3 and (has_alpha or scene.extra.get("rgb", False))
    tile = {axis: min(256, -(-size[axis] // 16) * 16) for axis in "YX"}
    profile = {
        "driver": "GTiff",
        "height": size["Y"],
        "width": size["X"],
        "count": channels + has_alpha,
        "dtype": encoder.dtype.name,
        "nodata": scene.nodata,
        "photometric": "RGB" if rgb else "MINISBLACK",
        "interleave": "band",
        "tiled": True,
        "blockysize": tile["Y"],
        "blockxsize": tile["X"],
        "bigtiff": "IF_SAFER",
        **_placement(scene),
    }
    # A side file of GDAL's would keep the temporary name, and its cache would hold the image.
    environment = rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=16 * 2**20)
    with environment, _quiet(), rasterio.open(paths[0], "w", **profile) as dataset:
        if has_alpha:
            dataset.colorinterp = [*dataset.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
        _write_metadata(dataset, scene)
        for (band, row, column), block in encoder.pieces_with_alpha("CYX", _FLOAT_OPAQUE):
            count, height, width = block.shape
            window = ((row, row + height), (column, column + width))
            dataset.write(block, list(range(band + 1, band + count + 1)), window=window)
    _verify(paths[0])


def _write_metadata(dataset: Any, scene: Scene) -> None:
    tags = {**scene.extra.get("geotiff_tags", {}), envelope.KEY: envelope.dumps(scene)}
    # These two would be taken for arguments of `update_tags`.
    dataset.update_tags(**{key: value for key, value in tags.items() if key not in ("bidx", "ns")})
    widths = per_channel(scene, "fwhm")
    for channel in range(channel_count(scene)):
        if scene.channel_names is not None:
            dataset.set_band_description(channel + 1, scene.channel_names[channel])
        band = {
            "wavelength": None if scene.wavelengths is None else scene.wavelengths[channel],
            "wavelength_units": units.envi_name(scene.wavelength_unit),
            "fwhm": widths[channel] if widths else None,
            "bbl": int(channel not in scene.bad_channels) if scene.bad_channels else None,
        }
        dataset.update_tags(channel + 1, **{k: v for k, v in band.items() if v is not None})
    for key, neutral in (("scales", 1), ("offsets", 0)):
        if values := per_channel(scene, key):
            setattr(dataset, key, values + [neutral] * (dataset.count - len(values)))


def _verify(path: Path) -> None:
    """Catch the write errors that GDAL meets while closing, which rasterio does not raise."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as tif:
            check_chain(tif, path)
            check_pages(tif.series[0], path)
            if not all(tif.pages.first.databytecounts):
                raise ValueError("some tiles were not written")
    except Exception as error:
        raise OSError(
            errno.EIO, "The GeoTIFF was not written in full: is the disk full?"
        ) from error


WRITER = Writer(
    "GeoTIFF",
    (".tif", ".tiff"),
    _write,
    dtypes=COMMON_DTYPES,
    axes="CYX",
    check=_check,
    holds_alpha=lambda scene: True,
)
