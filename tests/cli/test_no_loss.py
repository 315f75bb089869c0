"""No run harms what it reads, mixes with another, or passes over a part of a file."""

import shutil
from pathlib import Path

import filelock
import numpy as np
import pytest
import tifffile
import zarr
from sets import write_ome_set, write_plate

import napari_stnltv as st
from napari_stnltv.cli.runs import restoration
from napari_stnltv.cli.runs.claim import claimed
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.io.common import pyramid

FIXTURES = Path(__file__).parent / "fixtures"
HEADER = (
    "ENVI\nsamples = 16\nlines = 16\nbands = 2\ndata type = 12\ninterleave = bsq\nbyte order = 0"
)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def data(rng):
    """Two positions of two channels, each plane with a level of its own."""
    return rng.poisson([[[[100]], [[400]]], [[[900]], [[1600]]]], (2, 2, 16, 16)).astype("<u2")


@pytest.mark.parametrize(
    "line",
    [
        "restore a.img.hdr a.hdr",
        "restore b.dat b.img",
        "degrade b.dat b.hdr --sigma 1",
        "restore plate.zarr/A/1/0 plate.zarr",
        "restore plate.zarr plate.zarr/out.zarr",
        "restore plate.zarr plate.zarr/results/",
        "restore set/p0c0.ome.tif set/p1c1.ome.tif",
        "restore set set/out.tif",
        "restore in.tif bead.tif --psf bead.tif",
        "degrade in.tif bead.tif --psf bead.tif",
        "report in.tif bead.tif bead.tif",
        "psf bead.tif --beads bead.tif",
        "restore in.tif link.tif",
        "restore in.tif out.npy --settings out.npy.json",
        "unmix b.dat spectra.npy --spectra spectra.npy",
        "restore set/bead.png . --psf bead.tif",
        "restore in.tif other.tif --psf other.tif.unfinished/bead.tif",
    ],
)
def test_overwrite_never_harms_what_is_read(stnltv, data, line):
    for samples, header in (("a.img", "a.img.hdr"), ("b.dat", "b.hdr")):
        data[0].tofile(samples)
        Path(header).write_text(HEADER)
    write_plate("plate.zarr", data)
    write_ome_set(Path("set"), data)
    Path("other.tif.unfinished").mkdir()
    for name in ("in.tif", "bead.tif", "other.tif.unfinished/bead.tif", "set/bead.png"):
        st.write(name, st.Scene(data[0, 0, :5, :5]))
    Path("link.tif").hardlink_to("in.tif")
    st.Settings().save("out.npy.json")
    np.save("spectra.npy", np.eye(2))
    before = contents()
    assert "the input" in stnltv.refuses(f"{line} --overwrite")
    assert contents() == before


@pytest.mark.parametrize(
    ("inputs", "names"),
    [
        ("set", ["p0c0.ome.tif", "p1c0.ome.tif"]),
        ("set/p1c1.ome.tif set/p0c1.ome.tif set/p0c0.ome.tif", ["p0c1.ome.tif", "p1c1.ome.tif"]),
        ("plate.zarr", [f"plate_{well}_{n}.zarr" for well in ("A_1", "B_12") for n in (0, 1)]),
        ("tiles.tif", ["tiles_tile_0.tif", "tiles_tile_1.tif"]),
    ],
)
def test_a_batch_restores_each_image_once(stnltv, data, inputs, names):
    write_plate("plate.zarr", data)
    write_ome_set(Path("set"), data)
    tifffile.imwrite("tiles.tif", data, metadata={"axes": "RCYX"})
    assert "warning" not in stnltv(f"restore {inputs} out --noise 20").err.replace(
        "warning: Little", ""
    )
    assert {path.name for path in Path("out").iterdir()} == {*names, "stnltv-batch.csv"}
    means = [st.read(f"out/{name}").data.mean((-2, -1)) for name in names]
    assert np.ravel(means) == pytest.approx([100, 400, 900, 1600], rel=0.03)
    assert f"0 restored, {len(names)} done" in stnltv(f"restore {inputs} out --noise 20").out


def test_info_lists_the_images(stnltv, data):
    write_plate("plate.zarr", data)
    assert "B/12/1" in stnltv("info plate.zarr").out


def test_a_folder_of_planes_is_restored_into_one_file(stnltv, data):
    Path("planes").mkdir()
    for index, plane in enumerate(data[0]):
        tifffile.imwrite(f"planes/a_ch{index}.tif", plane)
    stnltv("restore planes out.ome.tif")
    assert st.read("out.ome.tif").data.mean((1, 2)) == pytest.approx([100, 400], rel=0.03)


def test_results_of_the_first_release_count_as_done(stnltv):
    shutil.copytree(FIXTURES / "batch-0.1.0", ".", dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "version1", "out/a.tif.unfinished")
    before, line = contents(), "restore in out --noise 7 --strength 1.5"
    assert "0 restored, 1 done already" in stnltv(line).out
    assert "other settings" in stnltv.refuses(f"{line} --stripes off")
    table = Path("out/stnltv-batch.csv")
    assert "a.tif,a.tif,unchecked" in table.read_text("utf-8")
    table.unlink()
    assert contents() == before
    assert "1 restored" in stnltv(f"{line} --overwrite").out


