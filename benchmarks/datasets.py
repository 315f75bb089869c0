"""The real images, as float32 with their channels last. None of them is in the repository."""

import os
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.io import loadmat

import napari_stnltv as st
from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation.stretch import stretched


def folder() -> Path:
    """The folder that STNLTV_DATA names."""
    name = os.environ.get("STNLTV_DATA")
    if not name or not Path(name).is_dir():
        raise SystemExit(
            "Set STNLTV_DATA to the folder of real images, the one that holds color/, landsat/ "
            f"and hyperspectral/. It is {f'{name!r}, which is no folder' if name else 'not set'}."
        )
    return Path(name)


def stretch(image: ArrayLike) -> Array:
    """Each band on its own stretched to [0, 255], as the paper does."""
    bands = np.asarray(image, float)
    return np.ascontiguousarray(stretched(bands, "ZYXC"[-bands.ndim :]))


def landsat(name: str) -> Array:
    """A 512 × 512 × 7 scene, such as "paris", stretched."""
    scene = st.read(folder() / "landsat" / f"{name}.lan")
    return stretch(np.moveaxis(np.asarray(scene.data), scene.axes.index("C"), -1))


def photograph(name: str) -> Array:
    """A colour photograph, such as "firefighters", with the file's values from 0 to 255."""
    return np.ascontiguousarray(iio.imread(folder() / "color" / f"{name}.jpg"), np.float32)


def indian_pines() -> Array:
    """The 145 × 145 × 200 cube that ships with TensorLy, stretched."""
    from tensorly.datasets import load_indian_pines

    return stretch(load_indian_pines().tensor)


def _jasper_maps(columns: Array) -> Array:
    return columns.T.reshape(100, 100, -1, order="F")


def jasper() -> Array:
    """The 100 × 100 × 198 Jasper Ridge cube, stretched."""
    return stretch(_jasper_maps(loadmat(folder() / "hyperspectral/jasperRidge2_R198.mat")["Y"]))


def jasper_reference() -> tuple[Array, Array]:
    """Jasper Ridge's reference abundances (100, 100, 4) and spectra (4, 198), not stretched."""
    reference = loadmat(folder() / "hyperspectral/end4.mat")
    return (
        np.ascontiguousarray(_jasper_maps(reference["A"]), np.float32),
        np.ascontiguousarray(reference["M"].T, np.float32),
    )


def confocal(name: str) -> tuple[Array, Array]:
    """The mean of 50 frames and one frame, of "BPAE" (three channels) or of "mice"."""
    files = [f"BPAE_{color}" for color in "RGB"] if name == "BPAE" else [name]
    clean, noisy = (
        np.stack([st.read(folder() / f"fluorescence/fmd/{kind}/{f}.tif").data for f in files], -1)
        for kind in ("clean", "noisy")
    )
    return clean.astype(np.float32), noisy.astype(np.float32)


def hela() -> Array:
    """Three fluorescence channels, each stretched from its camera offset."""
    return stretch(st.read(folder() / "fluorescence/2d/hela-cells.tif").data)


def cell_volume() -> Array:
    """A generated (Z, Y, X, 2) of shells with speckled contents, Z being twice as coarse."""
    rng, shape = np.random.default_rng(0), (32, 128, 128)

    def field(width: float) -> Array:
        values = ndimage.gaussian_filter(rng.standard_normal(shape), (width / 2, width, width))
        return values / values.std()

    body = field(9)
    membranes = np.exp(-np.square((body - 0.3) / 0.15))
    contents = (body > 0.6) * np.exp(0.3 * field(2)) + 2 * (field(1.5) > 2.8)
    volume = ndimage.gaussian_filter(np.stack([membranes, contents], -1), (0.3, 0.6, 0.6, 0))
    return (255 * (0.02 + volume / volume.max(axis=(0, 1, 2))) / 1.02).astype(np.float32)


def _picture(path: Path) -> Array:
    return np.atleast_3d(iio.imread(path)).astype(np.float32)


def real_pairs() -> dict[str, list[tuple[Array, Array]]]:
    """For each kind of instrument, (reference, noisy frame) pairs. A reference is a long mean."""
    root = folder() / "pairs"

    def fmd(*patterns: str) -> list[tuple[Array, Array]]:
        paths = [path for p in patterns for path in sorted((root / "fmd/noisy").glob(p))]
        return [(_picture(root / f"fmd/clean/{p.stem[:-1]}1.png"), _picture(p)) for p in paths]

    def beside(name: str) -> list[tuple[Array, Array]]:
        paths = sorted((root / name / "noisy").iterdir())
        return [(_picture(root / name / "clean" / p.name), _picture(p)) for p in paths]

    return {
        "FMD, wide-field": fmd("WideField*"),
        "FMD, confocal and two-photon": fmd("Confocal*", "TwoPhoton*"),
        # These references were scaled on their own.
        "W2S, wide-field": [
            (np.polyval(np.polyfit(clean.ravel(), noisy.ravel(), 1), clean), noisy)
            for clean, noisy in beside("w2s")
        ],
        "CC15, colour cameras": [
            (_picture(path.with_name(path.name.replace("real", "mean"))), _picture(path))
            for path in sorted((root / "cc15").glob("*_real.png"))
        ],
        "SIDD, phones": beside("sidd"),
    }


def reno() -> Array:
    """A 150 × 150 × 100 cube of a town, stretched."""
    return stretch(loadmat(folder() / "hyperspectral/Reno150-150-100.mat")["C"])
