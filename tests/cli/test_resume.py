"""Tiled runs that are killed, fail, or go to a cluster."""

import errno
import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv import io
from napari_stnltv.cli.provenance import Provenance
from napari_stnltv.cli.runs.unfinished import State, Unfinished
from napari_stnltv.pipeline.methods.denoising.route import Denoising
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.tiles.budget import tile_bytes
from napari_stnltv.pipeline.tiles.tiling import Layout

# The command, which stalls with its third tile in the store but not yet in the list of tiles.
STALLING = """
import sys, time
import zarr
from napari_stnltv.cli import main

store, calls = zarr.Array.__setitem__, []

def stall(*args):
    store(*args)
    calls.append(None)
    if len(calls) == 3:
        print("stalled", flush=True)
        time.sleep(600)

zarr.Array.__setitem__ = stall
main(sys.argv[1:])
"""
FIXTURE = Path(__file__).parent / "fixtures" / "version1"


@pytest.fixture
def tiling(stnltv):
    """Write in.tif, and return the options that cut it into several tiles."""
    data = st.degrade(photos.camera()[200:224, :480], sigma=8).data
    data[:3, :300] = -1
    scene = st.Scene(data, "YX", (0.5, 0.5), "µm", nodata=-1)
    st.write("in.tif", scene)
    job = prepare(scene)
    footprint = Denoising.footprint(job)
    layout = Layout(1, data.shape, (24, 96), footprint.reach, 0)
    return f"--max-memory {tile_bytes(job, footprint, layout)}"


@pytest.fixture
def uninterrupted(stnltv, tiling):
    stnltv(f"restore in.tif straight.npy {tiling}")
    return st.read("straight.npy")


@pytest.fixture
def stopped(stnltv, tiling, monkeypatch):
    """A run towards out.tif that met a full disk at its third tile."""
    put = Unfinished.put

    def fill_up(self, *args):
        if len(self.clipped) == 2:
            with (self.folder / "tiles.txt").open("a") as log:
                log.write("3")
            raise OSError(errno.ENOSPC, "No space left on device")
        put(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Unfinished, "put", fill_up)
        assert "No space left" in stnltv.refuses(f"restore in.tif out.tif {tiling}")
    assert not Path("out.tif").exists()


def assert_same(name, expected):
    result = st.read(name)
    np.testing.assert_array_equal(result.data, expected.data)
    assert (result.settings, result.spacing) == (expected.settings, (0.5, 0.5))
    assert (result.data[:3, :300] == -1).all()
    assert not Path(f"{name}.unfinished").exists()


def test_a_killed_run_ends_with_the_uninterrupted_result(stnltv, tiling, uninterrupted):
    line = f"restore in.tif out.zarr {tiling}"
    with subprocess.Popen([sys.executable, "-c", STALLING, *line.split()], stdout=-1) as process:
        try:
            assert process.stdout.readline().strip() == b"stalled"
            assert "still writing" in stnltv.refuses(line)
        finally:
            process.kill()
    assert not Path("out.zarr").exists()
    assert "unfinished" in stnltv.refuses("info out.zarr.unfinished/image.zarr")
    assert "2 of them from an earlier run" in stnltv(line).out
    assert_same("out.zarr", uninterrupted)


def test_a_run_goes_on_with_its_own_tiles_after_a_full_disk(stnltv, uninterrupted, stopped):
    assert "2 of them from an earlier run" in stnltv("restore in.tif out.tif").out
    assert_same("out.tif", uninterrupted)


def test_a_failure_while_writing_the_output_loses_no_tile(
    stnltv, tiling, uninterrupted, monkeypatch
):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(io, "write", full)
        stnltv.refuses(f"restore in.tif out.tif {tiling}")
    monkeypatch.delattr(Unfinished, "put")
    stnltv(f"restore in.tif out.tif {tiling}")
    assert_same("out.tif", uninterrupted)


def test_another_run_is_not_resumed(stnltv, tiling, stopped):
    line = f"restore in.tif out.tif {tiling}"
    assert "other settings" in stnltv.refuses(f"{line} --strength 2")
    assert "other settings" in stnltv.refuses(f"{line} --dtype int16")
    assert "smallest tile" in stnltv.refuses(f"{line} --max-memory 1kB")
    assert "tiles that need" in stnltv.refuses(f"{line} --max-memory 280kB")
    scene = st.read("in.tif")
    scene.data[-1, -1] += 1
    st.write("in.tif", scene, overwrite=True)
    assert "another input" in stnltv.refuses(line)
    assert "earlier run" not in stnltv(f"{line} --overwrite").out


def test_time_points_are_kept_one_by_one_and_replace_an_old_store(stnltv, noisy):
    series = np.stack([noisy, noisy[::-1]], axis=2)
    st.write("in.tif", st.Scene(series, "YXTC"))
    st.write("out.zarr", st.Scene(noisy, "YXC"))
    outcome = stnltv("restore in.tif out.zarr --overwrite --dtype int8")
    exact = st.restore(series, "YXTC").image.round()
    np.testing.assert_array_equal(st.read("out.zarr").data, exact.clip(-128, 127))
    over = exact > 127
    assert f"{over.sum():,} samples ({100 * over.mean():.1f} %) were clipped" in outcome.err


def test_a_folder_of_other_files_is_never_removed(stnltv, tiling):
    Path("out.tif.unfinished").mkdir()
    Path("out.tif.unfinished/thesis.txt").touch()
    assert "Move it away" in stnltv.refuses(f"restore in.tif out.tif {tiling} --overwrite")
    assert Path("out.tif.unfinished/thesis.txt").exists()


def test_a_scheduler_gives_the_local_result(stnltv, tiling, uninterrupted):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        stnltv(f"restore in.tif out.zarr {tiling} --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 2
    assert_same("out.zarr", uninterrupted)


def test_a_scheduler_that_does_not_answer_is_named(stnltv, noisy, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("napari_stnltv.cli.runs.batch._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        error = stnltv.refuses(f"restore noisy.tif out.tif --scheduler {address}")
    assert f"No Dask scheduler answered at {address}" in error
    assert not Path("out.tif").exists()


def test_version_1_of_the_state_is_read_and_written(tmp_path):
    work = Unfinished(tmp_path / "out.zarr")
    shutil.copytree(FIXTURE, work.folder)
    (work.folder / "image.zarr").mkdir()
    layout = Layout(2, (100, 500), (60, 252), (24, 24), 40_000_000)
    assert work.state() == State(Provenance("0" * 32, "f" * 32), layout, "0.1.0")
    assert work.state().dumps() == (FIXTURE / "state.json").read_text()
    work.resume()
    assert work.clipped == {0: 0, 2: 17}
    # The numbers in the list mean nothing unless the tiles keep their order.
    assert [(tile.frame, tile.core[0].start, tile.core[1].start) for tile in layout.tiles[1:5]] == [
        (0, 0, 252), (0, 60, 0), (0, 60, 252), (1, 0, 0),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 2}, "Upgrade"), ({"layout": 1}, "damaged"), ({"release": "0.0"}, "release 0.0")],
)
def test_a_state_that_is_not_understood_is_refused(stnltv, noisy, change, cause):
    Path("out.tif.unfinished/image.zarr").mkdir(parents=True)
    state = json.loads((FIXTURE / "state.json").read_text()) | change
    Path("out.tif.unfinished/state.json").write_text(json.dumps(state))
    assert cause in stnltv.refuses("restore noisy.tif out.tif")
