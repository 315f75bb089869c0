"""Three rules for the weight of ST-TV, by what each loses against the best weight."""

from functools import partial

import numpy as np

import napari_stnltv as st
from benchmarks import datasets
from benchmarks.markdown import table
from benchmarks.paper.protocol import crop
from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import uniform_psf
from napari_stnltv.pipeline.methods.strength import held_out_risk, stein_risk
from napari_stnltv.pipeline.request.progress import Steps, finish

DEGRADATIONS = {
    "σ 25": {"sigma": 25},
    "5×5 blur, σ 5": {"sigma": 5, "psf": uniform_psf(5)},
    "90 % missing, σ 5": {"sigma": 5, "missing": 0.9},
    "5×5 blur, 70 % missing, σ 5": {"sigma": 5, "missing": 0.7, "psf": uniform_psf(5)},
}
WEIGHTS = 2.0 ** np.arange(-2, 6.6, 0.5)


def _solve(operator: st.Operator | None, data: Array, weight: float) -> tuple[Array, Array]:
    image = st.solve(data, st.TV(), weight=weight, operator=operator, tol=0, max_iter=50).image
    return image, image if operator is None else operator(image)


def _trial(operator: st.Operator | None, data: Array, weight: float) -> Steps[Array]:
    yield from ()
    return _solve(operator, data, weight)[1]


def losses(clean: Array, degradation: dict) -> Array:
    seen = st.degrade(clean, "YXC", **degradation)
    trial, variance = partial(_trial, seen.operator), np.float32(degradation["sigma"] ** 2)
    scores, risks = [], []
    for weight in WEIGHTS:
        image, fitted = _solve(seen.operator, seen.data, weight)
        scores.append(st.snr(clean, image))
        discrepancy = abs(np.nanmean(np.square(fitted - seen.data)) - variance)
        others = (
            finish(r(seen.data, trial, weight, variance)) for r in (held_out_risk, stein_risk)
        )
        risks.append([discrepancy, *others])
    return max(scores) - np.array(scores)[np.argmin(risks, axis=0)]


def main() -> None:
    images = [datasets.photograph("24077"), datasets.landsat("paris"), datasets.hela()]
    rows = []
    for name, degradation in DEGRADATIONS.items():
        mean = np.mean([losses(crop(image, 96, 3), degradation) for image in images], axis=0)
        rows.append([name, *(f"{loss:.2f}" for loss in mean)])
    print(table(["degradation", "discrepancy", "held-out samples", "SURE"], rows))


if __name__ == "__main__":
    main()
