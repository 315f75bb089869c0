"""What holds for every format."""

import math
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from rasterio.crs import CRS

from napari_stnltv import io
from napari_stnltv.io.common import blocks
from napari_stnltv.scene import Scene

STREAMED = ["out.ome.tif", "out.tif", "out.hdr", "out.npy", "out.ome.zarr"]
NAMES = [*STREAMED, "out.png"]
FIXTURES = Path(__file__).parent / "fixtures"
SETTINGS = {"version": 3, "p": math.inf, "note": "é <&amp;> {a, b};\n= %20", "psf": [0.25] * 9000}


@pytest.fixture
def scene(rng):
    return Scene(
        rng.integers(1, 250, (37, 45, 3)).astype(np.float32),
        "YXC",
        spacing=(20.0, 30.0),
        unit="m",
        channel_names=("rouge é", "a, b", "<c>"),
        wavelengths=(0.45, 0.55, 0.65),
        wavelength_unit="µm",
        nodata=255.0,
        bad_channels=(1,),
        crs=CRS.from_epsg(32633).to_wkt(),
        transform=(30.0, 0.0, 364095.0, 0.0, -20.0, 5809965.0),
        settings=SETTINGS,
    )


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr"])
def test_everything_survives(tmp_path, scene, name, kind, small_blocks):
    expected = scene.data.copy()
    scene.data[:2], expected[:2] = np.nan, 255
    data = {
        "numpy": scene.data,
        "dask": da.from_array(scene.data, chunks=((30, 7), (5, 40), 2)),
        "zarr": zarr.array(scene.data, chunks=(32, 32, 3)),
    }[kind]
    path = tmp_path / f"é {name}"
    report = io.write(path, replace(scene, data=data))
    assert (report.clipped, report.files) == (0, io.output_files(path))
    assert listing(tmp_path) == sorted(file.name for file in report.files)
    assert sum(map(io.is_image, tmp_path.iterdir())) == 1
    back = io.read(path)
    np.testing.assert_array_equal(back.data, expected)
    assert back.data.dtype == report.dtype == ("uint8" if name == "out.png" else "float32")
    for field in vars(scene).keys() - {"data", "extra"}:
        assert getattr(back, field) == getattr(scene, field), field


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.npy"])
@pytest.mark.parametrize(
    ("axes", "shape"), [("XCTYZ", (9, 2, 3, 8, 4)), ("TZCYX", (1, 3, 1, 8, 9)), ("ZYX", (4, 8, 3))]
)
def test_any_axis_order_comes_back(tmp_path, rng, name, axes, shape, reads_as):
    data = rng.random(shape)
    spacing = (0.1, 0.2, 0.3)
    io.write(tmp_path / name, Scene(data, axes.lower(), spacing, "µm"))
    assert reads_as(tmp_path / name, data, axes).spacing == spacing


@pytest.mark.parametrize(
    ("values", "dtype", "nodata", "expected", "clipped"),
    [
        ([-0.6, -0.4, 1.5, 255.4, 255.6, np.inf], "uint8", None, [0, 0, 2, 255, 255, 255], 3),
        ([np.nan, 0, 0.2, -7, 3], "uint8", 0, [0, 0, 1, 1, 3], 2),
        ([254.7, 300, np.nan], "uint8", 255, [254, 254, 255], 2),
        ([-9.2, -8.8, -9], "int16", -9, [-10, -8, -9], 2),
        ([2.0**63, -1e30], "int64", None, [2**63 - 1, -(2**63)], 2),
        (np.float32([2**31, 5]), "int32", None, [2**31 - 1, 5], 1),
        (np.int16([-5, 300, 7]), "uint8", np.nan, [0, 255, 7], 2),
        ([np.nan, 1 + 1e-12], "float32", 1, [1, 1 + 2.0**-23], 1),
        ([np.nan, 1e300, np.inf], "float32", None, [np.nan, np.finfo("f4").max, np.inf], 1),
        ([True, False], "uint8", None, [1, 0], 0),
    ],
)
def test_rounding_and_clipping(tmp_path, values, dtype, nodata, expected, clipped):
    report = io.write(tmp_path / "a.npy", Scene(np.array([values]), nodata=nodata), dtype=dtype)
    np.testing.assert_array_equal(
        np.load(tmp_path / "a.npy")[0], np.array(expected, dtype), strict=True
    )
    assert report.clipped == clipped


