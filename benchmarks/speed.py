"""Speed and memory, each as a ratio to a peer in the same run. Needs an idle machine.

Times are medians after compilation. A peer that takes over 20 seconds is timed once.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

import napari_stnltv as st
from benchmarks import datasets, peers
from benchmarks.markdown import table
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pointwise

Row = list[str]


def seconds(action: Callable[[], object], repeats: int = 5) -> float:
    times: list[float] = []
    while len(times) < repeats and sum(times) < 20:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _row(what: str, ours: float, theirs: float) -> Row:
    return [what, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}×"]


def _shapes() -> Iterator[tuple[str, Array, Callable[[], Any], float]]:
    """A name, noisy data, a maker of the regulariser, and η."""
    landsat = datasets.landsat("littlecoriver")
    for clean, rows in (
        (datasets.indian_pines(), 14),
        (landsat, 14),
        (datasets.photograph("firefighters"), 14),
        (landsat, 2),
    ):
        data = st.degrade(clean, "YXC", sigma=5).data
        make = st.TV if rows == 2 else partial(st.NLTV, data)
        yield f"{data[..., 0].size} × {rows} × {data.shape[-1]}", data, make, 0.4 * make()(clean)


def _iteration(data: Array, regularizer: Any, eta: float, threads: int | None = None) -> float:
    options = {"value_range": (0, 255), "tol": 0, "max_iter": 30, "threads": threads}
    history = st.solve(data, regularizer, eta, **options).history
    return float(np.median(np.diff([step.seconds for step in history])))


def _svd_and_clip(matrices: Array) -> Array:
    u, s, vt = np.linalg.svd(matrices, full_matrices=False)
    return (u * np.minimum(s, 1)[:, None]) @ vt


def iteration() -> Iterator[Row]:
    yield ["pixels × M × R", "iteration", "NumPy", "faster by", "one pass", "passes", "memory"]
    for name, data, make, eta in _shapes():
        shape = tuple(map(int, name.split(" × ")))
        dual = np.random.default_rng(0).standard_normal(shape, np.float32)
        # In turn, so that a change in the machine's pace meets both alike.
        peer, regularizer = partial(_svd_and_clip, dual), make()
        times = [(_iteration(data, regularizer, eta), seconds(peer, 1)) for _ in range(3)]
        ours, svd = np.median(times, axis=0)
        one_pass = seconds(partial(pointwise.combine, dual, 0.5, dual, 0.5), 15)
        tracemalloc.start()
        st.solve(data, make(), eta, value_range=(0, 255), tol=0, max_iter=5)
        memory = tracemalloc.get_traced_memory()[1] / (dual.nbytes + 10 * data.nbytes)
        tracemalloc.stop()
        yield [
            *_row(name, ours, svd),
            f"{one_pass:.2g} s",
            f"{ours / one_pass:.1f}",
            f"{memory:.2f}×",
        ]


def threads() -> Iterator[Row]:
    yield ["what", "two threads", "one thread", "faster by"]
    for name, data, make, eta in _shapes():
        regularizer = make()
        times = [[_iteration(data, regularizer, eta, n) for n in (2, 1)] for _ in range(3)]
        yield _row(f"iteration, {name}", *np.median(times, axis=0))
    data = st.degrade(datasets.photograph("24077"), "YXC", sigma=25).data
    runs = [partial(st.restore, data, "YXC", threads=n) for n in (2, 1)]
    times = [[seconds(run, 1) for run in runs] for _ in range(5)]
    yield _row("denoising a photograph", *np.median(times, axis=0))

    def sines(_: int) -> None:
        values = np.linspace(0, 1, 1 << 16)
        for _ in range(300):
            np.sin(values)

    times = [
        [seconds(lambda n=n: list(ThreadPoolExecutor(n).map(sines, range(2))), 1) for n in (2, 1)]
        for _ in range(5)
    ]
    yield _row("the machine itself: two independent NumPy loops", *np.median(times, axis=0))


def _time_until(done: Callable[[Array], bool], *problem: Any, **options: Any) -> float:
    """The solver's own time, without that of the check."""
    solution = st.solve(*problem, tol=0, max_iter=5000, callback=lambda x, _: done(x), **options)
    return solution.history[-1].seconds if done(solution.image) else np.inf


def convergence() -> Iterator[Row]:
    yield ["problem", "pdhg", "M+LFBF", "faster by"]
    firefighters = datasets.photograph("firefighters")
    for name, clean, degradation in (
        ("littlecoriver, 90 % missing", datasets.landsat("littlecoriver"), {"missing": 0.9}),
        (
            "firefighters, blur, 80 % missing",
            firefighters,
            {"missing": 0.8, "psf": np.ones((3, 3))},
        ),
        ("24077, noise", datasets.photograph("24077"), {"sigma": 25}),
    ):
        clean = clean[96:224, 192:320]
        seen = st.degrade(clean, "YXC", **{"sigma": 5} | degradation)
        options = {"operator": seen.operator, "value_range": (0, 255)}
        regularizer: Any = st.TV()
        for label in ("ST-TV", "ST-NLTV"):
            problem = seen.data, regularizer, 0.35 * regularizer(clean)
            exact = st.solve(*problem, tol=1e-7, max_iter=1500, **options).image

            def near(image: Array, exact: Array = exact) -> bool:
                return bool(np.square(image - exact).sum() < 1e-6 * np.square(exact).sum())

            times = [
                np.median([_time_until(near, *problem, solver=solver, **options) for _ in range(3)])
                for solver in ("pdhg", "mlfbf")
            ]
            yield _row(f"{label}, {name}", *times)
            regularizer, options["x0"] = st.NLTV(exact), exact


