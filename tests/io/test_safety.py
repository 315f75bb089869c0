"""Sizes that cannot be, sidecars that have gone stale, and saving over a scene's own files."""

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from napari_stnltv import Scene, io

MAP = (10.0, 0.0, 500.0, 0.0, -10.0, 4000.0)
WORLD = "2\n0.5\n0.25\n-3\n100\n900\n"


def header(cube, more=""):
    lines, samples, bands = cube.shape
    return (
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\nbyte order = 0\n"
        f"interleave = bip\ndata type = {4 if cube.dtype.kind == 'f' else 12}\n{more}\n"
    )


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    import h5py

    zarr.create_array(tmp_path / "a.zarr", shape=(10**7, 10**7), chunks=(64, 64), dtype="u1")
    zarr.create_array(tmp_path / "b.zarr", shape=(10**6, 10**6), chunks=(10**6,) * 2, dtype="u1")
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("a", (10**6,) * 3, "u1", chunks=(8, 8, 8))
    for name, shape in (("e.zarr", (900_000_000, 8, 8)), ("f.zarr", (200_000, 8, 8))):
        zarr.create_array(tmp_path / name, shape=shape, dtype="u1", dimension_names=list("cyx"))
    tifffile.imwrite(tmp_path / "d.ome.tif", np.ones((2, 8, 8), "u1"), metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment(tmp_path / "d.ome.tif")
    tifffile.tiffcomment(tmp_path / "d.ome.tif", xml.replace('SizeZ="2"', 'SizeZ="900000000"'))
    for path in tmp_path.iterdir():
        with pytest.raises(io.FileFormatError, match=r"declares [\d,]+ .*the limit is"):
            io.read(path, lazy=True)


@pytest.mark.parametrize("compression", ["zlib", "lzw", "packbits"])
def test_a_strip_holds_no_more_than_its_codec_allows(tmp_path, rng, compression):
    path, blank = tmp_path / "a.tif", np.zeros((2048, 2048), "u2")
    options = {"compression": compression, "metadata": None, "rowsperstrip": 2048}
    tifffile.imwrite(path, blank, **options)
    np.testing.assert_array_equal(io.read(path).data, blank)
    tifffile.imwrite(path, rng.integers(0, 255, (64, 64), "u1"), **options)
    with tifffile.TiffFile(path, mode="r+") as tif:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tif.pages.first.tags[tag].overwrite(6000, dtype=4)
    with pytest.raises(io.FileFormatError, match="far too small"):
        io.read(path, lazy=True)


def test_terabytes_open_lazily_and_are_not_loaded(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6, 10**6), chunks=(512, 512), dtype="u2")
    assert io.read(tmp_path / "a.zarr", lazy=True).data.nbytes == 2e12
    with pytest.raises(ValueError, match="lazy=True"):
        io.read(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("name", "world"), [("a.tif", "a.tfw"), ("a.png", "a.pgw"), ("a.jpg", "a.wld")]
)
def test_a_world_file_places_an_image_as_in_gdal(tmp_path, name, world):
    Image.fromarray(np.ones((8, 9), np.uint8)).save(tmp_path / name)
    (tmp_path / world).write_text(WORLD)
    with rasterio.open(tmp_path / name) as dataset:
        assert io.read(tmp_path / name).transform == tuple(dataset.transform)[:6]
        assert dataset.transform.a == 2
    assert tmp_path / world in io.input_files(tmp_path / name)


@pytest.mark.parametrize("rotation", ["", ", rotation=30", ", rotation=-75.5", ", rotation=180"])
def test_an_envi_map_is_placed_as_in_gdal(tmp_path, cube, rotation):
    cube.tofile(tmp_path / "a.img")
    place = "UTM, 10.5, 20.5, 500000, 4000000, 30, 20, 13, North, North America 1983, units=Meters"
    (tmp_path / "a.hdr").write_text(header(cube, f"map info = {{{place}{rotation}}}"))
    scene = io.read(tmp_path / "a.hdr")
    with rasterio.open(tmp_path / "a.img") as dataset:
        assert scene.transform == pytest.approx(tuple(dataset.transform)[:6], abs=1e-6)
        assert rasterio.CRS.from_wkt(scene.crs) == dataset.crs


