"""Positions, wells, tiles and phases are listed and picked; a folder of planes is one image."""

import numpy as np
import pytest
import tifffile
import zarr
from sets import write_ome_set, write_plate

from napari_stnltv import io


@pytest.fixture
def data(rng):
    return rng.integers(0, 5000, (2, 3, 12, 14), dtype=np.uint16)


@pytest.mark.parametrize("companion", [False, True])
def test_a_file_of_a_set_opens_its_own_position(tmp_path, data, companion, reads_as):
    write_ome_set(tmp_path, data, companion)
    path = tmp_path / "p1c2.ome.tif"
    assert [entry.name for entry in io.list_images(path)] == ["site 0", "site 1"]
    assert reads_as(path, data[1], "CYX").spacing == (2, 2)
    reads_as(path, data[0], "CYX", variable="site 0")
    reads_as(tmp_path, data[1], "CYX", variable="1")
    assert set(io.input_files(path)) == set(tmp_path.iterdir())


def test_a_position_keeps_its_metadata_when_others_are_gone(tmp_path, data):
    write_ome_set(tmp_path, data)
    for path in tmp_path.glob("p0*"):
        path.unlink()
    with pytest.warns(io.FileWarning, match="1 of its 2 images"):
        assert io.read(tmp_path / "p1c0.ome.tif").spacing == (2, 2)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(("axes", "word"), [("PZYX", "phase"), ("RZYX", "tile"), ("AZYX", "angle")])
@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_other_axes_of_a_tiff_are_kept_apart(
    tmp_path, data, name, axes, word, compression, reads_as
):
    path = tmp_path / name
    tifffile.imwrite(
        path, data, photometric="minisblack", metadata={"axes": axes}, compression=compression
    )
    entries = io.list_images(path)
    assert [(e.name[-len(word) - 2 :], e.axes, e.shape) for e in entries] == [
        (f"{word} {n}", "ZYX", data.shape[1:]) for n in range(2)
    ]
    reads_as(path, data[1], "ZYX", variable="1")
    with pytest.warns(io.FileWarning, match="first of 2 images"):
        io.read(path)
    with pytest.warns(io.FileWarning, match=f"{word} axis was read as T"):
        np.testing.assert_array_equal(io.read(path, axes="TZYX").data, data)


def test_a_plate(tmp_path, data, reads_as):
    write_plate(tmp_path / "a.zarr", data)
    names = [entry.variable for entry in io.list_images(tmp_path / "a.zarr")]
    assert names == [f"{well}/{field}" for well in ("A/1", "B/12") for field in range(3)]
    for variable in ("B/12/1", "4"):
        assert reads_as(tmp_path / "a.zarr", data[1, 1], "YX", variable=variable).spacing == (2, 2)
    reads_as(tmp_path / "a.zarr/B/12", data[1, 2], "YX", variable="2")
    with pytest.warns(io.FileWarning, match="first of 6 images"):
        io.read(tmp_path / "a.zarr")


def test_ome_zarr_0_6_with_an_axis_of_its_own(tmp_path, data, reads_as):
    axes = [{"name": "angle"}, {"name": "t", "type": "time", "unit": "millisecond"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    steps = [
        {"type": "scale", "scale": [1, 50, 4, 2]},
        {"type": "translation", "translation": [0, 0, 7, 8]},
    ]
    mapping = {"type": "sequence", "transformations": steps, "output": {"name": "physical"}}
    multiscale = {
        "coordinateSystems": [{"name": "physical", "axes": axes}, {"name": "other", "axes": []}],
        "datasets": [{"path": "s0", "coordinateTransformations": [mapping]}],
    }
    group = zarr.create_group(
        tmp_path / "a.zarr", attributes={"ome": {"multiscales": [multiscale]}}
    )
    group.create_array("s0", data=data)
    scene = reads_as(tmp_path / "a.zarr", data[1], "TYX", variable="angle 1")
    assert (scene.spacing, scene.position, scene.unit, scene.time_step) == (
        (4, 2),
        (7, 8),
        "nm",
        0.05,
    )


def write_planes(folder, data, name):
    for index in np.ndindex(data.shape[:-2]):
        tifffile.imwrite(
            folder / name(*index), data[index], resolution=(1e4, 1e4), resolutionunit=3
        )


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        (lambda a, b: f"cells 40x_t{a + 9}_z{b:03}.tif", "TZYX"),
        (lambda a, b: f"Series_z{a}_ch{b:02}.TIF", "ZCYX"),
        (lambda a, b: f"img_channel{a:03}_position000_time{b:09}_z000.tif", "CTYX"),
    ],
)
def test_a_folder_of_planes(tmp_path, data, name, axes, reads_as):
    write_planes(tmp_path, data, name)
    scene = reads_as(tmp_path, data, axes)
    assert (scene.spacing or tuple(scene.extra["partial_spacing"].values()), scene.unit) == (
        (1, 1),
        "µm",
    )


