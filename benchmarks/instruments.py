"""The noise of real instruments, and simulations of its kinds. `benchmarks.quality` runs these."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data as shipped

import napari_stnltv as st
from benchmarks import datasets, peers, yardsticks
from benchmarks.markdown import table
from benchmarks.store import remember
from napari_stnltv.core.arrays import Array

RESULTS = Path(__file__).parent / "results" / "instruments"


def psnr(clean: Array, image: Array) -> float:
    return float(10 * np.log10(255**2 / np.mean(np.square(image - clean, dtype=float))))


def _restored(data: Array, **options: object) -> Array:
    return st.restore(data, "YXC", **options).image


def _best_blur(clean: Array, data: Array) -> float:
    return max(psnr(clean, image) for image in peers.gaussian_blur(data))


def _row(name: str, *figures: float) -> list[str]:
    return [name, *(f"{figure:.2f}" for figure in figures)]


def _scenes(size: int) -> dict[str, Array]:
    """One channel each: three micrographs, and two photographs."""
    whole = {
        "BPAE": datasets.confocal("BPAE")[0][..., 1],
        "mice": datasets.confocal("mice")[0][:, 100:, 0],
        "HeLa": datasets.hela()[128:, 200:, 0],
        "24077": datasets.photograph("24077").mean(axis=-1),
        "camera": shipped.camera()[64:, 128:].astype(np.float32),
    }
    return {name: image[:size, :size, None] for name, image in whole.items()}


def real() -> str:
    rows = []
    for name, pairs in datasets.real_pairs().items():
        scores = [(psnr(c, n), psnr(c, _restored(n)), _best_blur(c, n)) for c, n in pairs]

        def total_variation(pairs: list = pairs) -> dict[str, float]:
            best = [
                max(
                    psnr(c, image) for image in peers.total_variation(n, 1.5 * float((n - c).std()))
                )
                for c, n in pairs
            ]
            return {"TV": float(np.mean(best))}

        theirs = remember(RESULTS / f"{name}.json", total_variation)["TV"]
        rows.append(_row(f"{name} ({len(pairs)})", *np.mean(scores, axis=0), theirs))
    return table(["frames", "input", "restore", "Gaussian blur", "TV"], rows)


def correlated() -> str:
    rows = []
    for name, clean in _scenes(256).items():
        for width in (0.5, 0.8, 1.2):
            error, power = yardsticks.smooth_noise(clean.shape[:2], width)
            data = clean + error[..., None]
            empty = yardsticks.smooth_noise((64, 64), width, seed=1)[0]
            stated = st.estimate_noise(empty, region=np.ones(empty.shape, bool))

            def peer(clean: Array = clean, data: Array = data, power: Array = power) -> dict:
                return {"BM3D": psnr(clean, peers.bm3d_with_spectrum(data, power))}

            theirs = remember(RESULTS / f"smooth {name} {width}.json", peer)["BM3D"]
            ours = (psnr(clean, _restored(data, noise=noise)) for noise in (None, stated))
            rows.append(_row(f"{name}, {width}", *ours, theirs))
    return table(["image, width", "restore", "with a region", "BM3D, told the spectrum"], rows)


def defects() -> str:
    rows = []
    for name, clean in (("Jasper Ridge", datasets.jasper()[..., :156]), ("Reno", datasets.reno())):
        clean, scores = clean[:95, :95], []
        for kind in yardsticks.DEFECTS:
            image = _restored(yardsticks.spectral_defects(clean, kind))
            scores.append(np.mean([*map(psnr, clean.T, image.T)]))
        rows.append(_row(name, scores[0], *(scores[0] - np.array(scores[1:]))))
    return table(["cube", *yardsticks.DEFECTS], rows)


def rows_with_offsets() -> str:
    losses, rng = {}, np.random.default_rng(0)
    for name, clean in _scenes(320).items():
        data = clean + 10 * rng.standard_normal(clean.shape)
        striped = data + 6 * rng.standard_normal((len(clean), 1, 1))
        losses[name] = psnr(clean, _restored(data)) - psnr(clean, _restored(striped))
    return table(["", *losses], [_row("loss", *losses.values())])


def few_photons() -> str:
    rows, rng, scenes = [], np.random.default_rng(0), _scenes(256)
    for mean in (0.05, 0.2, 1):
        leads = []
        for scene in scenes.values():
            clean = scene * mean / scene.mean()
            data = rng.poisson(clean).astype(np.float32)
            leads.append(psnr(clean, _restored(data)) - _best_blur(clean, data))
        rows.append(_row(str(mean), *leads))
    return table(["photons a pixel", *scenes], rows)


def _series(scene: Array) -> Iterator[Array]:
    """Still, drifting by 1.5 pixels a frame, and deforming by up to 0.25."""
    y, x = np.mgrid[40:168, 40:168]
    for down, across in ((0, 0), (0.9, 1.2), (0.25 * np.sin(x / 30), 0.25 * np.cos(y / 40))):
        frames = [ndimage.map_coordinates(scene, [y + t * down, x + t * across]) for t in range(24)]
        yield np.maximum(frames, 0) * 2 / np.mean(frames)


def time() -> str:
    rows, rng = [], np.random.default_rng(0)
    for name in ("BPAE", "HeLa", "camera"):
        gains = []
        for clean in _series(_scenes(256)[name][..., 0]):
            data = rng.poisson(clean)
            joint, separate = (
                st.snr(clean, st.restore(data, "TYX", settings=st.Settings(time=mode)).image)
                for mode in ("joint", "separate")
            )
            gains.append(joint - separate)
        rows.append(_row(name, *gains))
    return table(["scene", "still", "drifting", "deforming"], rows)


SECTIONS = {
    "real": real,
    "correlated": correlated,
    "defects": defects,
    "rows": rows_with_offsets,
    "photons": few_photons,
    "time": time,
}
