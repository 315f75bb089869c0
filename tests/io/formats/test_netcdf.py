"""The CF conventions, against netCDF4 for values and GDAL for placements."""

import sys
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.crs import CRS

from napari_stnltv import io

with warnings.catch_warnings(action="ignore"):  # It may be built against an older NumPy.
    netCDF4 = pytest.importorskip("netCDF4")

pytestmark = pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")

i1, i2, f4 = np.int8, np.int16, np.float32
COLUMNS, ROWS = np.arange(7.0), np.arange(5.0)
IMAGE = np.arange(35, dtype=f4).reshape(5, 7)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
UTM = {"crs_wkt": CRS.from_epsg(32633).to_wkt()}
LONG_ISLAND = {"crs_wkt": CRS.from_epsg(2263).to_wkt()}
MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "scale_factor_at_central_meridian": 0.9996,
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4"])
def save(request, tmp_path):
    """Write variables, each given as its dimensions, stored values and attributes."""

    def write(**variables):
        with netCDF4.Dataset(tmp_path / "a.nc", "w", format=request.param) as file:
            for name, (dimensions, values, attributes) in variables.items():
                values, attributes = np.asarray(values), dict(attributes)
                for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                fill = attributes.pop("_FillValue", None)
                own = file.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
                own.set_auto_maskandscale(False)
                own.setncatts(attributes)
                own[...] = values
        return tmp_path / "a.nc"

    return write


def measured(scene):
    data = np.asarray(scene.data)
    return np.where(data == scene.nodata, np.nan, data)


def row(dtype, *special):
    return np.array([[*special, 1, 2, 50]] * 2, dtype)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (row("f4", 9.969209968386869e36), {}),
        (row("f8", 9.969209968386869e36, -5), {"missing_value": -5.0}),
        (row("i2", -32767), {}),
        (row("i4", -2147483647), {"scale_factor": 0.5}),
        (row("i2", -32767, -1), {"_FillValue": -1}),
        (row("i2", -1, -2, -3), {"_FillValue": -1, "missing_value": i2([-2, -3])}),
        (row("f4", np.nan, -9), {"_FillValue": np.nan, "missing_value": f4(-9)}),
        (row("f4", np.nan, -9), {"_FillValue": -9}),
        (row("f4", -0.5, 0, 50.5), {"valid_range": f4([0, 50])}),
        (row("i1", -1, 0), {"valid_min": i1(0)}),
        (row("i1", 51, -128), {"valid_max": i1(50)}),
        (row("i2", 51, 0), {"valid_range": i2([1, 50]), "scale_factor": -0.5, "add_offset": 9.0}),
        (row("i2", -1, -2, -7), {"_Unsigned": "true", "_FillValue": -1, "valid_max": i2(-7)}),
        (row("i1", -1, -2), {"_Unsigned": "true", "_FillValue": -1, "scale_factor": f4(2)}),
        (row("i2", -32767), {"scale_factor": 1e-4, "add_offset": 1e6}),
    ],
)
def test_missing_values_are_those_of_netcdf4(save, tmp_path, values, attributes):
    path = save(v=("y x", values, attributes))
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    eager, lazy = io.read(path), io.read(path, lazy=True)
    np.testing.assert_array_equal(lazy.data.compute(), eager.data, strict=True)
    np.testing.assert_allclose(measured(eager), expected, rtol=0, atol=1e-6)
    io.write(tmp_path / "b.ome.tif", lazy)
    np.testing.assert_array_equal(measured(io.read(tmp_path / "b.ome.tif")), measured(eager))


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (row("i2", 501, 500), {"scale_factor": 0.1, "valid_range": f4([0, 50])}, [np.nan, 50]),
        (row("i2", -501, -500), {"scale_factor": -0.1, "valid_max": 50.0}, [np.nan, 50]),
        (row("i2", -9999, 0), {"scale_factor": 0.1, "missing_value": -999.9}, [np.nan, 0]),
        (row("f4", -999.9, 0), {"missing_value": -999.9}, [np.nan, 0]),
        (row("f8", 1e20, f4(1e20)), {"missing_value": f4(1e20)}, [np.nan, np.nan]),
        (row("i2", -99, 0), {"missing_value": "-99"}, [np.nan, 0]),
        (row("i2", 0, -2), {"missing_value": 1e20}, [0, -2]),
        (row("i1", -127, 0), {}, [-127, 0]),
        (row("i1", -1, 0), {"valid_range": i2([0, 255])}, [255, 0]),
    ],
)
def test_marks_in_another_type_than_the_samples(save, values, attributes, expected):
    scene = io.read(save(v=("y x", values, attributes)))
    np.testing.assert_allclose(measured(scene)[0, :2], expected)