def test_a_folder_whose_numbers_are_unnamed(tmp_path, data, reads_as):
    stack = np.concatenate([*data, *data[::-1]])
    write_planes(tmp_path, stack, lambda z: f"image{z}.tif")
    with pytest.warns(io.FileWarning, match="read as ZYX"):
        reads_as(tmp_path, stack, "ZYX")
    reads_as(tmp_path, stack, "TYX", axes="TYX")
    (tmp_path / "image4.tif").unlink()
    with pytest.warns(io.FileWarning, match="some missing"):
        io.read(tmp_path, axes="TYX")


def test_a_folder_of_named_channels_or_of_positions(tmp_path, data, reads_as):
    write_planes(tmp_path, data, lambda p, c: f"a_s{p + 1}_{['Cy5', 'DAPI', 'GFP'][c]}.tif")
    with pytest.warns(io.FileWarning, match="read as channels"):
        scene = reads_as(tmp_path, data[1], "CYX", variable="position 2")
    assert scene.channel_names == ("Cy5", "DAPI", "GFP")


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("t2_z0.tif", (12, 14), "no TIFF has 2, 1"),
        ("t1_z1.tif", (12, 15), "differs from"),
        ("overview.tif", (12, 14), "no one pattern"),
        ("t0_z0.tif", (5, 12, 14), "more than one plane"),
    ],
)
def test_a_folder_that_is_not_one_image(tmp_path, data, name, shape, cause):
    write_planes(tmp_path, data, lambda t, z: f"t{t}_z{z}.tif")
    tifffile.imwrite(tmp_path / name, np.ones(shape, "u2"), metadata={"axes": "ZYX"[-len(shape) :]})
    with pytest.raises(io.FileFormatError, match=cause):
        io.read(tmp_path)


def test_the_folders_of_screening_microscopes(tmp_path, data, reads_as):
    for folder, name, axes, variable in [
        ("opera", lambda w, z: f"r01c0{w + 1}f01p0{z + 1}-ch1sk1.tiff", "ZYX", "column 2"),
        ("wells", lambda w, c: f"plate_{'AB'[w]}03_w{c}.tif", "CYX", "row B"),
    ]:
        (tmp_path / folder).mkdir()
        write_planes(tmp_path / folder, data, name)
        reads_as(tmp_path / folder, data[1], axes, variable=variable)


def test_an_acquisition_that_was_stopped_is_not_damaged(tmp_path, data, reads_as):
    path, planes = tmp_path / "a.ome.tif", data.reshape(6, 12, 14)
    tifffile.imwrite(path, planes[:5], metadata={"axes": "TYX"})
    xml = tifffile.tiffcomment(path).replace('SizeT="5"', 'SizeT="6"')
    listed = "".join(f'<TiffData FirstT="{t}" IFD="{t}" PlaneCount="1"/>' for t in range(5))
    xml = xml.replace('<TiffData IFD="0" PlaneCount="5"/>', listed)
    tifffile.tiffcomment(path, xml)
    planes[5] = 0
    with pytest.warns(io.FileWarning, match="1 of its 6 planes were never taken"):
        reads_as(path, planes, "TYX")
    tifffile.tiffcomment(path, xml.replace('IFD="4" PlaneCount="1"', 'IFD="4" PlaneCount="2"'))
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path)


def test_a_stale_note_of_the_shape_hides_no_page(tmp_path, data, reads_as):
    tifffile.imwrite(tmp_path / "a.tif", data[0], photometric="minisblack", compression="zlib")
    tifffile.tiffcomment(tmp_path / "a.tif", '{"shape": [7, 12, 14]}')
    reads_as(tmp_path / "a.tif", data[0], "ZYX", axes="ZYX")


def test_a_lambda_axis_has_its_wavelengths_or_a_warning(tmp_path, data):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, data[0], photometric="minisblack", metadata={"axes": "EYX"})
    with pytest.warns(io.FileWarning, match="lambda axis was read as channels"):
        assert io.read(path).axes == "CYX"
    xml = tifffile.tiffcomment(path).replace('Start="0" End="2"', 'Start="500" End="520" Step="10"')
    tifffile.tiffcomment(path, xml)
    assert io.read(path).wavelengths == (500, 510, 520)
