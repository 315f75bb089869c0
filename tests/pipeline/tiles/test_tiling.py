"""Tiles: their geometry, the budget, and that they give the whole image's result."""

import gc
import os
import signal
import tempfile
import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.core.kernels.pool import thread_count
from napari_stnltv.core.memory import NotEnoughMemoryError
from napari_stnltv.pipeline.methods.denoising.route import Denoising
from napari_stnltv.pipeline.methods.inverse.route import Inversion
from napari_stnltv.pipeline.methods.route import ALIGNMENT, Footprint
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import Progress
from napari_stnltv.pipeline.restore import restore_steps
from napari_stnltv.pipeline.tiles import schedulers
from napari_stnltv.pipeline.tiles.budget import Allowance, lay_out, parse_size, tile_bytes
from napari_stnltv.pipeline.tiles.canvas import result_bytes
from napari_stnltv.pipeline.tiles.tiling import (
    Layout,
    choose_core,
    chunk_shape,
    place,
    result_shape,
)

pytestmark = pytest.mark.filterwarnings("ignore:The tiles that fit")


def job_of(image, axes=None, **settings):
    return prepare(image, st.Settings(axes=axes, **settings))


def room_for(job, core):
    """A budget that holds the result and a tile of about this core."""
    footprint = Denoising.footprint(job)
    layout = Layout(job.frames, job.shape[:-1], core, footprint.reach, 0)
    return 1.25 * tile_bytes(job, footprint, layout) + result_bytes(job)


@pytest.fixture(scope="module")
def strip():
    """A clean image, its noisy copy, and a budget that cuts it into four."""
    clean = photos.astronaut()[100:148, :480].astype(np.float32)
    noisy = st.degrade(clean, "YXC", sigma=12).data
    return clean, noisy, room_for(job_of(noisy, "YXC"), (48, 120))


@pytest.fixture(scope="module")
def tiled(strip):
    return st.restore(strip[1], "YXC", max_memory=strip[2]).image


@pytest.fixture
def copying(monkeypatch):
    """Replace the restoration by a copy, which shows where each sample goes."""
    calls = []

    def copy(plan, data):
        calls.append((data.shape, thread_count(), threading.get_ident()))
        yield Progress("Copying", 0.5, None, data.copy)
        return np.nan_to_num(data)

    monkeypatch.setattr(schedulers, "restore_block", copy)
    pretend_footprint(monkeypatch, 1000)
    return calls


def pretend_footprint(monkeypatch, pixel_bytes):
    def footprint(cls, job):
        return Footprint(pixel_bytes, *[(5,) * len(job.spatial)] * 2)

    for route in (Denoising, Inversion):
        monkeypatch.setattr(route, "footprint", classmethod(footprint))


@pytest.mark.parametrize(
    ("shape", "reach", "most"),
    [
        ((301, 517), (20, 20), 9000),
        ((200, 90, 90), (6, 14, 14), 120_000),
        ((9, 700), (30, 30), 999),
    ],
)
def test_tiles_cover_the_image_once_and_stay_within_their_size(shape, reach, most):
    layout = Layout(1, shape, choose_core(shape, reach, most), reach, 0)
    covered = np.zeros(shape, int)
    for tile in layout.tiles:
        covered[tile.core] += 1
        for core, padded, length, margin in zip(tile.core, tile.padded, shape, reach, strict=True):
            assert padded.start % ALIGNMENT == 0
            assert 0 <= padded.start <= max(core.start - margin, 0)
            assert min(core.stop + margin, length) <= padded.stop <= length
    assert (covered == 1).all()
    assert layout.largest <= most


def test_a_deep_stack_is_cut_along_z():
    assert choose_core((600, 40, 40), (8, 24, 24), 200_000)[1:] == (40, 40)


