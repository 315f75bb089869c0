"""The choice of η by looking at the true image, which is the paper's protocol."""

from dataclasses import dataclass
from typing import Any

import napari_stnltv as st
from napari_stnltv.core.arrays import Array
from napari_stnltv.core.regularizers import Regularizer

_STEP = 0.05
# Under a slack bound many images are optimal, and the score is only that of the starting point.
_BINDING = 0.95


@dataclass(frozen=True)
class Found:
    """The best estimate, its η over g(clean), and the SNR at each fraction that was tried."""

    image: Array
    fraction: float
    tried: dict[float, float]


def best_fraction(
    clean: Array,
    data: Array,
    regularizer: Regularizer,
    first: float,
    iterations: int,
    x0: Array | None = None,
    **options: Any,
) -> Found:
    """Climb the SNR in steps from the fraction `first`, each run starting from the best so far.

    The first run, and a last one at the best fraction, take twice `iterations`.
    """
    full = regularizer(clean)

    def run(fraction: float, start: Array | None, count: int) -> Array:
        eta = fraction * full
        return st.solve(data, regularizer, eta, x0=start, tol=0, max_iter=count, **options).image

    def binds(image: Array, fraction: float) -> bool:
        return regularizer(image) >= _BINDING * fraction * full

    best = round(first, 2)
    image = run(best, x0, 2 * iterations)
    while best > _STEP and not binds(image, best):
        best = round(best - _STEP, 2)
        image = run(best, image, iterations)
    tried = {best: st.snr(clean, image)}
    for step in (_STEP, -_STEP):
        while (fraction := round(best + step, 2)) > 0 and fraction not in tried:
            trial = run(fraction, image, iterations)
            if not binds(trial, fraction):
                break
            tried[fraction] = st.snr(clean, trial)
            if tried[fraction] <= tried[best]:
                break
            best, image = fraction, trial
    return Found(run(best, image, 2 * iterations), best, tried)
