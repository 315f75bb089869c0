"""Time step, position, colours and optics, in our files as other programs see and edit them."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import rasterio
import tifffile
import zarr

import napari_stnltv as st
from napari_stnltv import Scene, io
from napari_stnltv.io.common import pyramid

with warnings.catch_warnings(action="ignore"):
    import ome_types
    from ome_zarr_models.v05.image import Image

RELEASED = Path(__file__).parent / "fixtures" / "release-0.1.0"
OPTICS = st.Optics(
    ("confocal", "brightfield"), 1.4, 1.518, (520, None), (488, None), (1.2, None), depth=5
)


@pytest.fixture
def scene(rng):
    return Scene(
        rng.integers(0, 999, (2, 3, 2, 8, 9), dtype=np.uint16),
        "TZCYX",
        (0.3, 0.1, 0.2),
        "µm",
        ("GFP", "light"),
        time_step=0.25,
        position=(5.0, -1500.0, 300.0),
        channel_colors=("#00ff00", "#ff8000"),
        optics=OPTICS,
    )


def edit_xml(path, *changes):
    xml = tifffile.tiffcomment(path)
    for old, new in changes:
        assert old in xml
        xml = xml.replace(old, new)
    tifffile.tiffcomment(path, xml.encode())


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.npy"])
def test_the_new_fields_survive(tmp_path, scene, name):
    io.write(tmp_path / name, scene)
    back = io.read(tmp_path / name)
    assert io.read_levels(tmp_path / name) == []
    for field in vars(scene).keys() - {"data", "extra"}:
        assert getattr(back, field) == getattr(scene, field), field


def test_ome_types_reads_what_was_written(tmp_path, scene):
    io.write(tmp_path / "a.ome.tif", scene)
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    ome = ome_types.from_xml(xml, validate=True)
    pixels = ome.images[0].pixels
    green, light = pixels.channels
    assert (pixels.time_increment, pixels.physical_size_x, pixels.size_z) == (0.25, 0.2, 3)
    assert (pixels.planes[0].position_y, light.color.as_rgb_tuple()) == (-1500, (255, 128, 0))
    assert (green.excitation_wavelength, light.illumination_type.value) == (488, "Transmitted")
    assert green.pinhole_size == pytest.approx(1.2 * 1.22 * 0.52 / 1.4)
    assert ome.instruments[0].objectives[0].lens_na == 1.4
    # A program that drops our record still hands on all that OME has a place for.
    edit_xml(tmp_path / "a.ome.tif", ('K="stnltv"', 'K="other"'))
    back = io.read(tmp_path / "a.ome.tif")
    assert back.optics.pinhole[0] == pytest.approx(1.2)
    assert replace(back.optics, depth=5, pinhole=OPTICS.pinhole) == OPTICS
    assert (back.position, back.channel_colors) == (scene.position, scene.channel_colors)


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_large_outputs_are_valid_compressed_pyramids(tmp_path, rng, monkeypatch, dtype, alpha):
    monkeypatch.setattr(pyramid, "LARGE_SIDE", 300)
    monkeypatch.setattr(pyramid, "TILE", 100)
    data = rng.integers(1, 60, (3, 131, 301)).astype(dtype) * 4
    data[:, :3, :2] = 0
    scene = Scene(data, "CYX", (0.5, 0.5), "µm", tuple("abc"), nodata=0, position=(10.0, 20.0))
    half = data[:, :130, :300].reshape(3, 65, 2, 150, 2).mean((2, 4))
    half[:, 1, 0] *= 2  # Half of these four pixels are nodata.

    opacity = {"alpha": np.full((131, 301), 255, np.uint8)} if alpha else {}
    io.write(tmp_path / "a.tif", replace(scene, extra=opacity))
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        ome_types.from_xml(tif.ome_metadata, validate=True)
        levels = [level.asarray() for level in tif.series[0].levels]
        assert (tif.pages[0].compression, len(levels)) == (8, 3)
    reduced = np.moveaxis(levels[1], -1, 0)[:3] if alpha else levels[1]
    np.testing.assert_array_equal(reduced[:, :65, :150], half)
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif", lazy=True).data, data)

    io.write(tmp_path / "a.zarr", scene)
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    datasets = Image.from_zarr(group).attributes.ome.multiscales[0].datasets
    scale, shift = datasets[1].coordinateTransformations
    assert (scale.scale, shift.translation) == ([1, 1, 1], [0, 10.25, 20.25])
    assert group["2"].shape == (3, 33, 76)
    np.testing.assert_array_equal(group["1"][:, :65, :150], half)

    io.write(tmp_path / "map.tif", replace(scene, transform=(2, 0, 0, 0, -2, 0)))
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert (dataset.overviews(1), dataset.compression.name) == ([2, 4], "deflate")
        np.testing.assert_array_equal(dataset.read(), data)
    np.testing.assert_array_equal(io.read(tmp_path / "map.tif").data, data)
    for name in ("a.tif", "a.zarr", "map.tif"):
        assert [level.shape for level in io.read_levels(tmp_path / name)] == [
            (3, 66, 151),
            (3, 33, 76),
        ]
    first, second = map(np.asarray, io.read_levels(tmp_path / "a.tif"))
    np.testing.assert_array_equal(first[:, :65, :150], half)
    np.testing.assert_array_equal(second, np.moveaxis(levels[2], -1, 0)[:3] if alpha else levels[2])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "a.zarr", "map.tif"]


def test_a_long_series_of_small_planes_is_compressed(tmp_path, scene, monkeypatch):
    monkeypatch.setattr(pyramid, "LARGE_BYTES", 100)
    io.write(tmp_path / "a.tif", scene)
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        assert tif.pages[-1].compression == 8
        np.testing.assert_array_equal(tif.asarray(), scene.data)


def test_a_small_store_is_valid(tmp_path, scene):
    io.write(tmp_path / "a.zarr", replace(scene, unit="thou"))
    ome = Image.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r")).attributes.ome
    scale = ome.multiscales[0].datasets[0].coordinateTransformations[0].scale
    assert scale == pytest.approx([0.25, 1, 0.3 * 2.54e-5, 0.1 * 2.54e-5, 0.2 * 2.54e-5])
    assert io.read(tmp_path / "a.zarr").unit == "thou"


def test_edits_to_the_ome_xml_come_before_the_record(tmp_path, scene):
    path = tmp_path / "a.ome.tif"
    io.write(path, replace(scene, settings={"strength": 2}))
    edit_xml(
        path,
        ('PhysicalSizeZUnit="µm"', 'PhysicalSizeZUnit="mm"'),
        ('TimeIncrement="0.25"', 'TimeIncrement="2" TimeIncrementUnit="min"'),
        ('PositionX="300.0"', 'PositionX="7"'),
        ('Name="GFP"', 'Name="YFP"'),
        ('Color="16711935"', 'Color="65535"'),
        ('LensNA="1.4"', 'LensNA="1.2"'),
    )
    back = io.read(path)
    assert (back.spacing, back.position, back.time_step) == ((300, 0.1, 0.2), (5, -1500, 7), 120)
    assert (back.channel_names[0], back.channel_colors[0]) == ("YFP", "#0000ff")
    assert (back.optics.na, back.optics.depth, back.settings) == (1.2, 5, {"strength": 2})


def test_edits_to_a_store_come_before_the_record(tmp_path, scene):
    io.write(tmp_path / "a.zarr", scene)
    group = zarr.open_group(tmp_path / "a.zarr")
    ome = group.attrs["ome"]
    ome["multiscales"][0]["axes"][0]["unit"] = "hour"
    ome["multiscales"][0]["datasets"][0]["coordinateTransformations"][1]["translation"][4] = 1
    ome["omero"]["channels"][1] |= {"label": "DIC", "color": "0000FF"}
    group.attrs["ome"] = ome
    back = io.read(tmp_path / "a.zarr")
    assert (back.time_step, back.position, back.optics) == (900, (5, -1500, 1), OPTICS)
    assert (back.channel_names[1], back.channel_colors[1]) == ("DIC", "#0000ff")


@pytest.mark.parametrize(
    ("unit", "micrometres", "time_unit", "seconds"),
    [("pm", 1e-6, "µs", 1e-6), ("Mm", 1e12, "Ms", 1e6), ("thou", 25.4, "d", 86400)],
)
def test_every_unit_of_ome(tmp_path, unit, micrometres, time_unit, seconds):
    sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 2, "PhysicalSizeYUnit": unit}
    times = {"TimeIncrement": 3, "TimeIncrementUnit": time_unit}
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, np.ones((2, 5, 6), "u1"), metadata={"axes": "TYX", **sizes, **times})
    scene = io.read(path)
    assert (*scene.spacing, scene.time_step) == pytest.approx((2 * micrometres, 1, 3 * seconds))


def test_the_time_step_follows_from_the_planes(tmp_path):
    planes = {"DeltaT": [10, 510, 1010, 9000], "DeltaTUnit": ["ms"] * 4}
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, np.ones((4, 5, 6), "u1"), metadata={"axes": "TYX", "Plane": planes})
    assert io.read(path).time_step == 0.5
    assert io.read(path).optics is None


def test_a_program_for_the_first_release_still_sets_the_time_step(tmp_path, scene):
    io.write(tmp_path / "a.tif", scene)
    back = io.read(tmp_path / "a.tif")
    assert back.extra["time_interval"] == 0.25
    io.write(tmp_path / "b.tif", replace(back, extra={**back.extra, "time_interval": 4}))
    io.write(tmp_path / "c.tif", replace(back, time_step=8))
    assert [io.read(tmp_path / name).time_step for name in ("b.tif", "c.tif")] == [4, 8]


def test_fields_that_no_longer_fit_are_left_out_with_a_warning(tmp_path, scene):
    plane = replace(scene, data=scene.data[0, 0, 0], axes="YX", spacing=None, channel_names=None)
    with pytest.warns(io.FileWarning, match="position, channel_colors, optics"):
        io.write(tmp_path / "a.tif", plane)
    assert io.read(tmp_path / "a.tif").optics == st.Optics(na=1.4, immersion=1.518, depth=5)


@pytest.mark.parametrize(
    "name", ["series.ome.tif", "series.ome.zarr", "map.tif", "map.hdr", "map.png"]
)
def test_files_of_the_first_release_open_whole(name):
    scene, data = io.read(RELEASED / name), np.arange(120).reshape(2, 4, 5, 3)
    assert (scene.channel_names, scene.bad_channels) == (("a, b", "é", "c"), (1,))
    assert (scene.wavelengths, scene.wavelength_unit) == ((0.45, 0.55, 0.65), "µm")
    assert (scene.settings, scene.optics, scene.channel_colors) == ({"strength": 2}, None, None)
    if name.startswith("series"):
        assert (scene.axes, scene.spacing, scene.unit) == ("TYXC", (0.2, 0.1), "µm")
        assert (scene.time_step, scene.nodata) == (1.5, -1)
    else:
        assert (scene.axes, scene.spacing, scene.unit, scene.nodata) == ("YXC", (20, 30), "m", 255)
        assert (scene.transform, "32633" in scene.crs) == ((30, 0, 1000, 0, -20, 2000), True)
    np.testing.assert_array_equal(scene.data, data if "T" in scene.axes else data[0])


def test_wavelengths_and_emission_stay_apart(tmp_path, scene):
    for wavelengths in (None, (490.0, 495.0)):
        own = replace(scene, optics=st.Optics(emission=610), wavelengths=wavelengths)
        io.write(tmp_path / "a.tif", replace(own, wavelength_unit="nm"), overwrite=True)
        back = io.read(tmp_path / "a.tif")
        assert (back.wavelengths, back.optics) == (wavelengths, own.optics)


def test_plain_programs_see_the_pixel_size(tmp_path):
    scene = Scene(np.ones((8, 9), "u1"), "YX", (0.3, 0.25), "µm")
    for name in ("a.png", "a.tif", "a.hdr"):
        io.write(tmp_path / name, scene)
        assert io.read(tmp_path / name).spacing == (0.3, 0.25)
    for name in ("a.png", "a.tif"):
        with PIL.Image.open(tmp_path / name) as picture:
            assert picture.info["dpi"] == pytest.approx((25400 / 0.25, 25400 / 0.3))
            picture.save(tmp_path / "copy.png", dpi=(25400, 25400))
    assert io.read(tmp_path / "copy.png").spacing == pytest.approx((1, 1))
    header = (tmp_path / "a.hdr").read_text()
    (tmp_path / "a.hdr").write_text(header.replace("pixel size = {0.25,", "pixel size = {4,"))
    assert io.read(tmp_path / "a.hdr").spacing == (0.3, 4)


def test_a_map_that_was_taken_out_of_a_header_stays_out(tmp_path):
    io.write(tmp_path / "a.hdr", Scene(np.ones((8, 9), "u1"), transform=(2, 0, 5, 0, -2, 7)))
    header = (tmp_path / "a.hdr").read_text()
    (tmp_path / "a.hdr").write_text(header.replace("map info", "old map"))
    assert io.read(tmp_path / "a.hdr").transform is None


def test_the_optics_of_a_store_made_by_bioformats2raw(tmp_path, scene):
    root = tmp_path / "a.zarr"
    zarr.create_group(root, attributes={"ome": {"bioformats2raw.layout": 3}}).create_group("OME")
    io.write(tmp_path / "0.zarr", scene)
    del zarr.open_group((tmp_path / "0.zarr").rename(root / "0")).attrs["stnltv"]
    io.write(tmp_path / "a.tif", scene)
    (root / "OME/METADATA.ome.xml").write_text(tifffile.tiffcomment(tmp_path / "a.tif"), "utf-8")
    assert (io.read(root).optics.modality, io.read(root).optics.na) == (OPTICS.modality, 1.4)


@pytest.mark.parametrize("side", [20, 2048])
@pytest.mark.parametrize("shape", [(1, 40, 1), (3, 1, 40), (3, 41, 3), (4, 40, 4), (2, 1, 1)])
def test_thin_images(tmp_path, rng, monkeypatch, shape, side):
    monkeypatch.setattr(pyramid, "LARGE_SIDE", side)
    monkeypatch.setattr(pyramid, "TILE", 10)
    data = rng.integers(0, 99, shape, dtype=np.uint8)
    io.write(tmp_path / "a.tif", Scene(data, "ZYX"))
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        np.testing.assert_array_equal([page.asarray() for page in tif.pages], data)
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, data)
