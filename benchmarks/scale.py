"""How time grows with the number of pixels, and how closely a run keeps to its memory budget.

Run with ``python -m benchmarks.scale``. It makes its own images, in a temporary folder.
"""

import argparse
import math
import multiprocessing
import platform
import tempfile
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import dask.array as da
import psutil
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv import cli
from napari_stnltv.core.kernels.pool import thread_count
from napari_stnltv.pipeline.tiles.budget import parse_size

BYTES_PER_PIXEL = 3 * 8
METHOD = """\
Method: `stnltv restore IN.zarr OUT.zarr`, with no option but the budget, on a float64 colour
photograph repeated to size, with noise of 10. Each run has a new process, which first restores a
32 x 32 image so that all code is loaded: its resident size is then the idle size. The time
includes reading and writing. The peak is the largest resident size seen, looking every 5 ms."""


@dataclass(frozen=True)
class Measurement:
    pixels: int
    seconds: float
    idle: int
    peak: int


def write_image(path: Path, side: int, frames: int = 1) -> None:
    photo = da.from_array(photos.astronaut().astype(float), chunks=(256, 256, 3))
    repeats = math.ceil(side / len(photo))
    clean = da.tile(photo, (frames, repeats, repeats, 1))[:, :side, :side]
    noise = da.random.default_rng(0).standard_normal(clean.shape, chunks=clean.chunks)
    st.write(path, st.Scene(clean + 10 * noise, "TYXC"))


def restore(folder: Path, options: list[str], parent: Connection) -> None:
    def command(name: str) -> None:
        paths = [str(folder / f"{name}{suffix}.zarr") for suffix in ("", "-restored")]
        if cli.main(["restore", *paths, *options]):
            raise SystemExit(1)

    command("small")
    parent.send(psutil.Process().memory_info().rss)
    start = time.perf_counter()
    command("image")
    parent.send(time.perf_counter() - start)
    parent.recv()


def measure(pixels: float, options: list[str]) -> Measurement:
    side = math.ceil(math.sqrt(pixels))
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name:
        # Two frames take the same path through the code as tiles do.
        write_image(Path(name) / "small.zarr", 32, frames=2)
        write_image(Path(name) / "image.zarr", side)
        here, there = context.Pipe()
        child = context.Process(target=restore, args=(Path(name), ["--quiet", *options], there))
        child.start()
        there.close()
        idle = peak = here.recv()
        watched = psutil.Process(child.pid)
        while not here.poll(0.005):
            peak = max(peak, watched.memory_info().rss)
        seconds = here.recv()
        here.send(None)
        child.join()
    return Measurement(side**2, seconds, idle, peak)


def compare(title: str, pixels: float, options: list[str]) -> Measurement:
    """Print the runs on `pixels` and on a tenth of them, and return the larger."""
    print(f"\n{title}\n| pixels | image | time | idle | peak over idle |\n|---|---|---|---|---|")
    runs = []
    for size in (pixels / 10, pixels):
        runs.append(run := measure(size, options))
        print(
            f"| {run.pixels / 1e6:.2f} M | {run.pixels * BYTES_PER_PIXEL / 1e6:.0f} MB "
            f"| {run.seconds:.1f} s | {run.idle / 1e6:.0f} MB "
            f"| {(run.peak - run.idle) / 1e6:.0f} MB |",
            flush=True,
        )
    small, large = runs
    print(
        f"{large.pixels / small.pixels:.1f} times the pixels take "
        f"{large.seconds / small.seconds:.1f} times as long (target: at most 11)."
    )
    return large


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=parse_size, default="50MB", help="for the tiled runs")
    parser.add_argument("--times", type=float, default=4, help="the image's size, in budgets")
    parser.add_argument("--pixels", type=float, default=1.5e6, help="of the larger untiled image")
    args = parser.parse_args()
    print(f"{METHOD}\nMachine: {platform.platform()}, {thread_count()} threads.")
    measure(32**2, [])  # Compiling leaves memory behind, which would count as idle.
    compare("With the default budget", args.pixels, [])
    size = args.times * args.budget
    title = f"With a budget of {args.budget / 1e6:g} MB"
    run = compare(title, size / BYTES_PER_PIXEL, ["--max-memory", str(args.budget)])
    print(
        f"An image of {args.times:g} times the budget peaks at "
        f"{(run.peak - run.idle) / args.budget:.2f} times the budget (target: at most 1.3)."
    )


if __name__ == "__main__":
    main()
