"""Where the samples of a variable lie: their spacing and position, or their place on a map.

GDAL knows CF's projections, so a map is GDAL's. But it takes some uneven coordinates for even and
some kilometres for metres, so its map is kept only if the coordinates bear it out.
"""

import itertools
import math
import re
import warnings
from dataclasses import replace
from typing import Any

from napari_stnltv import units
from napari_stnltv.io.common.errors import MissingExtraError, require, warn
from napari_stnltv.io.common.layout import with_position, with_spacing, with_transform
from napari_stnltv.io.formats.hdf.attributes import Attributes, numbers, word
from napari_stnltv.io.formats.hdf.axes import Axis, stated_letter
from napari_stnltv.io.formats.hdf.contents import Contents, Variable
from napari_stnltv.io.formats.sidecars import map_unit
from napari_stnltv.scene import Scene

Grid = tuple[float, float]

_SURVEY_FOOT = 1200 / 3937
# Files say "ft" for the survey foot too, which is longer by two millionths.
_SAME_UNIT = 1e-5
_RADIANS = {"rad": 1, "radian": 1, "radians": 1, "microradian": 1e-6}
# In pixels: how far GDAL's edges may lie from those of the coordinates, which may be rounded.
_AGREEMENT = 0.05


class _UnplacedError(Exception):
    """Why an image that is on a map cannot be put there."""


def placed(scene: Scene, along: dict[str, Axis], contents: Contents, variable: Variable) -> Scene:
    """Add what the coordinates and attributes say, and no more."""
    spatial = {a: along[a] for a in "ZYX" if a in along and along[a].letter not in ("T", "C")}
    grids = {a: grid for a, axis in spatial.items() if (grid := axis.grid())}
    uneven = [
        axis.name
        for a, axis in spatial.items()
        if a not in grids and axis.size > 1 and axis.scale and (axis.unit or axis.in_degrees)
    ]
    mapping = _mapping(contents, variable)
    on_map = mapping is not None or any(
        (axis.letter and axis.in_degrees) or "projection_" in word(axis.attributes, "standard_name")
        for axis in (along["Y"], along["X"])
    )
    notes = [f"its {name!r} is not evenly spaced, so it has no spacing." for name in uneven]
    if on_map:
        try:
            scene = _on_map(scene, along, grids, variable, mapping or {})
        except _UnplacedError as error:
            notes.append(f"its place on the map is left out: {error}")
    elif any(_is_swath(each) for each in contents.coordinates(variable)):
        notes.append("its place on the map is left out: each pixel has coordinates of its own.")
    if notes:
        warn(contents.path, " Also, ".join(notes))
    if scene.transform is not None:
        return scene
    if "element_size_um" in variable.attributes:
        listed = numbers(variable.attributes, "element_size_um")[::-1].tolist()
        return with_spacing(scene, dict(zip("XYZ", listed, strict=False)), "µm")
    return _spaced(scene, spatial, grids, positioned=not on_map)


def _is_swath(coordinate: Variable) -> bool:
    return coordinate.source.ndim > 1 and stated_letter(coordinate.attributes) in ("X", "Y")


def _mapping(contents: Contents, variable: Variable) -> Attributes | None:
    names = contents.named(variable, "grid_mapping")
    return contents.attributes.get(names[0]) if names else None


def _unit(axis: Axis) -> str | None:
    return "degree" if axis.in_degrees else units.symbol(axis.unit)


def _spaced(
    scene: Scene, spatial: dict[str, Axis], grids: dict[str, Grid], positioned: bool
) -> Scene:
    unit = next(filter(None, (_unit(spatial[a]) for a in "XYZ" if a in grids)), None)
    if unit is None:
        return scene
    steps, places = {}, {}
    for a, axis in spatial.items():
        own = _unit(axis)
        comparable = own == unit or (units.name(own) and units.name(unit))
        if comparable and (values := axis.values()) is not None:
            places[a] = units.convert(float(values[0]), own, unit)
            steps[a] = units.convert(abs(grids[a][1]), own, unit) if a in grids else None
            # A position is where coordinates rise from, so it would mirror those that fall.
            positioned &= bool(values[-1] >= values[0])
    scene = with_spacing(scene, steps, unit)
    return with_position(scene, places, unit) if positioned else scene