def test_nan_needs_nodata_in_an_integer_file(tmp_path):
    with pytest.raises(ValueError, match="write it as float, or give it a nodata value"):
        io.write(tmp_path / "a.tif", Scene(np.full((2, 2), np.nan)), dtype="uint8")
    assert listing(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "given", "stored"),
    [("a.hdr", "int8", "int16"), ("a.tif", "float16", "float32"), ("a.zarr", ">u2", "uint16")],
)
def test_default_type_holds_the_data(tmp_path, name, given, stored):
    io.write(tmp_path / name, Scene(np.eye(3, dtype=given)))
    np.testing.assert_array_equal(
        io.read(tmp_path / name).data, np.eye(3, dtype=stored), strict=True
    )


def never_computed(shape):
    return da.from_delayed(dask.delayed(pytest.fail)("samples were read"), shape, np.float32)


@pytest.mark.parametrize("function", [io.check_writable, io.write])
@pytest.mark.parametrize(
    ("name", "changes", "dtype", "message"),
    [
        ("a.jpg", {}, None, "use one of .ome.tif"),
        ("a.tif", {"axes": None}, None, "needs the axes"),
        ("a.hdr", {"axes": "ZYX"}, None, "ENVI cannot hold the Z"),
        ("a.tif", {"axes": "TYX", "crs": "EPSG:4326"}, None, "GeoTIFF cannot hold the T"),
        ("a.png", {}, None, "1 or 3 channels, not 5"),
        ("a.png", {}, "float32", "PNG cannot hold float32"),
        ("a.npy", {}, "same", "cannot hold 'same'"),
        ("a.npy", {"nodata": -1}, "uint8", "cannot hold the nodata value -1"),
        ("a.npy", {"nodata": 1e300}, None, "cannot hold the nodata"),
        ("a.npy", {"axes": "YXY"}, None, "once each"),
        ("a.npy", {"wavelengths": (1, 2)}, None, "wavelengths has 2 entries"),
        ("a.npy", {"settings": {"a": object()}}, None, "must be JSON"),
    ],
)
def test_refused_before_any_work(tmp_path, function, name, changes, dtype, message):
    scene = replace(Scene(never_computed((5, 8, 9)), "CYX"), **changes)
    with pytest.raises(ValueError, match=message):
        function(tmp_path / name, scene, dtype=dtype)
    assert listing(tmp_path) == []


@pytest.mark.parametrize("name", NAMES)
def test_overwriting(tmp_path, scene, name):
    path, unread = tmp_path / name, replace(scene, data=never_computed((37, 45, 3)))
    with pytest.raises(FileNotFoundError, match="create it first"):
        io.check_writable(tmp_path / "missing" / name, unread)
    for file in io.output_files(path):
        file.write_text("precious")
        with pytest.raises(FileExistsError, match=file.name):
            io.write(path, unread)
        io.check_writable(path, unread, overwrite=True)
        assert file.read_text() == "precious"
        file.unlink()
    io.write(path, scene)
    io.write(path, replace(io.read(path, lazy=True), settings={"new": 1}), overwrite=True)
    assert io.read(path).settings == {"new": 1}
    np.testing.assert_array_equal(io.read(path).data, scene.data)
    assert len(listing(tmp_path)) == len(io.output_files(path))


def test_an_ordinary_folder_is_never_overwritten(tmp_path, scene):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/thesis.tex").touch()
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        io.write(tmp_path / "a.zarr", scene, overwrite=True)


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def compute():
        (tmp_path / "a.tif").write_text("precious")
        return np.eye(2)

    with pytest.raises(FileExistsError):
        io.write(tmp_path / "a.tif", Scene(da.from_delayed(dask.delayed(compute)(), (2, 2), float)))
    assert (listing(tmp_path), (tmp_path / "a.tif").read_text()) == (["a.tif"], "precious")


@pytest.mark.parametrize("name", NAMES)
def test_ctrl_c_leaves_the_old_output(tmp_path, scene, name, monkeypatch):
    def interrupt(block, block_id):
        if block_id[0]:
            raise KeyboardInterrupt
        return block + 1

    io.write(tmp_path / name, scene)
    before = listing(tmp_path)
    monkeypatch.setattr(blocks, "_BATCH_BYTES", 1)
    data = da.from_array(scene.data, chunks=20).map_blocks(interrupt, meta=scene.data)
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        io.write(tmp_path / name, replace(scene, data=data), overwrite=True)
    assert listing(tmp_path) == before
    np.testing.assert_array_equal(io.read(tmp_path / name).data, scene.data)


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_rename_restores_the_old_pair(tmp_path, scene, failing, monkeypatch):
    io.write(tmp_path / "a.hdr", scene)
    rename, calls = Path.replace, iter(range(99))

    def flaky(source, target):
        if next(calls) == failing:
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(KeyboardInterrupt):
        io.write(tmp_path / "a.hdr", Scene(np.eye(4)), overwrite=True)
    assert listing(tmp_path) == ["a.hdr", "a.img"]
    np.testing.assert_array_equal(io.read(tmp_path / "a.hdr").data, scene.data)


