import json

import numpy as np
import pytest
import zarr

from napari_stnltv import io
from napari_stnltv.scene import Scene


def ome_attributes():
    axes = [{"name": "ch", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    scale = [{"type": "scale", "scale": [1, 0.5, 0.25]}]
    datasets = [{"path": "s0", "coordinateTransformations": scale}, {"path": "s1"}]
    return {
        "multiscales": [{"axes": axes, "datasets": datasets}],
        "omero": {"channels": [{"label": label} for label in "abcde"]},
    }


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("nested", [False, True])
def test_ome_zarr(tmp_path, cube, version, nested, reads_as):
    def wrap(attributes):
        return attributes if version == 2 else {"ome": attributes}

    group = zarr.create_group(tmp_path / "é a.zarr", zarr_format=version)
    if nested:
        group.attrs.update(wrap({"bioformats2raw.layout": 3}))
        group = group.create_group("0")
    group.attrs.update(wrap(ome_attributes()))
    group.create_array("s0", shape=cube.T.shape, dtype="u2", chunks=(5, 32, 16))[:] = cube.T
    scene = reads_as(tmp_path / "é a.zarr", cube.T, "CYX")
    assert (scene.spacing, scene.unit, scene.channel_names) == ((0.5, 0.25), "µm", tuple("abcde"))


@pytest.mark.parametrize(("names", "axes"), [(None, None), (["y", "x", "band"], "YXC")])
def test_plain_array(tmp_path, cube, names, axes, reads_as):
    zarr.create_array(tmp_path / "a.zarr", shape=cube.shape, dtype="u2", dimension_names=names)[
        :
    ] = cube
    reads_as(tmp_path / "a.zarr", cube, axes)


def test_stores_that_are_no_image(tmp_path, cube):
    path = tmp_path / "a.zarr"
    path.mkdir()
    with pytest.raises(ValueError, match="not a Zarr store"):
        io.read(path)
    zarr.create_group(path).create_array("raw", shape=cube.shape, dtype="u2")[:] = cube
    with pytest.raises(ValueError, match="an array in it: raw"):
        io.read(path)
    (path / "raw/c/0/0/0").write_bytes(b"cut")
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path / "raw")


def test_written_store_as_zarr_sees_it(tmp_path, cube):
    scene = Scene(cube, "YXC", (2, 1), "µm", tuple("abcde"), settings={"p": np.inf})
    io.write(tmp_path / "a.ome.zarr", scene)
    text = (tmp_path / "a.ome.zarr/zarr.json").read_text()
    ome = json.loads(text, parse_constant=pytest.fail)["attributes"]["ome"]
    (multiscale,) = ome["multiscales"]
    assert multiscale["axes"][:2] == [
        {"name": "c", "type": "channel"},
        {"name": "y", "type": "space", "unit": "micrometer"},
    ]
    assert multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 2, 1]
    assert ome["omero"]["channels"][1]["label"] == "b"
    assert ome["omero"]["channels"][1]["window"]["end"] == cube[..., 1].max()
    stored = zarr.open_array(tmp_path / "a.ome.zarr/0")
    np.testing.assert_array_equal(stored[:], cube.transpose(2, 0, 1))


def test_filling_a_store_in_two_runs(tmp_path, cube):
    path, scene = tmp_path / "a.zarr", Scene(cube, "YXC", settings={"a": 1})
    order = io.store_order("YXC")
    array = io.create_store(path, scene, chunks=(20, 64, 5), dtype="float32")
    assert (array.shape, array.chunks, array.dtype) == ((5, 37, 45), (5, 20, 45), np.float32)
    array[:, :20] = 0
    assert array.nchunks_initialized == 1
    array[:, :20] = cube[:20].transpose(order)
    zarr.open_group(path).attrs["run"] = "kept"
    with pytest.raises(ValueError, match="unfinished"):
        io.read(path)
    with pytest.raises(FileExistsError):
        io.create_store(path, scene, chunks=(20, 64, 5), dtype="float32")

    io.open_store(path)[:, 20:] = cube[20:].transpose(order)
    with pytest.raises(ValueError, match="has the shape"):
        io.finish_store(path, Scene(cube[1:], "YXC"))
    io.finish_store(path, scene)
    finished = io.read(path)
    assert (finished.axes, finished.settings) == ("YXC", {"a": 1})
    np.testing.assert_array_equal(finished.data, cube)
    assert zarr.open_group(path).attrs["run"] == "kept"
    with pytest.raises(ValueError, match="not an unfinished store"):
        io.open_store(path)
