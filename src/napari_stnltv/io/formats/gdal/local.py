"""Open datasets with GDAL, from the files of this computer alone.

A dataset may name others, which GDAL opens with every driver that it has, wherever they are. So
the names are followed here first.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_stnltv.io.common.errors import FileFormatError, check_size, require
from napari_stnltv.io.formats.sidecars import sidecars

# Drivers for services, and for catalogues whose entries cannot be checked beforehand.
_NOT_LOCAL = frozenset(
    "DAAS EEDA EEDAI GDALG GeoRaster GTI HTTP JPIPKAK KMLSUPEROVERLAY MEM NGW OGCAPI PLMOSAIC "  # noqa: SIM905
    "PLSCENES PostGISRaster STACIT STACTA TileDB WCS WMS WMTS".split()
)
# For the names in any other header: no remote file is allowed, and curl gives up on a proxy of an
# unknown kind before it connects, unless the user's NO_PROXY exempts the host.
_OFFLINE = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "CPL_VSIL_CURL_ALLOWED_EXTENSIONS": ".none",
    "GDAL_HTTP_PROXY": "offline://none",
    "GDAL_HTTPS_PROXY": "offline://none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}
# Raw samples that are read in one piece are padded with zeros if the file is cut short.
_STRICT = {"GDAL_ONE_BIG_READ": "NO"}
# GDAL tells a file's format from this much of it.
_START_BYTES = 1024
_SERVICE = re.compile(rb"<(GDAL_WM|WCS_GDAL|WMS_|WMT_MS|TileMap|GDALTileIndex)", re.IGNORECASE)
_REFERRING = re.compile(rb"<(VRTDataset|MRF_META|PAMDataset)", re.IGNORECASE)
_SOURCES = ("sourcefilename", "sourcedataset", "source", "dempath", "overview_file")
_URL = re.compile(r"/vsi\w+[/?]|\b(https?|ftps?|s3|gs|az)://", re.IGNORECASE)
# Such as NETCDF:"a.nc":wind or GTIFF_DIR:2:a.tif. One letter before the colon is a drive.
_PART = re.compile(r'(\w{2,}):(?:\d+:)?"?((?:[A-Za-z]:)?[^":]+)')
_WITH_PARTS = re.compile(r"NETCDF|HDF\w+|GPKG|GTIFF_DIR|NITF_IM|SENTINEL2\w+|ZARR", re.IGNORECASE)


def library(purpose: str = "GeoTIFF") -> Any:
    """Import rasterio."""
    return require("rasterio", purpose, "geo")


@contextmanager
def quiet() -> Iterator[None]:
    """Silence rasterio's warning about an image that has no affine map."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", library().errors.NotGeoreferencedWarning)
        yield


@contextmanager
def opened(path: Path, part: str | None = None, **options: Any) -> Iterator[Any]:
    """Open a file, or the subdataset of it that GDAL calls `part`."""
    rasterio = library(f"Reading {path.name}")
    with rasterio.Env(**_OFFLINE, **_STRICT) as environment:
        # XYZ would take any table of three columns for an image.
        unwanted = _NOT_LOCAL if path.suffix.lower() == ".xyz" else _NOT_LOCAL | {"XYZ"}
        drivers = [name for name in environment.drivers() if name not in unwanted]
        with quiet():
            dataset = rasterio.io.DatasetReader(part or path, driver=drivers, **options)
        with dataset:
            try:
                yield dataset
            except rasterio.errors.RasterioIOError as error:
                # Of a failed read, rasterio only says to see the previous exception.
                raise OSError(str(error.__cause__ or error)) from error


def refers_to_others(path: Path) -> bool:
    """Tell whether a file only says where an image is: in other files, or at a service."""
    start = _start(path)
    return bool(_REFERRING.search(start) or _SERVICE.search(start)) and b"<PAMDataset" not in start


def local_files(path: Path) -> list[Path]:
    """List the files of a dataset, once all are seen to be on this computer."""
    found: dict[Path, Path] = {}
    _follow(path, path, found)
    return list(found.values())


