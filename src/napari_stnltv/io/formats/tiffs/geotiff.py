"""GeoTIFF, through rasterio."""

import errno
import itertools
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common import envelope, pyramid
from napari_stnltv.io.common.blocks import Box, Source, box_at, load
from napari_stnltv.io.common.contract import COMMON_DTYPES, Request, Writer
from napari_stnltv.io.common.encode import Encoder, Piece
from napari_stnltv.io.common.errors import parsing, require
from napari_stnltv.io.common.layout import (
    alpha_of,
    channel_count,
    per_channel,
    sizes,
    split_alpha,
    with_transform,
)
from napari_stnltv.io.formats.sidecars import map_unit, stale_sidecars
from napari_stnltv.io.formats.tiffs.pages import check_chain, check_pages
from napari_stnltv.scene import Scene

# ModelPixelScale, ModelTiepoint, ModelTransformation, GeoKeyDirectory and RPCCoefficient.
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)
_KEY_DIRECTORY, _GEOGRAPHIC_KEY, _PROJECTED_KEY = 34735, 2048, 3072
_TILE = 256
# GDAL takes this for opaque in a float band.
_FLOAT_OPAQUE = 255.0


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


def _rasterio() -> Any:
    return require("rasterio", "GeoTIFF", "geo")


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence rasterio's warning about an image that has no affine map."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _rasterio().errors.NotGeoreferencedWarning)
        yield


class _Bands(Source):
    def __init__(self, path: Path, dataset: Any, options: dict[str, int]):
        shape = (dataset.count, dataset.height, dataset.width)
        super().__init__(path, shape, dataset.dtypes[0], (1, *dataset.block_shapes[0]))
        self.options = options

    def read(self, box: Box) -> np.ndarray:
        bands, rows, columns = box
        # Closing the file each time empties GDAL's cache, which would grow to 5% of the memory.
        with parsing(self.path, "GeoTIFF"), _rasterio().open(self.path, **self.options) as dataset:
            return dataset.read(
                list(range(bands.start + 1, bands.stop + 1)),
                window=((rows.start, rows.stop), (columns.start, columns.stop)),
            )


def read(path: Path, request: Request) -> Scene:
    """Open a GeoTIFF as CYX, or as YX if it has one band."""
    options = {}
    if request.level:
        with _quiet(), _rasterio().open(path) as dataset:
            if request.level <= len(dataset.overviews(1)):
                options["overview_level"] = request.level - 1
    with _quiet(), _rasterio().open(path, **options) as dataset:
        data = load(_Bands(path, dataset, options), "CYX", request.lazy)
        if dataset.nodata is not None and len({str(each) for each in dataset.nodatavals}) > 1:
            # A sidecar may give each band a nodata value of its own, and a scene has one.
            own = [dataset.nodata if each is None else each for each in dataset.nodatavals]
            marks = np.array(own).astype(data.dtype)[:, None, None]
            data = np.where(data == marks, marks[0], data)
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
            scene = with_transform(scene, tuple(dataset.transform)[:6], map_unit(crs))
    return envelope.apply(scene, record, path, ("crs", "transform", "nodata"))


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
    with environment, _quiet(), rasterio.open(paths[0], "w", **profile) as dataset:
        if has_alpha:
            dataset.colorinterp = [*dataset.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
        _write_metadata(dataset, scene)
        pieces = encoder.pieces_with_alpha("CYX", _FLOAT_OPAQUE)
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
    stale=stale_sidecars,
)
