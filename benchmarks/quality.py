"""`st.restore` with no parameters, beside its peers at their best settings.

`restore` is given the samples, the axes and any PSF, and is not told the noise. Each peer is told
the noise, and its setting is picked by looking at the clean image. The peers' scores are kept in
benchmarks/results/quality, so that only the first run waits for them.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from skimage import data as shipped

import napari_stnltv as st
from benchmarks import datasets, instruments, peers, processed
from benchmarks.markdown import table
from benchmarks.store import remember
from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import gaussian_psf, uniform_psf

RESULTS = Path(__file__).parent / "results" / "quality"
LANDSAT = ("littlecoriver", "montana", "paris")
PHOTOGRAPHS = ("102061", "24077", "253027", "firefighters")


@dataclass(frozen=True)
class Case:
    name: str
    clean: Array
    data: Array
    rivals: dict[str, Callable[[], Iterable[Array]]]
    options: dict[str, object] = field(default_factory=dict)
    peak: bool = False

    @property
    def axes(self) -> str:
        return "ZYXC"[-self.clean.ndim :]

    def score(self, image: Array) -> float:
        if self.peak:
            return float(10 * np.log10(255**2 / np.mean(np.square(image - self.clean))))
        return st.snr(self.clean, image)


def _gaps(name: str, clean: Array, blur: int, missing: float, sigma: float) -> Case:
    psf = uniform_psf(blur) if blur else None
    data = st.degrade(clean, "YXC", psf=psf, missing=missing, sigma=sigma).data
    if psf is None:
        return Case(name, clean, data, {"biharmonic": partial(peers.biharmonic, data)})
    rival = {"biharmonic + RL": partial(peers.richardson_lucy, data, psf)}
    return Case(name, clean, data, rival, {"psf": psf})


def inpainting(blur: int = 0, missing: float = 0.9) -> Iterator[Case]:
    yield _gaps("Indian Pines", datasets.indian_pines(), blur, missing, 5)
    for name in LANDSAT:
        yield _gaps(name, datasets.landsat(name), blur, missing, 5)


def figure() -> Iterator[Case]:
    yield _gaps("firefighters", datasets.photograph("firefighters"), 3, 0.8, 10)


def _noisy(name: str, clean: Array, sigma: float, best: str, peak: bool) -> Case:
    data = st.degrade(clean, "YXC", sigma=sigma).data
    rivals = {
        best: {"BM3D": peers.color_bm3d, "BM4D": peers.cube_bm4d}[best],
        "TV": peers.total_variation,
        "NL means": peers.non_local_means,
    }
    return Case(
        name, clean, data, {k: partial(f, data, sigma) for k, f in rivals.items()}, {}, peak
    )


def color() -> Iterator[Case]:
    for sigma in (10, 25, 50):
        for name in PHOTOGRAPHS:
            yield _noisy(f"{name}, σ {sigma}", datasets.photograph(name), sigma, "BM3D", True)


def shipped_color() -> Iterator[Case]:
    """Photographs that scikit-image ships."""
    for name in ("chelsea", "coffee"):
        yield _noisy(f"{name}, σ 25", getattr(shipped, name)().astype(np.float32), 25, "BM3D", True)


def cube() -> Iterator[Case]:
    for name, clean in (("Jasper Ridge", datasets.jasper()), ("Reno", datasets.reno()[:100, :100])):
        case = _noisy(f"{name}, σ 25", clean, 25, "BM4D", False)
        subspace = {"subspace + BM3D": partial(peers.subspace_bm3d, case.data, 25)}
        yield replace(case, rivals=subspace | case.rivals)


def _best_for_each_channel(peer: Callable, clean: Array, data: Array) -> Iterator[Array]:
    channels = []
    for c in range(clean.shape[-1]):
        truth, noisy = clean[..., c : c + 1], data[..., c : c + 1]
        tried = peer(noisy, float((noisy - truth).std()))
        channels.append(max(tried, key=partial(st.snr, truth)))
    yield np.concatenate(channels, axis=-1)


def confocal() -> Iterator[Case]:
    tools = {
        "BM3D": peers.tuned_bm3d,
        "TV": peers.total_variation,
        "NL means": peers.non_local_means,
    }
    for name in ("BPAE", "mice"):
        clean, data = datasets.confocal(name)
        rivals = {k: partial(_best_for_each_channel, f, clean, data) for k, f in tools.items()}
        yield Case(name, clean, data, rivals, peak=True)


def deconvolution() -> Iterator[Case]:
    for name, clean, psf, options in (
        ("HeLa cells", datasets.hela(), gaussian_psf(2), {}),
        ("volume", datasets.cell_volume(), gaussian_psf((1.5, 1.5, 1.5)), {"spacing": (2, 1, 1)}),
    ):
        for photons in (30, 300):
            data = st.degrade(clean, "ZYXC"[-clean.ndim :], psf=psf, photons=photons).data
            lucy = partial(peers.richardson_lucy, psf=psf)
            rival = partial(_best_for_each_channel, lambda d, _, f=lucy: f(d), clean, data)
            yield Case(
                f"{name}, {photons} photons", clean, data, {"RL": rival}, {"psf": psf} | options
            )


def volume() -> Iterator[Case]:
    clean = datasets.cell_volume()
    data = st.degrade(clean, "ZYXC", photons=30).data
    rival = {"slice by slice": lambda: [st.restore(data, "TYXC").image]}
    yield Case("volume, 30 photons", clean, data, rival, {"spacing": (2, 1, 1)})


SECTIONS = {
    "inpainting": inpainting,
    "deblurring": partial(inpainting, 5, 0.7),
    "figure": figure,
    "color": color,
    "shipped": shipped_color,
    "cube": cube,
    "confocal": confocal,
    "deconvolution": deconvolution,
    "volume": volume,
}


def _peer_scores(section: str, case: Case, without: list[str]) -> dict[str, float]:
    def measure(name: str) -> dict[str, float]:
        return {name: max(map(case.score, case.rivals[name]()))}

    scores: dict[str, float] = {}
    for name in (name for name in case.rivals if not any(word in name for word in without)):
        path = RESULTS / f"{section} {case.name} {name}.json"
        scores |= measure(name) if section == "volume" else remember(path, partial(measure, name))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = instruments.SECTIONS | processed.SECTIONS
    sections = [*tables, *SECTIONS]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="to leave out")
    arguments = parser.parse_args()
    for section in arguments.only:
        if section in tables:
            print(f"\n### {section}\n\n{tables[section]()}", flush=True)
            continue
        rows = []
        for case in SECTIONS[section]():
            theirs = _peer_scores(section, case, arguments.without)
            image = st.restore(case.data, case.axes, **case.options).image
            ours = case.score(image)
            figures = [ours, st.mean_snr(case.clean, image, case.axes), *theirs.values()]
            lead = f"{ours - max(theirs.values()):+.2f}" if theirs else ""
            rows.append([case.name, *(f"{value:.2f}" for value in figures), lead])
        header = ["image", "PSNR" if case.peak else "SNR", "M-SNR", *theirs, "lead"]
        print(f"\n### {section}\n\n{table(header, rows)}", flush=True)


if __name__ == "__main__":
    main()
