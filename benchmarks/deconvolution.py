"""Deconvolution beside accelerated Richardson–Lucy, which is stopped at its best iterate.

`restore` gets the data, the PSF and the spacing. The peer is also told the background. Its scores
are kept in benchmarks/results/deconvolution, so that only the first run waits for them.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import napari_stnltv as st
from benchmarks import datasets, yardsticks
from benchmarks.markdown import table
from benchmarks.store import remember
from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import gaussian_psf

RESULTS = Path(__file__).parent / "results" / "deconvolution"
# The PSF's depth and width, then dz, dx, NA, wavelength and index.
OIL = (31, 63, 0.2, 0.08, 1.3, 0.52, 1.515)
BLUE = (25, 51, 0.3, 0.11, 1.4, 0.46, 1.515)
WATER = (25, 51, 0.35, 0.13, 1.0, 0.6, 1.333)


def _real(name: str, index: tuple = (...,)) -> Array:
    return yardsticks.specimen(tifffile.imread(datasets.folder() / "fluorescence" / name)[index])


_CELL = partial(yardsticks.cell, (48, 160, 160), 3)
_OTHER_CELL = partial(yardsticks.cell, (40, 128, 128), 11)
_NUCLEUS = partial(_real, "3d/deconwolf_dapi_001.tif")
_SHELL = partial(_real, "3d/bead-25pct_data.tif")
_SPOTS = partial(_real, "3d/xyzc_16bit__spots.tif", np.s_[:, 1])
_GRID = partial(_real, "psf/DeconvolutionSampleVerticalGrid1AU-crop.tif")
_BEADS = partial(_real, "psf/Bead_Image1_crop.tif")

# The specimen, the optics, the photons, the margin, and what is unusual.
CASES = {
    "`cell`, 100": (_CELL, OIL, 100, (8, 16, 16), None),
    "`cell`, 2000": (_CELL, OIL, 2000, (8, 16, 16), None),
    "another `cell`, water lens, 500": (_OTHER_CELL, WATER, 500, (8, 16, 16), None),
    "nucleus, 500": (_NUCLEUS, OIL, 500, (8, 16, 16), None),
    "nucleus, water lens, 100": (_NUCLEUS, WATER, 100, (4, 8, 8), None),
    "hollow bead, blue, 500": (_SHELL, BLUE, 500, (8, 8, 8), None),
    "spots, 1000": (_SPOTS, OIL, 1000, (2, 8, 8), None),
    "grid, blue, 200": (_GRID, BLUE, 200, (3, 16, 16), None),
    "beads, water lens, 2000": (_BEADS, WATER, 2000, (8, 16, 16), None),
    "another `cell`, confocal, 100": (_OTHER_CELL, OIL, 100, (8, 16, 16), "confocal"),
    "nucleus, confocal, 500": (_NUCLEUS, OIL, 500, (8, 16, 16), "confocal"),
    "another `cell`, NA 10 % low, 500": (_OTHER_CELL, OIL, 500, (8, 16, 16), 0.9),
    "another `cell`, NA 10 % high, 500": (_OTHER_CELL, OIL, 500, (8, 16, 16), 1.1),
}


def _best_iterate(truth: Array, data: Array, psf: Array) -> dict[str, float]:
    best, at = -np.inf, 0
    for iteration, image in enumerate(yardsticks.accelerated_rl(data, psf), 1):
        best, at = max((best, at), (st.snr(truth, image), iteration))
        if iteration > 1.5 * at + 15:
            break
    return {"snr": best, "iteration": at}


def quality() -> str:
    rows = []
    for name, (specimen, optics, photons, margin, unusual) in CASES.items():
        psf = told = yardsticks.widefield_psf(*optics)
        if unusual == "confocal":
            psf = told = psf**2 / np.sum(psf**2)
        elif unusual:
            told = yardsticks.widefield_psf(*optics[:4], unusual * optics[4], *optics[5:])
        truth, data = yardsticks.widefield_stack(specimen(), psf, photons, margin)
        path = RESULTS / f"{name.replace('`', '')}.json"
        peer = remember(path, partial(_best_iterate, truth, data, told))
        spacing = (optics[2], optics[3], optics[3])
        ours = st.snr(truth, st.restore(data, "ZYX", psf=told, spacing=spacing).image)
        theirs = f"{peer['snr']:.2f} ({peer['iteration']})"
        rows.append([name, f"{st.snr(truth, data):.2f}", theirs, f"{ours:.2f}"])
        rows[-1].append(f"{ours - peer['snr']:+.2f}")
    return table(["specimen, photons", "input", "peer (iteration)", "`restore`", "lead"], rows)


def _seconds(clock: Callable[[], float], work: Callable[[], object]) -> float:
    start = clock()
    work()
    return clock() - start


def speed(clock: Callable[[], float], sides: tuple[int, ...]) -> str:
    """Stacks of 40 planes, against the peer's iterations on the same two threads."""
    psf, rows = yardsticks.widefield_psf(*OIL), []
    specimen = yardsticks.cell((56, 288, 288), 5)
    small = yardsticks.widefield_stack(specimen, psf, 500, (8, 16, 16))[1]
    restore = partial(st.restore, axes="ZYX", psf=psf, spacing=(0.2, 0.08, 0.08), threads=2)
    restore(small[:8, :32, :32])
    for side in sides:
        data = np.pad(small, [(0, 0), (0, side - 256), (0, side - 256)], "symmetric")
        iterates = yardsticks.accelerated_rl(data, psf)
        next(iterates)
        peer = _seconds(clock, partial(list, itertools.islice(iterates, 5))) / 5
        ours = _seconds(clock, partial(restore, data))
        rows.append([f"40 × {side} × {side}", f"{ours:.1f}", f"{peer:.3f}", f"{ours / peer:.0f}"])
    return table(["stack", "`restore`, s", "an iteration, s", "iterations"], rows)


def plane(clock: Callable[[], float]) -> str:
    """1024 × 1024 × 3 under a Gaussian PSF, against denoising the same data."""
    clean, psf = np.pad(datasets.hela(), [(0, 512), (0, 352), (0, 0)], "symmetric"), gaussian_psf(2)
    rows = []
    for name, noise in (("100 photons", {"photons": 100}), ("σ 5", {"sigma": 5})):
        data = st.degrade(clean, "YXC", psf=psf, **noise).data
        for options in ({}, {"psf": psf}):
            st.restore(data[:64, :64], "YXC", **options)
        denoising = _seconds(clock, partial(st.restore, data, "YXC"))
        shown: list[float] = []

        def watch(report: st.Progress, shown: list[float] = shown) -> None:
            if not shown and report.estimate is not None:
                report.estimate()
                shown.append(clock())

        start = clock()
        st.restore(data, "YXC", psf=psf, progress=watch)
        times = clock() - start, shown[0] - start
        rows.append([name, f"{denoising:.1f}", *(f"{t / denoising:.2f}" for t in times)])
    return table(["noise", "denoising, s", "deblurring, times that", "first picture"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["quality", "speed", "plane"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--sides", nargs="+", type=int, default=[256, 810], help="of the stacks")
    parser.add_argument(
        "--cpu", action="store_true", help="count processor time, on a busy machine"
    )
    args = parser.parse_args()
    clock = time.process_time if args.cpu else time.perf_counter
    sections = [quality, partial(speed, clock, args.sides), partial(plane, clock)]
    for name in args.only:
        print(f"\n### {name}\n\n{sections[names.index(name)]()}", flush=True)


if __name__ == "__main__":
    main()
