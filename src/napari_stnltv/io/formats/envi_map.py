"""Georeferencing in an ENVI header, with GDAL's conventions for rotation."""

import math
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_stnltv import units
from napari_stnltv.io.common.errors import warn
from napari_stnltv.io.common.instrument import number
from napari_stnltv.io.common.layout import spacing_by_axis, with_spacing, with_transform
from napari_stnltv.io.formats.envi_header import Header, braced
from napari_stnltv.scene import Scene

_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_GEOGRAPHIC = "Geographic Lat/Lon"


def read_map(scene: Scene, header: Header, data: Path) -> Scene:
    """Add the coordinate system and the affine map."""
    scene = replace(scene, crs=header.text("coordinate system string"))
    items = header.items("map info")
    if items is None:
        return _with_pixel_size(scene, header.items("pixel size") or ())
    pairs = (item.lower().partition("=") for item in items if "=" in item)
    options = {key.strip(): value.strip() for key, _, value in pairs}
    name, *rest = (item for item in items if "=" not in item)
    try:
        column, row, x, y, width, height = map(float, rest[:6])
        a, b, d, e = _linear_part(width, height, float(options.get("rotation", 0)))
    except ValueError:
        raise header.error("map info", "must give a projection, then six numbers.") from None
    # The tie point counts from 1, at the outer corner of the first pixel.
    # GDAL steps back from it along the map's axes, even if the image is rotated.
    transform = (a, b, x - width * (column - 1), d, e, y + height * (row - 1))

    projection = [name, *rest[6:]]
    default = {_GEOGRAPHIC.lower(): "degree", "arbitrary": None}.get(name.lower(), "m")
    unit = units.symbol(options.get("units")) or default
    crs = scene.crs or _wkt(projection, unit)
    if crs is None and name.lower() != "arbitrary":
        crs = _crs_by_gdal(data)
    if crs is None and name.lower() != "arbitrary":
        warn(
            header.path,
            f"it has no coordinate system string, so its projection ({', '.join(projection)}) "
            "is kept only in ENVI output.",
        )
    extra = {**scene.extra, "envi_projection": {"crs": crs, "items": projection}}
    return with_transform(replace(scene, crs=crs, extra=extra), transform, unit)


def _with_pixel_size(scene: Scene, items: tuple[str, ...]) -> Scene:
    """The field for an image that is on no map: X, Y and perhaps a unit."""
    unit = units.symbol(items[2].rpartition("=")[2]) if len(items) > 2 else "m"
    return with_spacing(scene, dict(zip("XY", map(number, items), strict=False)), unit)


def _crs_by_gdal(data: Path) -> str | None:
    """GDAL, if it is installed, knows ENVI's names of datums and projections."""
    with suppress(ImportError, OSError), warnings.catch_warnings(action="ignore"):
        import rasterio

        with rasterio.open(data, driver="ENVI") as dataset:
            if dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic):
                return dataset.crs.to_wkt()
    return None


def _linear_part(width: float, height: float, degrees: float) -> tuple[float, ...]:
    if abs(degrees) == 180:
        # GDAL marks an image with south at the top in this way.
        return width, 0.0, 0.0, height
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * width, sin * width, sin * height, -cos * height


def _wkt(projection: list[str], unit: str | None) -> str | None:
    """Spell out the two systems that headers commonly give by name alone."""
    match [item.lower() for item in projection]:
        case ["geographic lat/lon", "wgs-84" | "wgs84"]:
            return _WGS84
        case ["utm", zone, "north" | "south" as half, "wgs-84" | "wgs84"] if unit == "m":
            index, south = int(float(zone)), half == "south"
            return (
                f'PROJCS["WGS 84 / UTM zone {index}{half[0].upper()}",{_WGS84},'
                'PROJECTION["Transverse_Mercator"],PARAMETER["latitude_of_origin",0],'
                f'PARAMETER["central_meridian",{6 * index - 183}],'
                'PARAMETER["scale_factor",0.9996],PARAMETER["false_easting",500000],'
                f'PARAMETER["false_northing",{10_000_000 * south}],UNIT["metre",1],'
                f'AUTHORITY["EPSG","{32600 + 100 * south + index}"]]'
            )
    return None


def map_fields(scene: Scene) -> dict[str, str]:
    """Return the header fields that place a scene. A sheared map has no 'map info'."""
    fields = {}
    if scene.crs is not None:
        fields["coordinate system string"] = "{" + " ".join(scene.crs.split()) + "}"
    if scene.transform is None:
        if units.name(scene.unit) and {"X", "Y"} <= set(steps := spacing_by_axis(scene)):
            unit = f"units={units.envi_name(scene.unit)}"
            fields["pixel size"] = braced([steps["X"], steps["Y"], unit])
        return fields
    a, b, x, d, e, y = map(float, scene.transform)
    width, height, options = a, -e, []
    if b or d:
        width, height, degrees = math.hypot(a, b), math.hypot(d, e), math.degrees(math.atan2(b, a))
        rebuilt = _linear_part(width, height, degrees)
        if not np.allclose(rebuilt, (a, b, d, e), rtol=0, atol=1e-9 * width):
            return fields
        options.append(f"rotation={degrees}")
    if units.name(scene.unit):
        options.insert(0, f"units={units.envi_name(scene.unit)}")
    # An item with "=" would be taken for an option, such as the rotation.
    name, *details = (str(item).replace("=", " ") for item in _projection(scene))
    items = braced([name, 1, 1, x, y, width, height, *details, *options])
    return {"map info": items, **fields}


def _projection(scene: Scene) -> list[str]:
    original = scene.extra.get("envi_projection")
    if original and original["crs"] == scene.crs:
        return original["items"]
    crs = scene.crs or ""
    if utm := re.match(r'PROJCS\["WGS.(?:19)?84\W*_?UTM.zone.(\d+)([NS])"', crs, re.IGNORECASE):
        return ["UTM", utm[1], "North" if utm[2].upper() == "N" else "South", "WGS-84"]
    if re.match(r'GEOGCS\["(GCS_)?WGS.(19)?84"', crs):
        return [_GEOGRAPHIC, "WGS-84"]
    named = re.match(r'\w+\["([^"]+)"', crs)
    return [named[1] if named else "Arbitrary"]
