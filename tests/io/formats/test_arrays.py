"""MATLAB and .npy files."""

import h5py
import numpy as np
import pytest
import scipy.io

from napari_stnltv import io
from napari_stnltv.scene import Scene


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            dataset = file.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_(
                dataset.dtype.name.replace("float64", "double")
            )
        file.create_dataset("note", data=np.zeros((4, 4), "u2")).attrs["MATLAB_class"] = b"char"
        file.create_group("#refs#")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[scipy.io.savemat, save_v73])
def mat(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "données 1.mat", variables)
        return tmp_path / "données 1.mat"

    return save


def as_matrix(cube):
    return cube.reshape(-1, cube.shape[2], order="F").T


def test_a_single_cube(mat, cube):
    path = mat(cube=cube, gain=2.0, wavelength=np.arange(400.0, 405))
    with pytest.warns(io.FileWarning, match="rows × columns × bands"):
        scene = io.read(path)
    assert (scene.axes, scene.wavelengths) == ("YXC", (400, 401, 402, 403, 404))
    np.testing.assert_array_equal(scene.data, cube, strict=True)
    assert io.read(path, axes="YXZ").wavelengths is None


def test_a_cube_beside_its_label_map_is_the_image(mat, cube):
    labels = cube[..., 0]
    for variables in ({"cube": cube}, {"cube": as_matrix(cube), "nRow": 37.0, "nCol": 45.0}):
        path = mat(a_map=labels, **variables)
        np.testing.assert_array_equal(io.read(path, axes="YXC").data, cube)
        listed = {entry.name: (entry.shape, entry.auxiliary) for entry in io.list_images(path)}
        assert listed == {"a_map": (labels.shape, True), "cube": (cube.shape, False)}


def test_several_variables(mat, cube):
    path = mat(cube=cube, other_cube=cube, truth=cube[..., 0])
    with pytest.raises(ValueError, match=r"cube \(37 × 45 × 5\), other_cube \(37 × 45 × 5\)"):
        io.read(path)
    with pytest.raises(ValueError, match="no numeric variable 'other'"):
        io.read(path, variable="other")
    assert io.read(path, variable="truth").axes == "YX"


@pytest.mark.parametrize("transposed", [False, True])
def test_bands_by_pixels(mat, cube, transposed):
    matrix = as_matrix(cube).T if transposed else as_matrix(cube)
    path = mat(Y=matrix)
    with pytest.raises(ValueError, match=r"Give shape.*37 × 45"):
        io.read(path)
    with pytest.raises(ValueError, match="not a matrix of 10 × 10"):
        io.read(path, shape=(10, 10))
    assert io.read(path, axes="YX").data.shape == matrix.shape
    np.testing.assert_array_equal(io.read(path, shape=(37, 45)).data, cube)
    scene = io.read(mat(Y=matrix, M=np.eye(5), nRow=37.0, nCol=45.0))
    assert scene.axes == "YXC"
    np.testing.assert_array_equal(scene.data, cube)


def test_v73_is_lazy(tmp_path, cube, reads_as):
    path = tmp_path / "a.mat"
    save_v73(path, {"cube": cube, "Y": as_matrix(cube), "Yt": as_matrix(cube).T})
    reads_as(path, cube, "YXC", variable="cube", axes="YXC")
    for variable in ("Y", "Yt"):
        reads_as(path, cube, "YXC", variable=variable, shape=(37, 45))


def test_truncated_mat(mat, cube):
    path = mat(cube=cube)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<u2", ">u2"])
def test_npy(tmp_path, cube, order, dtype, reads_as):
    np.save(tmp_path / "a.npy", cube.astype(dtype, order=order))
    reads_as(tmp_path / "a.npy", cube, None)
    reads_as(tmp_path / "a.npy", cube, "YXC", axes="yxc")


@pytest.mark.parametrize(
    "array", [np.ones(4), np.ones((0, 3)), np.eye(2) * 1j, np.eye(2, dtype="O")]
)
def test_npy_that_is_no_image(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(io.FileFormatError, match="real numbers"):
        io.read(tmp_path / "a.npy")


def test_truncated_npy(tmp_path, cube):
    path = tmp_path / "a.npy"
    np.save(path, cube)
    lazy = io.read(path, lazy=True)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)
    with pytest.raises(io.FileFormatError, match="truncated"):
        lazy.data.compute()


def test_written_npy_and_its_side_file(tmp_path, cube, small_blocks):
    path = tmp_path / "a.npy"
    io.write(path, Scene(cube, settings={"a": 1}))
    np.testing.assert_array_equal(np.load(path), cube, strict=True)
    assert io.read(path).settings == {"a": 1}
    np.save(path, cube[1:])
    with pytest.warns(io.FileWarning, match="metadata was ignored"):
        assert io.read(path).settings is None
    (tmp_path / "a.npy.json").write_text('{"from": "another program"}')
    assert io.read(path).settings is None
