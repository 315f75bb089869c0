"""Denoising at a lab's size: the time, the peak memory, and the share that runs on one thread.

Run with ``python -m benchmarks.lab``. It makes its own images, and gives each a new process.
"""

import argparse
import multiprocessing
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
from scipy import ndimage
from skimage import data as photos

import napari_stnltv as st
from benchmarks.markdown import table
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool


def _blobs(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 3, mode="wrap")
    return np.clip(field / field.std(), 0, None)


def _photograph(rng: np.random.Generator) -> Array:
    clean = np.tile(photos.astronaut(), (4, 4, 1))
    return clean + 20 * rng.standard_normal(clean.shape, np.float32)


def _counts(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return rng.poisson(5 + 30 * _blobs(shape, rng)).astype(np.uint16)


def _cube(rng: np.random.Generator) -> Array:
    shares = np.stack([_blobs((512, 512), rng) for _ in range(8)], axis=-1)
    spectra = np.exp(-np.square(np.subtract.outer(np.arange(8), np.linspace(0, 7, 200))))
    clean = 100 * shares @ spectra.astype(np.float32)
    return clean + 8 * rng.standard_normal(clean.shape, np.float32)


CASES: dict[str, tuple[str, Callable[[np.random.Generator], Array]]] = {
    "photograph": ("YXC", _photograph),
    "stack": ("ZYXC", lambda rng: np.stack([_counts((64, 512, 512), rng) for _ in "ab"], -1)),
    "series": ("TYX", lambda rng: _counts((100, 256, 256), rng)),
    "cube": ("YXC", _cube),
}


def measure(name: str) -> list[str]:
    axes, make = CASES[name]
    data, process = make(np.random.default_rng(0)), psutil.Process()
    st.restore(
        data[tuple(slice(48 if a in "YX" else 4 if a in "TZ" else None) for a in axes)], axes
    )
    run, main, shared, depth = pool.run, threading.current_thread(), 0.0, 0

    def timed(task: Callable, items: Sequence) -> list:
        nonlocal shared, depth
        if len(items) < 2 or depth or threading.current_thread() is not main:
            return run(task, items)
        depth, start = 1, time.process_time()
        try:
            return run(task, items)
        finally:
            depth, shared = 0, shared + time.process_time() - start

    idle = peak = process.memory_info().rss
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, process.memory_info().rss)

    pool.run = timed
    threading.Thread(target=watch, daemon=True).start()
    start, work = time.perf_counter(), time.process_time()
    st.restore(data, axes)
    seconds, work = time.perf_counter() - start, time.process_time() - work
    done.set()
    shape = " × ".join(map(str, data.shape))
    extra, serial = (peak - idle) / 1e6, 1 - shared / work
    return [f"{name}, {shape}", f"{seconds:.0f} s", f"{extra:.0f} MB", f"{100 * serial:.0f} %"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as one:
        rows = list(one.map(measure, parser.parse_args().only))
    print(table(["image", "time", "peak memory", "on one thread"], rows))


if __name__ == "__main__":
    main()