def _follow(path: Path, top: Path, found: dict[Path, Path]) -> None:
    if path.resolve() in found:
        return
    found[path.resolve()] = path
    sides = sidecars(path)
    for file in (path, *sides):
        if _SERVICE.search(_start(file)):
            raise _not_local(top, f"a service or a catalogue, in {file.name}")
        for name, relative, raw in _sources(file, top):
            source = _located(name, file.parent if relative else Path.cwd(), top)
            if raw is not None:
                check_size(source, raw)
                found.setdefault(source.resolve(), source)
            else:
                _follow(source, top, found)
    with opened(path) as dataset:
        listed = dataset.files
        header = dataset.tags(ns="ENVI") if dataset.driver == "ENVI" and path != top else {}
        if header and header.get("file_compression", "0") == "0":
            # GDAL pads a short file of ENVI's with zeros.
            size = dataset.count * dataset.height * dataset.width * _bytes(dataset.dtypes[0])
            check_size(path, int(header.get("header_offset", 0)) + size)
    for name in (*listed, *map(str, sides)):
        if Path(name).exists():
            found.setdefault(Path(name).resolve(), Path(name))
        elif _URL.search(name):
            raise _not_local(top, name)


def _sources(file: Path, top: Path) -> Iterator[tuple[str, bool, int | None]]:
    """Each name in GDAL's XML, whether it starts at this file, and its size if it is raw."""
    kind = _REFERRING.search(_start(file))
    if kind is None:
        return
    text = file.read_bytes().decode(errors="replace")
    try:
        root = ElementTree.fromstring(text.lstrip("\ufeff \r\n"))
    except ElementTree.ParseError:
        if kind[1] == b"PAMDataset" and "overview_file" not in text.lower():
            return  # GDAL passes over a damaged side file.
        raise
    for parent in root.iter():
        raw = "VRTRawRasterBand" in parent.attrib.values()
        for element in parent:
            attributes = {key.lower(): value for key, value in element.attrib.items()}
            tag = attributes.get("key", element.tag.rpartition("}")[2]).lower()
            value = (element.text or "").strip()
            if value and tag in _SOURCES and not (tag == "source" and "key" in attributes):
                if tag == "overview_file" and not _URL.search(value):
                    continue  # The image is whole without its overviews.
                usual = "1" if raw or tag == "source" else "0"
                relative = attributes.get("relativetovrt", usual) != "0"
                yield value, relative, _raw_size(root, parent) if raw else None
            elif tag.endswith(("file", "_dataset", "sourcesrs", "targetsrs")) and _URL.match(value):
                raise _not_local(top, value)


def _bytes(kind: str) -> int:
    """The size of a sample, from a name such as UInt16 or Byte."""
    return int(re.sub(r"\D", "", kind) or 8) // 8


def _raw_size(root: ElementTree.Element, band: ElementTree.Element) -> int:
    """Where the last sample of a VRT's raw band ends. GDAL pads a shorter file with zeros."""
    width, height = (int(root.get(f"raster{axis}Size", 1)) for axis in "XY")
    sample = _bytes(band.get("dataType", "Byte"))
    pixel = int(band.findtext("PixelOffset") or sample)
    line = int(band.findtext("LineOffset") or pixel * width)
    start = int(band.findtext("ImageOffset") or 0)
    return start + max(line, 0) * (height - 1) + max(pixel, 0) * (width - 1) + sample


def _located(name: str, folder: Path, top: Path) -> Path:
    part = _PART.match(name)
    if _URL.search(name) or name.startswith("<") or (part and not _WITH_PARTS.fullmatch(part[1])):
        raise _not_local(top, name)
    source = folder / (part[2] if part else name)
    if not source.exists():
        raise FileFormatError(
            f"{top} takes its samples from {source}, which is missing: put it there, or correct "
            "the name."
        )
    return source


def _start(path: Path) -> bytes:
    """The start of a file of text. An image may hold XML too, as a note."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_START_BYTES).partition(b"\0")[0]


def _not_local(path: Path, name: str) -> FileFormatError:
    return FileFormatError(
        f"{path} points at {name}, and only local files are read, never the network. Save the "
        "image as a file first, for example with gdal_translate."
    )