def _on_map(
    scene: Scene,
    along: dict[str, Axis],
    grids: dict[str, Grid],
    variable: Variable,
    mapping: Attributes,
) -> Scene:
    x, y = along["X"], along["Y"]
    if x.letter not in ("X", None) or y.letter not in ("Y", None):
        raise _UnplacedError("X and Y are not those of the map.")
    listed = x.scale is not None or y.scale is not None
    if listed and not {"X", "Y"} <= set(grids):
        raise _UnplacedError("its coordinates are no even grid.")
    crs, transform, shape = _by_gdal(variable)
    unit = map_unit(crs) or _unit(x)
    if listed:
        a, b, c, d, e, f = transform
        theirs = [] if b or d else [(c, a, shape[1]), (f, e, shape[0])]
        factors = [_factor(axis, crs, unit, mapping) for axis in (x, y)]
        left, width = _matched(x, grids["X"], factors[0], theirs)
        top, height = _matched(y, grids["Y"], factors[1], theirs[::-1])
        transform = (width, 0.0, left, 0.0, height, top)
        shifted = any(numbers(mapping, f"false_{way}").any() for way in ("easting", "northing"))
        if shifted and factors[0] != 1:
            warn(
                variable.source.path,
                f"it is placed as in GDAL, which may not take its false origin to be in {x.unit}.",
            )
    elif not (scene.axes or "").endswith("YX"):
        raise _UnplacedError("it has no coordinates, and its last axes are not Y and X.")
    return with_transform(replace(scene, crs=crs.to_wkt() if crs else None), transform, unit)


def _by_gdal(variable: Variable) -> tuple[Any, tuple[float, ...], tuple[int, int]]:
    try:
        rasterio = require("rasterio", "reading it", "geo")
        # GDAL is to neither read nor leave a side file.
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_PAM_ENABLED="NO"),
            rasterio.open(f'NETCDF:"{variable.source.path}":{_gdal_name(variable)}') as dataset,
        ):
            if not dataset.transform.is_identity:
                return dataset.crs, tuple(dataset.transform)[:6], dataset.shape
    except MissingExtraError as error:
        raise _UnplacedError(str(error)) from None
    except (OSError, ValueError) as error:
        raise _UnplacedError(f"GDAL cannot open it as NetCDF ({error}).") from None
    raise _UnplacedError("GDAL finds none. Its coordinates may lack CF's standard_name.")


def _gdal_name(variable: Variable) -> str:
    return f"/{variable.name}" if variable.group else variable.name


def _factor(axis: Axis, crs: Any, unit: str | None, mapping: Attributes) -> float:
    """What turns its coordinates into the map's unit."""
    own = _unit(axis)
    if own in (None, unit):
        return 1
    if not crs and units.name(own) and units.name(unit):
        return units.convert(1, own, unit)
    if crs and crs.is_projected:
        spelled, metres = str(own).lower(), crs.linear_units_factor[1]
        heights = numbers(mapping, "perspective_point_height")
        if length := _metres(str(own)):
            return 1 if math.isclose(length, metres, rel_tol=_SAME_UNIT) else length / metres
        if spelled in _RADIANS and heights.size:
            # A geostationary satellite's coordinates are its angles of view.
            return _RADIANS[spelled] * float(heights[0]) / metres
    raise _UnplacedError(f"its coordinates are in {axis.unit}, and its map is in {unit}.")


def _metres(unit: str) -> float | None:
    """The size of a unit of length. It may be a multiple, as pyproj writes "0.3048 metre"."""
    if re.fullmatch(r"us.survey.f(oo|ee)t", unit, re.IGNORECASE):
        return _SURVEY_FOOT
    multiple = re.fullmatch(r"(\d+\.?\d*) +(\S+)", unit)
    count, base = (float(multiple[1]), multiple[2]) if multiple else (1, unit)
    return units.convert(count, base, "m") if units.name(base) else None


def _matched(axis: Axis, grid: Grid, factor: float, theirs: list[tuple[float, float, int]]) -> Grid:
    """GDAL's first edge and step along this axis, in the order in which the samples are stored.

    GDAL shows north at the top, and takes the last dimension for the columns.
    """
    step = grid[1] * factor
    start = grid[0] * factor - step / 2
    for (edge, size, count), turned in itertools.product(theirs, (False, True)):
        if turned:
            edge, size = edge + size * count, -size
        apart = (edge - start + 180) % 360 - 180 if axis.is_longitude else edge - start
        worst = max(abs(apart), abs(apart + (size - step) * count))
        if count == axis.size and worst <= _AGREEMENT * abs(step):
            return edge, size
    unit = f" in {axis.unit}" if axis.unit else ""
    raise _UnplacedError(f"GDAL does not put it where its {axis.name!r}{unit} says.")
