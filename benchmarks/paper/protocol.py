"""The paper's images, degradations and regularisers, by name."""

import math
from dataclasses import dataclass

import napari_stnltv as st
from benchmarks import datasets
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.regularizers import Regularizer
from napari_stnltv.evaluation.degrade import Observation
from napari_stnltv.optics.kernels import uniform_psf

VALUE_RANGE = (0, 255)


@dataclass(frozen=True)
class Degradation:
    """A box blur, decimation and noise; `fraction` is where the search for TV's η starts."""

    blur: int
    missing: float
    sigma: float
    fraction: float

    def __call__(self, clean: Array) -> Observation:
        psf = uniform_psf(self.blur)
        return st.degrade(clean, "YXC", psf=psf, missing=self.missing, sigma=self.sigma, seed=0)

    def __str__(self) -> str:
        blur = f"{self.blur}×{self.blur} blur, " if self.blur > 1 else ""
        return f"{blur}{100 * self.missing:.0f} % missing, σ = {self.sigma:g}"


DEGRADATIONS = {
    "figure1": Degradation(3, 0.8, 10, 0.45),
    "table1": Degradation(1, 0.9, 5, 0.35),
    "table2": Degradation(5, 0.7, 5, 0.55),
}


def _stems(pattern: str) -> list[str]:
    return sorted(path.stem for path in datasets.folder().glob(pattern))


def image_names() -> list[str]:
    return [*_stems("landsat/*.lan"), "indian_pines", "jasper", *_stems("color/*.jpg")]


def load(name: str) -> Array:
    if name == "indian_pines":
        return datasets.indian_pines()
    if name == "jasper":
        return datasets.jasper()
    return datasets.landsat(name) if name in _stems("landsat/*.lan") else datasets.photograph(name)


def crop(image: Array, size: int, bands: int) -> Array:
    """The central square, with at most `bands` evenly spaced bands."""
    top, left = ((length - size) // 2 for length in image.shape[:2])
    step = math.ceil(image.shape[-1] / bands)
    return image[top : top + size, left : left + size, ::step].copy()


def _parts(method: str) -> list[str]:
    return {"H-TV": "l2-ST-TV", "M-NLTV": "l2-ST-NLTV"}.get(method, method).split("-")


def local_twin(method: str) -> str | None:
    """The TV method with the same norm as a non-local one; None for a TV method."""
    if method == "M-NLTV":
        return "H-TV"
    return method.replace("NLTV", "TV") if method.endswith("NLTV") else None


def regularizer(method: str, guide: Array | None = None, window: int = 11) -> Regularizer:
    """The regulariser of a name such as "l1-ST-NLTV", "linf-CC-TV", "H-TV" or "M-NLTV"."""
    norm, coupling, graph = _parts(method)
    p, coupled = float(norm[1:]), coupling == "ST"
    if graph == "TV":
        return st.TV(p, coupled)
    assert guide is not None
    # The paper compares patches over all bands. That pays on a cube, but not with a few bands.
    match = "all" if guide.shape[-1] > 20 else "mean"
    if method == "M-NLTV":
        # The paper gives no settings for its rival, and ST-NLTV's would put it below H-TV. On
        # Landsat crops these were the best compromise among windows 3, 5, 11 and δ 8, 16, 35.
        return st.NLTV(guide, p, window=5, delta=16, neighbors=None, match=match)
    return st.NLTV(guide, p, window, coupled=coupled, neighborhood="gilboa-osher", match=match)
