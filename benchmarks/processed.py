"""Images that were processed before they reach us. `benchmarks.quality` runs these."""

import warnings

import imageio.v3 as iio
import numpy as np
from scipy import ndimage
from skimage import data as shipped

import napari_stnltv as st
from benchmarks import datasets, histories
from benchmarks.markdown import table
from napari_stnltv.core.arrays import Array

_SIDE = 252
_WIDTHS = (0, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6)


def _restored(data: Array, method: str = "auto") -> st.Result:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return st.restore(data, "YXC"[: data.ndim], method=method)


def _scenes() -> dict[str, dict[str, Array]]:
    cells = st.read(datasets.folder() / "fluorescence/2d/xyc_16bit__cell_dna_mts_actin.tif")
    return {
        "tuned on": {
            "BPAE": datasets.confocal("BPAE")[0][100:, 100:, 1],
            "HeLa": datasets.hela()[128:, 200:, 0],
            "camera": shipped.camera()[64:, 128:],
            "102061": datasets.photograph("102061").mean(axis=-1)[100:, 40:],
        },
        "set aside": {
            "mice": datasets.confocal("mice")[0][:, 100:, 0],
            "microtubules": cells.data[1, 50:, 50:],
            "coffee": shipped.coffee().mean(axis=-1)[60:, 170:],
        },
    }


def _unit(scene: Array) -> Array:
    scene = scene[:_SIDE, :_SIDE].astype(float)
    low, high = np.percentile(scene, [0.1, 99.9])
    return np.clip((scene - low) / (high - low), 0, 1)


def with_histories() -> str:
    columns, doubted = [], []
    for scenes in _scenes().values():
        leads = np.zeros((len(histories.HISTORIES), len(scenes)))
        for row, (kind, history) in enumerate(histories.HISTORIES.items()):
            for column, (name, scene) in enumerate(scenes.items()):
                truth, data = histories.case(_unit(scene), history)
                result = _restored(data)
                leads[row, column] = histories.lead_over_blur(truth, data, result.image)
                doubted += [f"{kind} on {name}"] * bool(result.settings.chosen.caveat)
        columns += [[*leads.mean(axis=1), leads.mean()], [*leads.min(axis=1), leads.min()]]
    header = [f"{group}: {figure}" for group in _scenes() for figure in ("mean", "least")]
    names = [*(name.replace("_", " ") for name in histories.HISTORIES), "all"]
    rows = [[name, *(f"{v:.2f}" for v in row)] for name, *row in zip(names, *columns, strict=True)]
    return f"{table(['history', *header], rows)}\n\nWith a caveat: {', '.join(doubted) or 'none'}."


def _fitted_psnr(reference: Array, image: Array) -> float:
    """After a gain and an offset, since the reference was exported with limits of its own."""
    fitted = np.polyval(np.polyfit(image.ravel().astype(float), reference.ravel(), 1), image)
    return float(10 * np.log10(255**2 / np.mean(np.square(fitted - reference))))


def exports() -> str:
    """Of a frame in false colours, the brightest channel."""
    rows = []
    for source in ("rcan", "hagen", "scmos"):
        folder = datasets.folder() / "pairs" / source
        for path in sorted((folder / "noisy").iterdir()):
            frames = [iio.imread(folder / k / path.name) for k in ("noisy", "clean", "network")]
            brightest = frames[0].mean(axis=(0, 1))[:3].argmax()
            data, reference, network = (f[..., brightest].astype(np.float32) for f in frames)
            images = data, _restored(data).image, network
            given, ours, theirs = (_fitted_psnr(reference, image) for image in images)
            blur = max(_fitted_psnr(reference, ndimage.gaussian_filter(data, w)) for w in _WIDTHS)
            rows.append(
                [f"{source}, {path.stem}", *(f"{v:.2f}" for v in (given, ours, blur, theirs))]
            )
    return table(["frame", "input", "restore", "Gaussian blur", "network"], rows)


def polyu() -> str:
    folder, rows = datasets.folder() / "pairs" / "polyu", []
    for path in sorted((folder / "noisy").iterdir()):
        data, mean = (iio.imread(folder / k / path.name).astype("f") for k in ("noisy", "clean"))
        rows.append([path.stem, f"{st.snr(mean, _restored(data).image) - st.snr(mean, data):.2f}"])
    return table(["image", "gain"], rows)


def paper_methods() -> str:
    """The lead over the best blur on real fluorescence."""
    groups = {k: v for k, v in datasets.real_pairs().items() if k.startswith(("FMD", "W2S"))}
    clean, noisy = (
        np.dstack(each) for each in zip(*map(datasets.confocal, ("BPAE", "mice")), strict=True)
    )
    groups["two more confocal fields"] = [(clean[..., c], noisy[..., c]) for c in range(4)]
    rows = []
    for name, pairs in groups.items():
        rows.append([f"{name} ({len(pairs)})"])
        for method in ("st-tv", "st-nltv"):
            planes = ((truth.squeeze(), data.squeeze()) for truth, data in pairs)
            leads = [histories.lead_over_blur(t, d, _restored(d, method).image) for t, d in planes]
            rows[-1] += [f"{np.mean(leads):.2f}", f"{min(leads):.2f}"]
    return table(["frames", "ST-TV: mean", "least", "ST-NLTV: mean", "least"], rows)


SECTIONS = {
    "histories": with_histories,
    "exports": exports,
    "polyu": polyu,
    "paper": paper_methods,
}