def test_no_two_tiles_share_a_chunk():
    job = job_of(da.zeros((2, 500, 5, 9000, 7000), dtype="u2", chunks=-1), "TZCYX")
    layout = lay_out(job, Denoising.footprint(job), Allowance("8GB"))
    chunks, shape = chunk_shape(job, layout), result_shape(job)
    assert np.prod(chunks) < 4e6
    for tile in layout.tiles:
        for span, chunk, length in zip(place(job, tile), chunks, shape, strict=True):
            assert span.indices(length)[0] % chunk == 0


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("512 MiB", 2**29), ("1e6", 1e6), (5, 5)])
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    "size", ["", "GB", "lots", "2 apples", "-1GB", 0, np.nan, np.inf, True, []]
)
def test_bad_sizes(size):
    with pytest.raises(ValueError, match="max_memory must be"):
        st.restore(np.ones((8, 8)), max_memory=size)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"upscale": 2}, "upscaling"),
        ({"method": "st-tv", "eta": 5.0}, "eta"),
        ({}, "smallest tile"),
        ({"operator": st.Blur(np.ones((3, 3)))}, "an operator"),
        ({"psf": np.ones((5, 5))}, "smallest tile"),
    ],
)
def test_what_cannot_fit_is_refused_unread(settings, cause):
    def unreadable(block):
        raise AssertionError("The image was read.")

    image = da.zeros((900, 900), chunks=300).map_blocks(unreadable, meta=np.empty((0, 0)))
    settings = dict(settings)
    options = {"operator": settings.pop("operator", None), "max_memory": "50kB"}
    with pytest.raises(
        NotEnoughMemoryError, match=r"needs (about|at least) [\d.]+ [MG]B"
    ) as refusal:
        st.restore(image, settings=st.Settings(**settings), **options)
    assert cause in str(refusal.value)


def test_tiles_give_the_whole_result_without_seams(strip, tiled):
    clean, noisy, size = strip
    job = job_of(noisy, "YXC")
    allowance = Allowance(size, held=result_bytes(job))
    assert len(lay_out(job, Denoising.footprint(job), allowance).tiles) > 2
    whole = st.restore(noisy, "YXC").image
    assert isinstance(tiled, np.ndarray)
    assert abs(st.snr(clean, tiled) - st.snr(clean, whole)) < 0.05
    worst_column = np.sqrt(np.square(tiled - whole).mean(axis=(0, 2))).max()
    assert worst_column < 0.05 * 12


@pytest.mark.parametrize(
    ("axes", "time", "size"),
    [("CXZY", None, "27MB"), ("YTXC", None, "1.3MB"), ("XCTY", "joint", "14MB")],
)
def test_every_sample_returns_to_its_place(copying, rng, axes, time, size):
    image = rng.random([{"C": 2, "T": 14, "Z": 40, "Y": 37, "X": 50}[a] for a in axes], "f4")
    result = st.restore(image, axes, settings=st.Settings(time=time), max_memory=size)
    assert len(copying) > (14 if axes == "YTXC" else 1)
    np.testing.assert_array_equal(result.image, image)


class Watched:
    """An array that notes the size of every read."""

    def __init__(self, array):
        self.array, self.reads = array, []
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, index):
        self.reads.append(self.array[index].size)
        return self.array[index]


