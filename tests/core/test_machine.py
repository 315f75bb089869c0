"""Limits of jobs and containers, forks, a cache that cannot be used, and a store that has gone."""

import gc
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest

import napari_stnltv as st
from napari_stnltv.core import quotas
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.memory import available_memory

GB = 2**30


@pytest.fixture
def machine(monkeypatch):
    """64 cores and 100 GB free, with the given files under /sys/fs/cgroup and variables."""

    def build(groups, files, **variables):
        def read_text(path):
            try:
                return str(listed[path.as_posix()])
            except KeyError:
                raise FileNotFoundError(path) from None

        listed = {f"/sys/fs/cgroup/{name}": value for name, value in files.items()}
        listed |= {"/proc/self/cgroup": groups} if groups else {}
        monkeypatch.setattr(Path, "read_text", read_text)
        monkeypatch.setattr(os, "environ", variables)

    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(quotas, "_own_memory", lambda kind: GB)
    return build


@pytest.mark.parametrize(
    ("groups", "files", "variables", "gigabytes", "cores"),
    [
        (None, {}, {}, 100, 64),
        ("0::/job/step\n", {"job/memory.max": 2 * GB, "job/step/memory.max": "max"}, {}, 2, 64),
        (
            "0::/job/step\n",
            {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 1"},
            {},
            100,
            3,
        ),
        (
            "0::/\n",
            {
                "memory.max": 8 * GB,
                "memory.current": 7 * GB,
                "memory.stat": f"anon {3 * GB}\nactive_file {GB}\ninactive_file {3 * GB}",
            },
            {},
            5,
            64,
        ),
        (
            "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
            {
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": GB,
                "cpu,cpuacct/cpu.cfs_quota_us": 400000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            {},
            3,
            4,
        ),
        ("3:cpu:/\n", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, {}, 100, 64),
        (None, {}, {"SLURM_MEM_PER_CPU": "2048", "SLURM_CPUS_PER_TASK": "4"}, 7, 4),
        (None, {}, {"SLURM_MEM_PER_NODE": "4096", "SLURM_CPUS_ON_NODE": "8"}, 3, 8),
    ],
)
def test_limits(machine, groups, files, variables, gigabytes, cores):
    machine(groups, files, **variables)
    assert (available_memory(), quotas.usable_cores()) == (gigabytes * GB, cores)


def test_a_cache_that_is_full_or_damaged_only_costs_time(tmp_path):
    (tmp_path / "tiny.py").write_text(
        "from napari_stnltv.core.kernels.jit import kernel\n"
        "@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    script = """
import errno, pathlib, tiny, importlib
from numba.core.caching import IndexDataCacheFile
assert tiny.twice(2) == 4
(index,) = pathlib.Path("cache").rglob("*.nbi")
index.write_bytes(index.read_bytes()[:30])
assert importlib.reload(tiny).twice(2) == 4
def full(*args):
    raise OSError(errno.ENOSPC, "No space left on device")
IndexDataCacheFile._open_for_write = full
assert tiny.twice(1.5) == 3
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


@pytest.fixture
def on_disk(rng, tmp_path, monkeypatch):
    """A result in a temporary store, in a list that holds the only reference to it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("napari_stnltv.pipeline.restore.Canvas", always_on_disk)
    lazy = da.from_array(rng.normal(100, 5, (3, 16, 16)).astype("f4"))
    return [st.restore(lazy, "TYX").image]


def always_on_disk(job, on_disk):
    from napari_stnltv.pipeline.tiles.canvas import Canvas

    return Canvas(job, on_disk=True)


def test_a_result_whose_store_is_gone_raises(on_disk, tmp_path):
    copy = pickle.loads(pickle.dumps(on_disk[0]))
    assert np.isfinite(copy.compute()).all()
    shutil.rmtree(next(tmp_path.glob("stnltv-*/c/1")))
    assert np.isfinite(copy[0].compute()).all()
    with pytest.raises(FileNotFoundError, match="gone or incomplete"):
        on_disk[0].compute(scheduler="synchronous")  # No thread may go on holding it.
    on_disk.clear()
    gc.collect()
    with pytest.raises(FileNotFoundError, match="gone or incomplete"):
        copy[0].compute()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_works_and_leaves_its_parents_result(on_disk):
    def child():
        assert np.isfinite(st.restore(on_disk.pop(), "TYX").image.compute()).all()
        gc.collect()

    expected = on_disk[0].compute()
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0
    np.testing.assert_array_equal(on_disk[0].compute(), expected)


def test_tasks_that_share_out_work_of_their_own_keep_to_the_limit():
    with pool.limit_threads(2):
        assert pool.run(lambda _: pool.thread_count(), range(8)) == [1] * 8
        assert pool.thread_count() == 2