def pyproximal() -> Iterator[Row]:
    import pylops
    import pyproximal as prox

    yield ["PyProximal with", "ours", "PyProximal", "faster by"]
    data = st.degrade(datasets.photograph("24077"), "YXC", sigma=25).data
    tv, weight = st.TV(p=2), 50.0
    planes = np.ascontiguousarray(np.moveaxis(data, -1, 0))
    differences = [
        pylops.FirstDerivative(planes.shape, a, kind="forward", dtype="float32") for a in (1, 2)
    ]

    def cost(image: Array) -> float:
        return float(np.square(image - data, dtype=float).sum()) + weight * tv(image)

    def theirs(
        step: float, iterations: int, watch: Callable[[Array], object] | None = None
    ) -> None:
        prox.optimization.primaldual.PrimalDual(
            prox.L2(b=planes.ravel(), sigma=2.0), prox.L21(6, weight), pylops.VStack(differences),
            planes.ravel().copy(), step, 1 / (8 * step), niter=iterations, callback=watch,
        )  # fmt: skip

    def note(costs: list[float], x: Array) -> None:
        costs.append(cost(np.moveaxis(x.reshape(planes.shape), 0, -1)))
        if costs[-1] <= goal:
            raise StopIteration

    least = cost(st.solve(data, tv, weight=weight, tol=1e-7).image)
    goal, needed, textbook = 1.0001 * least, {}, 8**-0.5
    for step, most in ((textbook, 500), (0.01, 80), (0.02, 80), (0.04, 80), (0.08, 80)):
        costs: list[float] = []
        with suppress(StopIteration):
            theirs(step, most, partial(note, costs))
        needed[step] = next((i for i, value in enumerate(costs, 1) if value <= goal), 10**6)
    count = st.solve(
        data, tv, weight=weight, tol=0, callback=lambda x, _: cost(x) <= goal
    ).iterations
    ours = seconds(lambda: st.solve(data, st.TV(p=2), weight=weight, tol=0, max_iter=count), 15)
    for name, step in (
        ("equal steps", textbook),
        ("best of five steps", min(needed, key=needed.get)),
    ):
        name = f"{name}: {needed[step]} iterations against our {count}"
        yield _row(name, ours, seconds(partial(theirs, step, needed[step])))


def automatic() -> Iterator[Row]:
    yield ["task and peer", "ours", "peer", "faster by"]
    for name, channel in (("mice", 0), ("BPAE", 1)):
        clean, frame = (each[..., channel, None] for each in datasets.confocal(name))
        st.restore(frame[:40, :40], "YXC")
        bm3d = partial(peers.gray_bm3d, frame, float((frame - clean).std()))
        ours, theirs = partial(st.restore, frame, "YXC"), lambda bm3d=bm3d: next(bm3d())
        yield _row(f"confocal frame, {name}; BM3D", seconds(ours), seconds(theirs, 3))
    for name, clean, missing, peer in (
        ("24077, σ 25; colour BM3D", datasets.photograph("24077"), 0, peers.color_bm3d),
        ("Jasper Ridge, σ 25; BM4D", datasets.jasper(), 0, peers.cube_bm4d),
        ("littlecoriver, 90 % missing; biharmonic", datasets.landsat("littlecoriver"), 0.9, None),
        ("Indian Pines, 90 % missing; biharmonic", datasets.indian_pines(), 0.9, None),
    ):
        data = st.degrade(clean, "YXC", sigma=5 if missing else 25, missing=missing).data
        st.restore(data[:40, :40], "YXC")
        rival = partial(peers.biharmonic, data) if peer is None else partial(peer, data, 25)
        theirs = seconds(lambda rival=rival: next(rival()), 3)
        yield _row(name, seconds(partial(st.restore, data, "YXC"), 3), theirs)


def start() -> Iterator[Row]:
    yield ["a new process that restores 64 × 64 × 3", "first time", "later", "imports", "ratio"]
    script = (
        "import numpy as np, napari_stnltv as st; st.restore(np.random.rand(64, 64, 3), 'YXC'{})"
    )
    for name, options in (("noise", ""), ("blur", ", psf=np.ones((3, 3))")):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(subprocess.run, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            restore = partial(run, [sys.executable, "-c", script.format(options)])
            first, later = seconds(restore, 1), seconds(restore)
            imports = seconds(partial(run, [sys.executable, "-c", "import numba, scipy.signal"]))
        yield [name, *(f"{t:.3g} s" for t in (first, later, imports)), f"{later / imports:.2f}×"]


SECTIONS = {f.__name__: f for f in (iteration, threads, convergence, pyproximal, automatic, start)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    for section in parser.parse_args().only:
        header, *rows = SECTIONS[section]()
        print(f"\n### {section}\n\n{table(header, rows)}", flush=True)


if __name__ == "__main__":
    main()