def test_a_large_lazy_image_is_read_in_parts_and_restored_to_disk(
    copying, rng, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pretend_footprint(monkeypatch, 60)
    source = Watched(rng.random((1500, 1500), "f4"))
    image = st.restore(source, max_memory="16MB", nodata=-1).image
    assert max(source.reads) < source.array.size / 4
    assert isinstance(image, da.Array)
    np.testing.assert_array_equal(image, source.array)
    assert list(tmp_path.iterdir())
    del image
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("lazy", [zarr.array, da.from_array])
def test_zarr_and_dask_give_the_same_result(strip, tiled, lazy):
    result = st.restore(lazy(strip[1], chunks=(32, 100, 3)), "YXC", max_memory=strip[2])
    np.testing.assert_array_equal(result.image, tiled)


@pytest.mark.parametrize(
    ("threads", "size", "each"), [(4, "300MB", 1), (4, "16MB", 4), (1, "1GB", 1)]
)
def test_threads_and_memory_are_shared_among_tiles(copying, rng, threads, size, each):
    image = rng.random((1100, 1100), "f4")
    result = st.restore(image, max_memory=size, threads=threads)
    np.testing.assert_array_equal(result.image, image)
    assert {count for _, count, _ in copying} == {each}
    together = len({thread for *_, thread in copying})
    assert together * each <= threads
    assert together * 1000 * max(np.prod(shape) for shape, *_ in copying) <= parse_size(size)


def test_progress_rises_and_shows_the_whole_estimate(strip, tiled):
    fractions, estimates = [], []

    def listen(report):
        fractions.append(report.fraction)
        if report.estimate is not None and report.fraction > 0.6 and not estimates:
            estimates.append(report.estimate())

    st.restore(strip[1], "YXC", max_memory=strip[2], progress=listen)
    assert (np.diff(fractions) > -1e-9).all()
    assert fractions[-1] == 1
    assert estimates[0].shape == tiled.shape
    np.testing.assert_array_equal(estimates[0][:, :60], tiled[:, :60])
    assert np.isnan(estimates[0][:, -1]).all()


def test_cancelling_stops_the_tiles_in_progress(copying, rng, monkeypatch):
    running = set()

    def endless(plan, data):
        running.add(id(data))
        try:
            while True:
                yield Progress("Going on", 0.5)
        finally:
            running.remove(id(data))

    def cancel(report):
        if len(running) == 2:
            raise InterruptedError

    monkeypatch.setattr(schedulers, "restore_block", endless)
    before = set(threading.enumerate())
    with pytest.raises(InterruptedError):
        st.restore(rng.random((1100, 1100), "f4"), max_memory="300MB", threads=2, progress=cancel)
    started = set(threading.enumerate()) - before
    assert all(thread.name.startswith("stnltv") for thread in started)


def test_an_error_in_a_tile_reaches_the_caller(copying, rng, monkeypatch):
    def failing(plan, data):
        yield Progress("Going on", 0.5)
        raise OSError("The disk is gone.")

    monkeypatch.setattr(schedulers, "restore_block", failing)
    with pytest.raises(OSError, match="disk is gone"):
        st.restore(rng.random((1100, 1100), "f4"), max_memory="300MB", threads=2)


def test_closing_the_steps_restores_no_more_tiles(copying, rng):
    steps = restore_steps(job_of(rng.random((200, 200), "f4")), "4MB")
    next(report for report in steps if report.stage == "Copying")
    steps.close()
    assert len(copying) == 1


@pytest.mark.parametrize(("nodata", "upscale"), [(-9999, 1), (np.nan, 1), (-9999, 2)])
def test_the_border_stays_and_holes_are_filled(strip, nodata, upscale):
    image = strip[1][:32, :40].copy()
    outside = np.tri(32, 40, -18, bool)
    image[outside] = image[8:11, 20:23] = image[:2, :, 1] = nodata
    result = st.restore(st.Scene(image, "YXC", nodata=nodata), upscale=upscale).image
    expected = outside.repeat(upscale, 0).repeat(upscale, 1)
    np.testing.assert_array_equal(np.isnan(result), np.dstack([expected] * 3))


def test_a_gap_wider_than_a_tile_is_filled_but_a_lost_frame_is_not(strip):
    series = np.stack([strip[1][:24], np.full((24, 480, 3), np.nan, "f4")])
    series[0, :, 100:400] = np.nan
    size = room_for(job_of(series, "TYXC"), (24, 60))
    first, lost = st.restore(series, "TYXC", max_memory=size).image
    assert np.isfinite(first).all()
    np.testing.assert_allclose(first[12, 250], np.nanmean(series[0], axis=(0, 1)), atol=5)
    assert np.isnan(lost).all()


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(strip, tiled):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False}
    killed = []

    def kill_a_busy_worker(report):
        # A report comes before the scheduler has the new tile, and the next may come after it.
        for _ in range(200 if "cluster" in report.stage and report.fraction > 0.2 else 0):
            if killed:
                return
            if busy := [address for address, tasks in client.processing().items() if tasks]:
                killed.append(pids[busy[0]])
                os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)
        result = st.restore(strip[1], "YXC", max_memory=strip[2], progress=kill_a_busy_worker)
        assert killed[0] not in client.run(os.getpid).values()
    np.testing.assert_array_equal(result.image, tiled)
