"""From restored spectra to abundances."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.core.projections import Domain

_MOST_ITERATIONS = 400


def fit_abundances(image: Array, spectra: Array, sigma: Array, domain: Domain) -> Array:
    """The least-squares abundances in `domain` for each pixel, with bands weighted by 1 / sigma.

    Bands whose `sigma` is NaN are left out. The method is ADMM, on all pixels at once.
    """
    used = ~np.isnan(sigma)
    whitened = spectra[:, used] / sigma[used]
    lengths = np.linalg.norm(whitened, axis=1)
    if not lengths.all():
        raise ValueError(
            "One of the spectra is zero in every band that was measured. Leave it out."
        )
    # Without a sum or an upper bound to keep, each spectrum can be scaled for a faster solve.
    plain = not domain.sum_to_one and domain.low == 0 and domain.high == np.inf
    unit = 1 / lengths if plain else np.ones(len(lengths))
    whitened = whitened * unit[:, None]
    gram = whitened @ whitened.T
    values = np.linalg.eigvalsh(gram)
    penalty = np.sqrt(max(values[0], 1e-6 * values[-1]) * values[-1])
    inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
    pull = per_pixel(image[..., used], (whitened / sigma[used]).T @ inverse).astype(float)
    pull = pull.reshape(-1, len(gram))
    state, abundances = pull.copy(), np.zeros_like(pull)
    unsettled = np.arange(len(pull))
    for _ in range(_MOST_ITERATIONS):
        inside = state.copy()
        domain.project(inside)
        abundances[unsettled] = inside
        gap = pull + (2 * inside - state) @ (penalty * inverse) - inside
        state += 1.6 * gap
        moving = np.einsum("nk,nk->n", gap, gap) > 1e-12 * np.einsum("nk,nk->n", state, state)
        unsettled, state, pull = unsettled[moving], state[moving], pull[moving]
        if not len(unsettled):
            break
    return (abundances * unit).astype(image.dtype).reshape(*image.shape[:-1], -1)