@pytest.mark.parametrize(
    ("name", "stale"),
    [
        ("a.tif", ["a.tif.ovr", "a.tif.aux.xml", "a.tif.msk", "a.tfw", "a.wld"]),
        ("a.png", ["a.png.aux.xml", "a.pgw"]),
        ("a.hdr", ["a.img.aux.xml", "a.img.ovr", "a.img.hdr", "a.sta"]),
    ],
)
def test_stale_sidecars_go_with_their_file(tmp_path, name, stale):
    scene = Scene(np.ones((8, 9), "u1"), transform=MAP)
    files = io.write(tmp_path / name, scene).files
    others = ("a.txt", "a.tab", "a.aux")
    for side in (*stale, *others):
        (tmp_path / side).write_text("old")
    io.write(tmp_path / name, scene, overwrite=True)
    assert set(tmp_path.iterdir()) == {*files, *(tmp_path / other for other in others)}


def test_a_sidecar_of_another_image_too_stays(tmp_path):
    for name in ("a.tif", "a.png"):
        io.write(tmp_path / name, Scene(np.ones((8, 9), "u1")))
    (tmp_path / "a.wld").write_text(WORLD)
    io.write(tmp_path / "a.tif", Scene(np.ones((8, 9), "u1")), overwrite=True)
    assert (tmp_path / "a.wld").exists()


def test_a_scene_is_saved_over_its_own_image_and_no_more(tmp_path, cube):
    cube.tofile(tmp_path / "b.dat")
    (tmp_path / "b.hdr").write_text(header(cube))
    group = zarr.create_group(tmp_path / "plate.zarr")
    for well in "AB":
        group.create_array(well, data=cube[..., 0])
    for source, variable, target in [
        ("b.dat", None, "b.img"),
        ("plate.zarr/A", None, "plate.zarr"),
        ("plate.zarr", "A", "plate.zarr"),
    ]:
        scene = io.read(tmp_path / source, variable=variable)
        with pytest.raises(FileExistsError, match="would replace"):
            io.write(tmp_path / target, scene, overwrite=True)
    for name in ("c.hdr", "c.zarr", "c.tif", "c.npy"):
        io.write(tmp_path / name, Scene(cube, "YXC"))
        io.write(tmp_path / name, io.read(tmp_path / name, lazy=True), overwrite=True)
        np.testing.assert_array_equal(io.read(tmp_path / name).data, cube)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("other", [-999.9, -0.9999, 0, 65535])
def test_a_border_with_other_fill_values_is_all_nodata(tmp_path, rng, other, lazy):
    cube = rng.normal(1000, 30, (40, 230, 6)).astype("<f4")
    cube[:, :9, :4], cube[:, :9, 4:] = -9999, other
    cube.tofile(tmp_path / "a.img")
    (tmp_path / "a.hdr").write_text(header(cube, "data ignore value = -9999"))
    with pytest.warns(io.FileWarning, match="in 2 bands"):
        data = np.asarray(io.read(tmp_path / "a.hdr", lazy=lazy).data)
    cube[:, :9] = -9999
    np.testing.assert_array_equal(data, cube, strict=True)


def test_a_flat_colour_that_meets_nodata_in_one_band_is_data(tmp_path, rng):
    cube = rng.integers(1, 200, (40, 40, 3)).astype("<u2")
    cube[:, :9] = 0, 255, 255
    cube.tofile(tmp_path / "a.img")
    (tmp_path / "a.hdr").write_text(header(cube, "data ignore value = 0"))
    np.testing.assert_array_equal(io.read(tmp_path / "a.hdr").data, cube)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("bands", "packing"), [(256, 0), (512, 2), (1, 0), (257, 0)])
def test_the_byte_order_of_a_lan_file(tmp_path, rng, order, bands, packing):
    data = rng.integers(0, 99, (5, bands, 7)).astype(order + ("i2" if packing else "u1"))
    fields = np.array([packing, bands], f"{order}u2"), np.array([7, 5], f"{order}i4")
    start = b"HEAD74" + fields[0].tobytes() + bytes(6) + fields[1].tobytes()
    (tmp_path / "a.lan").write_bytes(start.ljust(128, b"\0") + data.tobytes())
    np.testing.assert_array_equal(io.read(tmp_path / "a.lan").data, data.transpose(0, 2, 1))


def test_a_file_of_several_images_is_not_replaced_by_one_of_them(tmp_path, cube):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, cube.T, metadata={"axes": "RYX"})
    with pytest.raises(FileExistsError, match="more than this image"):
        io.write(path, io.read(path, variable="2"), overwrite=True)


def test_nodata_that_a_sidecar_gives_band_by_band(tmp_path, cube):
    io.write(tmp_path / "a.tif", Scene(cube.T[:2], "CYX", transform=MAP))
    values = cube[0, 0, :2]
    bands = (
        f'<PAMRasterBand band="{n + 1}"><NoDataValue>{v}</NoDataValue></PAMRasterBand>'
        for n, v in enumerate(values)
    )
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    scene = io.read(tmp_path / "a.tif")
    assert (scene.data[:, 0, 0] == scene.nodata).all()
