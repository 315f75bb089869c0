"""GeoTIFF, through rasterio."""

import errno
import itertools
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope, pyramid
from napari_stnltv.io.common.blocks import box_at
from napari_stnltv.io.common.contract import COMMON_DTYPES, Request, Writer
from napari_stnltv.io.common.encode import Encoder, Piece
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    per_channel,
    sizes,
)
from napari_stnltv.io.common.text import one_line
from napari_stnltv.io.formats.gdal import bands
from napari_stnltv.io.formats.gdal.local import library, local_files, quiet
from napari_stnltv.io.formats.sidecars import stale_sidecars
from napari_stnltv.io.formats.tiffs.pages import check_chain, check_pages
from napari_stnltv.scene import Scene

# ModelPixelScale, ModelTiepoint, ModelTransformation, GeoKeyDirectory and RPCCoefficient.
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)
_KEY_DIRECTORY, _GEOGRAPHIC_KEY, _PROJECTED_KEY = 34735, 2048, 3072
_TILE = 256
# Arguments of `update_tags`, our own record, names that GDAL would cut short, and the tags in
# which other programs state a TIFF's layout and calibration. The record keeps them all.
_RESERVED = re.compile(
    rf"bidx|ns|{envelope.KEY}|.*[=:].*|TIFFTAG_(IMAGEDESCRIPTION|SOFTWARE)", re.IGNORECASE
)


def is_geotiff(tif: Any) -> bool:
    """Tell whether an open tifffile.TiffFile is placed on the Earth."""
    tags = tif.pages.first.tags
    if tif.is_ome or tif.is_imagej:
        # Some microscopes use the same tags for stage positions, but GDAL also copies descriptions.
        keys = tags.valueof(_KEY_DIRECTORY, ())[4::4]
        return bool({_GEOGRAPHIC_KEY, _PROJECTED_KEY} & set(keys)) and len(tif.series[0]) == 1
    return any(tag in tags for tag in _GEO_TAGS)


def is_georeferenced(scene: Scene) -> bool:
    """Tell whether a scene is placed on the Earth."""
    placed = scene.crs is not None or scene.transform is not None
    return placed or "gcps" in scene.extra or "rpcs" in scene.extra


def read(path: Path, request: Request) -> Scene:
    """Open a GeoTIFF as CYX, or as YX if it has one band."""
    local_files(path)  # GDAL opens the side files too, whatever they point at.
    return bands.read(path, request)


def _placement(scene: Scene) -> dict[str, Any]:
    rasterio = library()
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
    rasterio = library()
    size, channels = sizes(scene), channel_count(scene)
    has_alpha = alpha_of(scene) is not None
    rgb = channels == 3 and (has_alpha or scene.extra.get("rgb", False))
    tile = {axis: min(_TILE, -(-size[axis] // 16) * 16) for axis in "YX"}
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
    shape = (profile["count"], size["Y"], size["X"])
    large = pyramid.is_large("CYX", shape, encoder.dtype.itemsize)
    if large:
        profile |= {
            "compress": "deflate",
            "zlevel": 1,
            "predictor": 2 + (encoder.dtype.kind == "f"),
        }
    # A side file of GDAL's would keep the temporary name, and its cache would hold the image.
    environment = rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=16 * 2**20)
    with environment, quiet(), rasterio.open(paths[0], "w", **profile) as dataset:
        if has_alpha:
            dataset.colorinterp = [*dataset.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
        _write_metadata(dataset, scene)
        pieces = encoder.pieces_with_alpha("CYX", bands.FLOAT_OPAQUE)
        if large:
            pieces = _in_whole_tiles(paths[0], pieces, shape, encoder.dtype)
        with closing(pieces):  # type: ignore[type-var]
            for (band, row, column), block in pieces:
                count, height, width = block.shape
                window = ((row, row + height), (column, column + width))
                dataset.write(block, list(range(band + 1, band + count + 1)), window=window)
        if levels := len(pyramid.level_shapes("CYX", shape, encoder.dtype.itemsize)) - 1:
            factors = [2**level for level in range(1, levels + 1)]
            dataset.build_overviews(factors, rasterio.enums.Resampling.average)
    _verify(paths[0])


def _in_whole_tiles(
    path: Path, pieces: Iterator[Piece], shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[Piece]:
    """A compressed tile that is written twice stays in the file twice."""
    block = (1, _TILE, 2 * _TILE)
    with pyramid.spooled(path, pieces, shape, dtype) as samples:
        for corner in itertools.product(*map(range, (0, 0, 0), shape, block)):
            yield corner, samples[box_at(corner, block)]


def _write_metadata(dataset: Any, scene: Scene) -> None:
    tags = {one_line(k): one_line(v) for k, v in scene.extra.get("geotiff_tags", {}).items()}
    tags = {key: value for key, value in tags.items() if not _RESERVED.fullmatch(key)}
    dataset.update_tags(**tags, **{envelope.KEY: envelope.dumps(scene)})
    widths = per_channel(scene, "fwhm")
    for channel in range(channel_count(scene)):
        if scene.channel_names is not None:
            dataset.set_band_description(channel + 1, one_line(scene.channel_names[channel]))
        band = {
            "wavelength": None if scene.wavelengths is None else scene.wavelengths[channel],
            "wavelength_units": one_line(units.envi_name(scene.wavelength_unit) or "") or None,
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
    stale=stale_sidecars,
)
