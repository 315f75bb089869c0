"""HDF5 and NetCDF cubes."""

import h5netcdf
import h5py
import numpy as np
import pytest
import rasterio
from scipy.io import netcdf_file

from napari_stnltv import io


def test_an_unnamed_cube_beside_its_map_and_wavelengths(tmp_path, cube, reads_as):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["labels"] = cube[..., 0]
        file.create_dataset("scan/cube", data=cube, chunks=(8, 8, 5), compression="gzip")
        file["scan/Wavelength"] = np.arange(400.0, 405)
        file["scan/Wavelength"].attrs["units"] = "nanometers"
    reads_as(tmp_path / "a.h5", cube, None)
    scene = reads_as(tmp_path / "a.h5", cube, "YXC", axes="YXC")
    assert (scene.wavelengths[-1], scene.wavelength_unit) == (404, "nm")
    reads_as(tmp_path / "a.h5", cube[..., 0], "YX", variable="/labels")


@pytest.mark.parametrize("how", ["labels", "axes", "axistags"])
def test_named_axes(tmp_path, cube, how, reads_as):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        dataset = file.create_dataset("a", data=cube)
        dataset.attrs["element_size_um"] = [2, 0.5, 0.25]
        if how == "labels":
            for dimension, name in zip(dataset.dims, "zyx", strict=True):
                dimension.label = name
        else:
            tags = '{"axes": [{"key": "z"}, {"key": "y"}, {"key": "x"}]}'
            dataset.attrs[how] = "zyx" if how == "axes" else tags
    assert reads_as(tmp_path / "a.hdf5", cube, "ZYX").spacing == (2, 0.5, 0.25)


@pytest.mark.parametrize("classic", [False, True])
def test_netcdf_is_unpacked_and_placed_as_in_gdal(tmp_path, cube, classic):
    path, packed = tmp_path / "a.nc", cube.T.astype("i2")
    packed[:, :3] = -99
    coordinates = {
        "time": (np.arange(5.0) * 6, {"units": "hours since 2020-01-01"}),
        "lat": (50 - np.arange(45.0) / 4, {"units": "degrees_north"}),
        "lon": (10 + np.arange(37.0) / 2, {"units": "degrees_east"}),
    }
    packing = {"scale_factor": 0.5, "add_offset": 7.0, "missing_value": np.int16(-99)}
    with (netcdf_file if classic else h5netcdf.File)(path, "w") as file:
        for name, (values, attributes) in {**coordinates, "heat": (packed, packing)}.items():
            dimensions = (name,) if values.ndim == 1 else tuple(coordinates)
            if classic:
                if values.ndim == 1:
                    file.createDimension(name, len(values))
                variable = file.createVariable(name, values.dtype, dimensions)
                variable[:] = values
                for key, value in attributes.items():
                    setattr(variable, key, value)
            else:
                if values.ndim == 1:
                    file.dimensions[name] = len(values)
                file.create_variable(name, dimensions, data=values).attrs.update(attributes)
    for lazy in (False, True):
        scene = io.read(path, lazy=lazy)
        np.testing.assert_array_equal(scene.data, np.where(packed == -99, np.nan, packed / 2 + 7))
    assert (scene.axes, scene.time_step, np.isnan(scene.nodata)) == ("TYX", 6 * 3600, True)
    with rasterio.open(path) as dataset:
        assert scene.transform == pytest.approx(tuple(dataset.transform)[:6])


def test_a_hyperspy_spectrum_image(data_dir):
    path = data_dir / "formats/hdf5/CuZn_EELS_mapping_tutorial.hspy"
    with h5py.File(path) as file:
        expected = file["Experiments/EELS Spectrum Image/data"][:]
    scene = io.read(path)
    np.testing.assert_array_equal(scene.data, expected)
    assert (scene.axes, scene.unit, scene.wavelength_unit) == ("YXC", "nm", "eV")
    assert (*scene.spacing, *scene.wavelengths[:2]) == pytest.approx((0.921386, 0.921386, 700, 708))


@pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")
def test_nexus_points_to_its_signal_and_axes(tmp_path, cube, reads_as):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/detector/counts"] = cube
        file["entry/detector/raw"] = np.tile(cube, 2)
        plot = file.create_group("entry/plot")
        plot["counts"] = file["entry/detector/counts"]
        plot["energy"], plot["x"], plot["y"] = (
            [0, 2, 4, 8, 16, 32],
            np.arange(45),
            np.arange(37) * 2,
        )
        for name, unit in {"energy": "keV", "x": "um", "y": "um"}.items():
            plot[name].attrs["units"] = unit
        plot.attrs.update(signal="counts", axes=["y", "x", "."], energy_indices=2)
    scene = reads_as(tmp_path / "a.h5", cube, "YXC")
    assert (scene.spacing, scene.wavelengths) == ((2, 1), (1, 3, 6, 12, 24))

    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["entry/sum/total"] = cube[..., 0]
        file["entry/sum"].attrs["signal"] = "total"
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "sum"
    with pytest.warns(io.FileWarning, match="first of 2 images"):
        reads_as(tmp_path / "a.h5", cube[..., 0], "YX")


def test_a_small_colour_picture_is_not_the_cube_beside_a_plane(tmp_path, cube, reads_as):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"], file["b"] = np.zeros((30, 30, 3), "u1"), cube[..., 0]
    reads_as(tmp_path / "a.h5", cube[..., 0], "YX")


def test_plain_hdf5_has_no_default_fill_but_may_have_its_own(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["saturated"] = np.full((4, 4), 65535, "u2")
        file.create_dataset("begun", (4, 4), "i2", chunks=(1, 4), fillvalue=-1)[0] = 5
    assert io.read(tmp_path / "a.h5", variable="saturated").nodata is None
    assert io.read(tmp_path / "a.h5", variable="begun").nodata == -1
