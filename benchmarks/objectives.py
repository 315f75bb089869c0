"""Deconvolution from the stated optics alone, on objectives that are not the ideal one.

The peer's scores are kept in benchmarks/results/objectives, so only the first run waits for them.
"""

import argparse
import itertools
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy import signal

import napari_stnltv as st
from benchmarks import aberrations, datasets, spots, yardsticks
from benchmarks.deconvolution import OIL
from benchmarks.markdown import table
from benchmarks.store import remember
from napari_stnltv.optics.kernels import middle_of

RESULTS = Path(__file__).parent / "results" / "objectives"
OPTICS = st.Optics(**aberrations.NOMINAL)
_restore = partial(st.restore, axes="ZYX", psf=OPTICS, spacing=aberrations.SPACING)

# Set aside: the specimen, its seed, the photons, and the aberration.
OTHERS = [
    ("cell", 7, 100, {"coma": (0.04, -0.1), "spherical": -0.06}),
    ("cell", 8, 8000, {"astigmatism": -0.08, "depth": 5}),
    ("cell", 9, 400, {"coma": (-0.07, 0), "depth": -12}),
    ("nucleus", 7, 150, {"coma": (0.04, -0.1), "spherical": -0.06}),
    ("nucleus", 8, 8000, {"astigmatism": -0.08, "depth": 5}),
    ("nucleus", 9, 400, {"coma": (-0.07, 0), "depth": -12}),
]


def _lead(name: str, specimen: str, aberration: dict, photons: int = 1000, seed: int = 0) -> str:
    truth, data = aberrations.case(specimen, aberration, photons, seed)
    peer = remember(RESULTS / f"{name}.json", lambda: {"snr": aberrations.peer(truth, data)})
    result = _restore(data)
    lead = aberrations.aligned_snr(truth, result.image) - peer["snr"]
    return f"{lead:+.2f}" + " (caveat)" * (result.settings.chosen.caveat is not None)


def aberrated() -> str:
    rows = [
        [name, *(_lead(f"{kind} {name}", kind, terms) for kind in aberrations.SPECIMENS)]
        for name, terms in aberrations.ABERRATIONS.items()
    ]
    return table(["aberration", *aberrations.SPECIMENS], rows)


def set_aside() -> str:
    rows = [
        [kind, photons, terms, _lead(f"{kind} {seed}", kind, terms, photons, seed)]
        for kind, seed, photons, terms in OTHERS
    ]
    return table(["specimen", "photons", "aberration", "lead"], rows)


def confocal() -> str:
    """A real nucleus against its confocal stack, at the best shift by whole voxels."""
    both = tifffile.imread(datasets.folder() / "fluorescence/3d/xyzc_16bit__dna_conf_wf.tif")
    optics = st.Optics("widefield", 1.2, "water", 460)
    restored = st.restore(both[:, 1], "ZYX", psf=optics, spacing=(0.5, 0.51, 0.51)).image
    rows = []
    for name, image in (("input", both[:, 1]), ("`restore`", restored)):
        a, b = (v - v.mean() for v in (both[:, 0], image))
        best = signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)
        rows.append([name, f"{best:.3f}"])
    return table(["stack", "correlation"], rows)


def molecules() -> str:
    """Each image gets the detector's width that suits it best."""
    optics, spacing = st.Optics("widefield", 1.4, "oil", 600), (0.3, 0.13, 0.13)
    psf, rows = middle_of(optics.psf(spacing), (47, 255, 255)), []
    for texture, seed in itertools.product((0, 0.6), (2, 3)):
        data, places = spots.stack(psf, seed, texture)
        images = data, st.restore(data, "ZYX", psf=optics, spacing=spacing).image
        counts = [max(spots.found(v, places, w) for w in (0.7, 1, 1.3, 1.7)) for v in images]
        rows.append(["uneven" if texture else "even", len(places), *counts])
    return table(["autofluorescence", "spots", "found in the input", "in the result"], rows)


def speed() -> str:
    """In iterations of the peer: with its own PSF, and with that of benchmarks.deconvolution."""
    psf = aberrations.aberrated_psf(**aberrations.ABERRATIONS["mixed"])
    data = yardsticks.widefield_stack(yardsticks.cell((56, 288, 288), 5), psf, 500, (8, 16, 16))[1]
    _restore(data[:8, :32, :32])
    peers, rows, fitted = [], [], OPTICS
    for told in (aberrations.aberrated_psf(), yardsticks.widefield_psf(*OIL)):
        next(iterates := yardsticks.accelerated_rl(data, told))
        start = time.perf_counter()
        for _ in itertools.islice(iterates, 10):
            pass
        peers.append((time.perf_counter() - start) / 10)
    for name, fit in (("with the fit", True), ("with the fitted optics given", False)):
        settings = st.Settings(fit_psf=fit)
        start = time.perf_counter()
        fitted = _restore(data, psf=fitted, settings=settings, threads=2).settings.chosen.optics
        seconds = time.perf_counter() - start
        rows.append([name, f"{seconds:.1f}", *(f"{seconds / peer:.0f}" for peer in peers)])
    return table(["40 × 256 × 256", "`restore`, s", "iterations", "with the small PSF"], rows)


def main() -> None:
    sections = {f.__name__: f for f in (aberrated, set_aside, confocal, molecules, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=[*sections])
    warnings.simplefilter("ignore", UserWarning)
    for name in parser.parse_args().only:
        print(f"\n### {name}\n\n{sections[name]()}", flush=True)


if __name__ == "__main__":
    main()