def test_a_range_in_floats_that_only_stored_values_reach(save):
    path = save(v=("y x", row("i2", 10001), {"scale_factor": 0.01, "valid_range": [0.0, 1e4]}))
    with pytest.warns(io.FileWarning, match="taken as packed"):
        np.testing.assert_allclose(io.read(path).data[0], [np.nan, 0.01, 0.02, 0.5])


@pytest.mark.parametrize("dtype", ["u2", "u4", "i8", "u8", "f4"])
def test_what_was_never_written_is_missing(tmp_path, dtype):
    with netCDF4.Dataset(tmp_path / "a.h5", "w") as file:
        file.createDimension("y", 2)
        file.createDimension("x", 2)
        file.createVariable("v", dtype, ("y", "x"))[0] = 7
    np.testing.assert_array_equal(measured(io.read(tmp_path / "a.h5")), [[7, 7], [np.nan] * 2])


@pytest.mark.parametrize("dtype", [i2, f4])
def test_a_default_fill_that_no_sample_has_is_no_nodata(save, tmp_path, dtype):
    scene = io.read(save(v=("y x", dtype(IMAGE), {})), lazy=True)
    assert scene.nodata is None
    io.write(tmp_path / "b.png", scene)
    np.testing.assert_array_equal(io.read(tmp_path / "b.png").data, IMAGE)