def test_a_result_that_cannot_fit_its_disk_is_refused_before_hashing(stnltv, monkeypatch):
    monkeypatch.delattr(restoration, "input_digest")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 10**6))
    zarr.create_array("in.zarr", shape=(10**4, 10**4), chunks=(999, 999), dtype="u2")
    assert "disk has 1 MB free" in stnltv.refuses("restore in.zarr out.zarr")
    Path("old.ome.tif").write_bytes(b"an old output")
    Path("out.zarr.unfinished").mkdir()
    for target in ("old.ome.tif", "out.zarr"):
        assert "disk has 1 MB free" in stnltv.refuses(f"restore in.zarr {target} --overwrite")
    Path("results").mkdir()
    Path("results/in.npy").write_bytes(b"an old output")
    assert "disk has 1 MB free" in stnltv.run("restore in.zarr results/ --format npy").err


@pytest.fixture
def series(stnltv, data):
    st.write("in.tif", st.Scene(data.reshape(4, 16, 16), "TYX"))
    stnltv("restore in.tif straight.npy")
    return np.load("straight.npy")


def after_three_tiles(action):
    def put_and_act(self, *args):
        put(self, *args)
        if len(self.clipped) == 3:
            patch.undo()
            action()

    put, patch = Unfinished.put, pytest.MonkeyPatch()
    patch.setattr(Unfinished, "put", put_and_act)


def interrupt():
    raise KeyboardInterrupt


CHUNKS = Path("out.zarr.unfinished/image.zarr/0/c")


@pytest.mark.parametrize(
    ("harm", "kept"),
    [
        (lambda: shutil.rmtree(CHUNKS / "1"), 2),
        (lambda: (CHUNKS / "1/0/0").write_bytes(b""), 2),
        (lambda: (CHUNKS / "1/0/0").write_bytes((CHUNKS / "1/0/0").read_bytes()[:99]), 2),
        (lambda: shutil.copy(CHUNKS / "0/0/0", CHUNKS / "2/0/0"), 2),
        (lambda: Path("out.zarr.unfinished/tiles.txt").write_bytes(b"0 0\n\0\0\n3 0\n"), 1),
    ],
)
def test_resuming_redoes_each_tile_that_is_not_as_it_was(stnltv, series, harm, kept):
    after_three_tiles(interrupt)
    assert stnltv.run("restore in.tif out.zarr").status == 130
    harm()
    outcome = stnltv("restore in.tif out.zarr")
    assert f"{kept} of them from an earlier run" in outcome.out
    assert "lost or damaged" in outcome.err
    np.testing.assert_array_equal(st.read("out.zarr").data, series)


def test_a_tile_lost_during_the_run_is_not_published(stnltv, series):
    after_three_tiles(lambda: shutil.rmtree(CHUNKS / "0"))
    assert "lost or changed" in stnltv.refuses("restore in.tif out.zarr")
    assert not Path("out.zarr").exists()
    stnltv("restore in.tif out.zarr")
    np.testing.assert_array_equal(st.read("out.zarr").data, series)


@pytest.mark.parametrize(("held", "asked"), [("out.tif", "out.tif"), ("out.hdr", "out.img")])
def test_an_output_has_one_run_at_a_time(stnltv, noisy, held, asked):
    with claimed(Path(held)):
        assert "still writing" in stnltv.refuses(f"restore noisy.tif {asked} --overwrite")
        assert "still writing" in stnltv.refuses(f"restore noisy.tif {asked} --overwrite")


def test_where_locks_do_not_reach_the_run_that_is_overtaken_stops(stnltv, series, monkeypatch):
    def second_run():
        after_three_tiles(interrupt)
        assert stnltv.run("restore in.tif out.zarr --strength 3 --overwrite").status == 130

    monkeypatch.setattr(filelock.FileLock, "acquire", lambda self: None)
    after_three_tiles(second_run)
    assert "taken over" in stnltv.refuses("restore in.tif out.zarr")
    stnltv("restore in.tif out.zarr --strength 3")
    expected = st.restore(st.read("in.tif"), strength=3).image
    np.testing.assert_array_equal(st.read("out.zarr").data, expected)


def test_a_large_result_made_in_tiles_has_its_pyramid(stnltv, series, monkeypatch):
    monkeypatch.setattr(pyramid, "LARGE_SIDE", 16)
    monkeypatch.setattr(pyramid, "TILE", 8)
    stnltv("restore in.tif out.zarr")
    stnltv("restore in.tif out.tif")
    half = series.reshape(4, 8, 2, 8, 2).mean((2, 4))
    np.testing.assert_allclose(zarr.open_array("out.zarr/1")[:], half, rtol=1e-6)
    np.testing.assert_allclose(tifffile.imread("out.tif", level=1), half, rtol=1e-6)


def test_a_border_with_a_fill_for_each_band_stays_nodata(stnltv, rng):
    cube = rng.normal(1000, 20, (24, 24, 4)).astype("f4")
    cube[:, :6] = -1, -1, -50, -50
    np.save("in.npy", cube)
    stnltv("restore in.npy out.npy --axes YXC --nodata=-1")
    result = np.load("out.npy")
    assert (result[:, :6] == -1).all()
    assert result[:, 6:].min() > 900
