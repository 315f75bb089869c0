"""One tuned restoration for each image, degradation and method, kept on disk for resuming."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import napari_stnltv as st
from benchmarks.paper import protocol
from benchmarks.paper.search import best_fraction
from benchmarks.store import remember
from napari_stnltv.core.arrays import Array
from napari_stnltv.evaluation.metrics import band_snr


@dataclass(frozen=True)
class Score:
    """A restoration's SNRs in dB, its η over g(clean), g(result) over η, and the search's SNRs."""

    snr: float
    bands: list[float]
    fraction: float
    bound_used: float
    tried: list[tuple[float, float]]

    @property
    def mean_snr(self) -> float:
        return float(np.mean(self.bands))


@dataclass(frozen=True)
class Runs:
    """The restorations in `folder`, each computed when it is first asked for."""

    folder: Path
    quick: bool

    def clean(self, name: str) -> Array:
        image = protocol.load(name)
        return protocol.crop(image, 40, 10) if self.quick else image

    def score(self, name: str, degradation: str, method: str) -> Score:
        def compute() -> dict[str, Any]:
            score, image = self._restore(name, degradation, method)
            np.save(self._path(name, degradation, method, "npy"), image)
            return asdict(score)

        return Score(**remember(self._path(name, degradation, method, "json"), compute))

    def image(self, name: str, degradation: str, method: str) -> Array:
        self.score(name, degradation, method)
        return np.load(self._path(name, degradation, method, "npy"))

    def _path(self, name: str, degradation: str, method: str, suffix: str) -> Path:
        return self.folder / "runs" / f"{degradation}_{name}_{method}.{suffix}"

    def _restore(self, name: str, degradation: str, method: str) -> tuple[Score, Array]:
        guide = start = None
        first = protocol.DEGRADATIONS[degradation].fraction
        if twin := protocol.local_twin(method):
            guide = self.image(name, degradation, "l1-ST-TV")
            start = self.image(name, degradation, twin)
            first = max(self.score(name, degradation, twin).fraction - 0.1, 0.05)
        elif method != "l1-ST-TV":
            first = self.score(name, degradation, "l1-ST-TV").fraction
        clean = self.clean(name)
        seen = protocol.DEGRADATIONS[degradation](clean)
        regularizer = protocol.regularizer(method, guide)
        found = best_fraction(
            clean,
            seen.data,
            regularizer,
            first,
            iterations=10 if self.quick else 30,
            x0=start,
            operator=seen.operator,
            value_range=protocol.VALUE_RANGE,
        )
        score = Score(
            st.snr(clean, found.image),
            band_snr(clean, found.image, "YXC").tolist(),
            found.fraction,
            regularizer(found.image) / (found.fraction * regularizer(clean)),
            sorted(found.tried.items()),
        )
        return score, found.image