def projected(unit):
    return [{"units": unit, "standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]


def on_map(save, x, y, attributes, mapping=None, order="j i"):
    return save(
        i=("i", x, attributes[0]),
        j=("j", y, attributes[1]),
        v=(order, IMAGE if order == "j i" else IMAGE.T, {"grid_mapping": "crs"} if mapping else {}),
        crs=("", i2(0), mapping or {}),
    )


def ground(dataset):
    """The place of each value of IMAGE."""
    rows, columns = np.unravel_index(np.argsort(dataset.read(1), axis=None), dataset.shape)
    return dataset.xy(rows, columns)


PACKED = [
    EAST | {"scale_factor": 0.5, "add_offset": 9.0},
    NORTH | {"scale_factor": -0.5, "add_offset": 9.0},
]


@pytest.mark.parametrize(
    ("x", "y", "attributes", "mapping"),
    [
        (10 + COLUMNS, 50 + ROWS, [EAST, NORTH], None),
        (10 - COLUMNS, 50 - ROWS, [EAST, NORTH], {"grid_mapping_name": "latitude_longitude"}),
        (200 + COLUMNS, 50 - ROWS, [EAST, NORTH], None),
        ((358 + COLUMNS) % 360 - 180, 50 - ROWS, [EAST, NORTH], None),
        (f4(170 + COLUMNS / 30), f4(50 - ROWS / 30), [EAST, NORTH], None),
        (i2(COLUMNS), i2(ROWS), PACKED, None),
        (5e5 + 30 * COLUMNS, 4e6 + 30 * ROWS, projected("m"), UTM),
        (500 + COLUMNS, 4000 - ROWS, projected("km"), MERCATOR),
        (500 + COLUMNS, 4000 - ROWS, projected("km"), None),
        (500 + COLUMNS, 4000 - ROWS, projected("US_survey_foot"), MERCATOR),
        (1e6 + COLUMNS, 2e5 - ROWS, projected("feet"), LONG_ISLAND),
        (1e6 + COLUMNS, 2e5 - ROWS, projected("0.30480060960121924 metre"), LONG_ISLAND),
        (COLUMNS / 1e4, -ROWS / 1e4, projected("rad"), SATELLITE),
    ],
)
def test_every_sample_lies_where_gdal_puts_it(save, tmp_path, x, y, attributes, mapping):
    path = on_map(save, x, y, attributes, mapping)
    scene = io.read(path)
    np.testing.assert_array_equal(scene.data, IMAGE)
    io.write(tmp_path / "b.tif", scene)
    with rasterio.open(f'NETCDF:"{path}":v') as theirs, rasterio.open(tmp_path / "b.tif") as ours:
        np.testing.assert_allclose(ground(ours), ground(theirs), rtol=1e-12, atol=1e-9)
        assert (scene.crs and CRS.from_wkt(scene.crs)) == theirs.crs


def test_x_before_y(save):
    scene = io.read(on_map(save, 10 + COLUMNS / 2, 50 + ROWS, [EAST, NORTH], order="i j"))
    assert (scene.axes, scene.spacing, scene.unit) == ("XY", (0.5, 1), "degree")
    assert scene.transform == pytest.approx((0.5, 0, 9.75, 0, 1, 49.5))


@pytest.mark.parametrize(
    ("x", "attributes", "mapping", "cause"),
    [
        (10 + COLUMNS + COLUMNS**2 / 100, [EAST, NORTH], None, "not evenly spaced"),
        (np.r_[0, 1, 2.5, 3:7], projected("m"), UTM, "not evenly spaced"),
        (COLUMNS, [EAST | {"valid_max": 5.0}, NORTH], None, "no even grid"),
        (COLUMNS, projected("km"), UTM, "in km says"),
        (COLUMNS, projected("100km"), MERCATOR, "in 100km"),
        (COLUMNS, [EAST, NORTH], UTM, "its map is in m"),
        (COLUMNS, [{}, {}], UTM, "GDAL finds none"),
    ],
)
def test_a_doubtful_placement_is_left_out(save, x, attributes, mapping, cause):
    with pytest.warns(io.FileWarning, match=cause):
        scene = io.read(on_map(save, x, 50 - ROWS, attributes, mapping))
    assert (scene.transform, scene.crs, scene.position) == (None, None, None)
    assert scene.spacing is None or "even" not in cause


def test_a_map_needs_rasterio_and_the_samples_do_not(save, monkeypatch):
    path = on_map(save, COLUMNS, ROWS, projected("km"), MERCATOR)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(io.FileWarning, match=r"napari-stnltv\[geo\]"):
        scene = io.read(path)
    assert (scene.transform, scene.spacing, scene.unit) == (None, (1, 1), "km")


@pytest.mark.parametrize("terms", ["100 2 0.5 900 0.5 -2", "100 2 0 900 0 2"])
def test_a_geotransform_in_place_of_coordinates(save, tmp_path, terms):
    mapping = {"spatial_ref": UTM["crs_wkt"], "GeoTransform": terms}
    path = save(v=("y x", IMAGE, {"grid_mapping": "crs"}), crs=("", i2(0), mapping))
    io.write(tmp_path / "b.tif", io.read(path))
    with rasterio.open(path) as theirs, rasterio.open(tmp_path / "b.tif") as ours:
        np.testing.assert_allclose(ground(ours), ground(theirs), rtol=1e-12)


def test_what_gdal_wrote(tmp_path):
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 7, 5, 1, dtype=f4, **profile) as file:
        file.write(IMAGE, 1)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", driver="netCDF")
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.nc"))
    with rasterio.open(tmp_path / "a.tif") as theirs, rasterio.open(tmp_path / "b.tif") as ours:
        np.testing.assert_allclose(ground(ours), ground(theirs), rtol=1e-12)


def test_a_swath_has_rows_and_columns_but_no_placement(save):
    path = save(
        a=("nj ni", IMAGE, NORTH),
        b=("nj ni", IMAGE, EAST),
        centres=(
            "n",
            i2([0, 1, 5]),
            {"standard_name": "radiation_wavelength", "units": "nm", "add_offset": 400.0},
        ),
        v=("n nj ni", [IMAGE] * 3, {"coordinates": "a b centres"}),
    )
    with pytest.warns(io.FileWarning, match="each pixel has coordinates"):
        scene = io.read(path)
    assert (scene.axes, scene.wavelengths) == ("CYX", (400, 401, 405))
    assert (scene.transform, scene.spacing) == (None, None)


@pytest.mark.parametrize(
    "vertical", [{"axis": "Z"}, {"positive": "down"}, {"standard_name": "height"}]
)
def test_attributes_name_the_axes(save, vertical):
    def read(y, times):
        return io.read(
            save(
                a=("a", times, {"units": "minutes since 2020-01-01"}),
                height=("height", [0.0, 0.002], {"units": "mm", **vertical}),
                c=("c", i2(COLUMNS), {"axis": "X", "units": "um", "scale_factor": 0.25}),
                d=("d", y, {"axis": "Y", "units": "nm"}),
                v=("a height c d", np.zeros((3, 2, 7, 5), f4), {}),
            )
        )

    scene = read(3000 + 500 * ROWS, [0.0, 2, 4])
    assert (scene.axes, scene.unit, scene.time_step) == ("TZXY", "µm", 120)
    assert (*scene.spacing, *scene.position) == pytest.approx((2, 0.25, 0.5, 0, 0, 3))
    scene = read(3000 - 500 * ROWS, [0.0, 2, 9])
    assert (scene.spacing[2], scene.position, scene.time_step) == (0.5, None, None)


def test_a_pressure_is_no_length(save):
    axes = {"x": ("x", COLUMNS, {"units": "m"}), "y": ("y", ROWS, {"units": "m"})}
    scene = io.read(save(p=("p", [1.0, 2], {"units": "hPa"}), v=("p y x", [IMAGE] * 2, {}), **axes))
    assert (scene.axes, scene.spacing) == ("ZYX", None)


@pytest.mark.parametrize(
    ("name", "own", "of_the_data"),
    [
        ("a", {}, {"ancillary_variables": "absent a"}),
        ("a", {}, {"coordinates": "a"}),
        ("a", {}, {"cell_measures": "area: a"}),
        ("a", {"flag_masks": i1([1, 2])}, {}),
        ("a", {"flag_values": i1([1, 2])}, {"flag_values": f4(-1), "scale_factor": f4(1)}),
        ("a", {"standard_name": "radiance standard_error"}, {}),
        ("a_thumbnail", {}, {}),
    ],
)
def test_the_data_come_before_what_describes_them(save, name, own, of_the_data):
    path = save(**{name: ("band y x", i1([IMAGE] * 2), own), "v": ("y x", IMAGE, of_the_data)})
    np.testing.assert_array_equal(io.read(path).data, IMAGE)
    assert {each.name: each.auxiliary for each in io.list_images(path)} == {name: True, "v": False}
    assert io.read(path, variable=name).axes == "CYX"


def test_a_variable_in_a_group_is_described_from_above(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        group = file.createGroup("g")
        for name, values, attributes in zip("xy", (COLUMNS, -ROWS), projected("m"), strict=True):
            group.createDimension(name, len(values))
            group.createVariable(name, "f8", name).setncatts(attributes)
            group[name][:] = values
        file.createVariable("crs", "i4").setncatts(UTM)
        file.createDimension("n", 9)
        file.createVariable("a", "f4", ("n", "n"))
        variable = group.createVariable("v", "f4", ("y", "x"))
        variable.setncatts({"grid_mapping": "crs", "ancillary_variables": "../a"})
        variable[:] = IMAGE
    scene = io.read(tmp_path / "a.nc")
    np.testing.assert_array_equal(scene.data, IMAGE)
    assert scene.transform == (1, 0, -0.5, 0, -1, 0.5)
    assert CRS.from_wkt(scene.crs).to_epsg() == 32633


def test_wavelengths_that_are_marked_as_z_are_channels(save):
    bands = ("wavelength", [400.0, 410], {"units": "nm", "axis": "Z"})
    scene = io.read(save(wavelength=bands, v=("wavelength y x", [IMAGE] * 2, {})))
    assert (scene.axes, scene.wavelengths) == ("CYX", (400, 410))


@pytest.mark.parametrize(("dtype", "shape"), [(f4, (2, 5, 7)), (i1, (5, 7))])
def test_a_name_alone_makes_no_flags_of_a_measured_cube(save, dtype, shape):
    path = save(air_quality=("band y x", dtype([IMAGE] * 2), {}), v=("y x", IMAGE, {}))
    assert io.read(path).data.shape == shape