FULL_DISK = """
import resource, sys, numpy as np
from napari_stnltv import io
from napari_stnltv.scene import Scene
data = np.random.default_rng(0).uniform(0, 255, (3, 200, 200))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for name in sys.argv[1:]:
    try:
        io.write(name, Scene(data, "CYX", transform=(2, 0, 0, 0, -2, 0)))
    except OSError:
        print(name)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_nothing(tmp_path):
    command = [sys.executable, "-B", "-c", FULL_DISK, *NAMES]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (run.stdout.split(), listing(tmp_path)) == (NAMES, [])


@pytest.mark.parametrize("name", STREAMED)
def test_large_images_are_streamed(tmp_path, name, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**19)
    monkeypatch.setattr(blocks, "_BATCH_BYTES", 2**19)
    data = np.broadcast_to(np.arange(2048.0), (768, 2048))
    io.write(tmp_path / name, Scene(data, transform=(2, 0, 0, 0, -2, 0)))
    tracemalloc.start()
    try:
        io.write(tmp_path / f"copy {name}", io.read(tmp_path / name, lazy=True))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 3
    np.testing.assert_array_equal(io.read(tmp_path / f"copy {name}").data[::97], data[::97])


def test_version_1_metadata_is_read():
    scene = io.read(FIXTURES / "version1.npy")
    np.testing.assert_array_equal(scene.data, np.arange(12).reshape(2, 3, 2))
    assert (scene.axes, scene.spacing, scene.unit) == ("YXC", (0.5, 0.25), "µm")
    assert (scene.channel_names, scene.wavelengths) == (("a", "b"), (450, 550))
    assert (scene.nodata, scene.bad_channels) == (-1, (1,))
    assert scene.settings == {"version": 1, "strength": 1.2}


@pytest.mark.parametrize(
    ("new", "message"), [('"version": 3,', "version 3.*pip install --upgrade"), ("", "damaged")]
)
def test_newer_or_damaged_metadata_is_refused(tmp_path, new, message):
    shutil.copy(FIXTURES / "version1.npy", tmp_path / "a.npy")
    record = (FIXTURES / "version1.npy.json").read_text()
    (tmp_path / "a.npy.json").write_text(record.replace('"version": 1,', new, 1))
    with pytest.raises(io.FileFormatError, match=message):
        io.read(tmp_path / "a.npy")


def test_what_a_batch_takes(tmp_path):
    others = ["a.raw", "a.tif.aux.xml", "._a.tif", "notes.txt", "b.npy.json", "lib.sli", "x.hdr"]
    for name in ["a.TIF", "b.npy", "c.nd2", *others]:
        (tmp_path / name).write_text("?")
    (tmp_path / "a.hdr").write_text("ENVI\nwavelength = {1,")
    (tmp_path / "lib.hdr").write_text("ENVI\nfile type = ENVI Spectral Library")
    for name in ("d.zarr", "folder", "folder.tif"):
        (tmp_path / name).mkdir()
    taken = sorted(path.name for path in tmp_path.iterdir() if io.is_image(path))
    assert taken == ["a.TIF", "a.hdr", "b.npy", "c.nd2", "d.zarr"]


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".img", ".lan", ".mat", ".npy", ".png", ".xyz"])
def test_missing_empty_and_foreign_files(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with pytest.raises(FileNotFoundError):
        io.read(path)
    for content in (b"", b"<html>Not found</html>" * 20):
        path.write_bytes(content)
        with pytest.raises(io.FileFormatError, match=path.name):
            io.read(path)


def test_options_that_do_not_apply():
    with pytest.raises(ValueError, match="shape does not apply"):
        io.read(FIXTURES / "version1.npy", shape=(2, 3))


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("rasterio", "a.tif", "geo"), ("h5py", "a.mat", "hdf5"), ("liffile", "a.lif", "bioio")],
)
def test_a_missing_extra_gives_the_line_to_install(
    tmp_path, scene, monkeypatch, module, name, extra
):
    io.write(tmp_path / "a.tif", scene)
    h5py.File(tmp_path / "a.mat", "w").close()
    (tmp_path / "a.lif").write_text("?")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "napari-stnltv\[{extra}\]"'):
        io.read(tmp_path / name)
    if module == "rasterio":
        with pytest.raises(io.MissingExtraError):
            io.check_writable(tmp_path / "b.tif", scene)


def test_importing_loads_nothing_heavy():
    code = "import sys, napari_stnltv.io; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"dask", "h5py", "napari", "numba", "PIL", "rasterio", "scipy", "tifffile", "zarr"}
    assert not heavy & set(loaded)
