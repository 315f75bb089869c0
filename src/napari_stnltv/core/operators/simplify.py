"""Parts of an operator that are better off in the data term. The solution stays the same."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators.base import Composition, Identity, Operator
from napari_stnltv.core.operators.mixing import Mix, per_pixel
from napari_stnltv.core.operators.sensing import Mask


def absorb_mask(operator: Operator, data: Array) -> tuple[Operator, Array]:
    """Move a final `Mask` from the operator into the data, as NaN."""
    if isinstance(operator, Mask):
        return Identity(), np.where(operator._broadcast(data.shape), data, np.nan)
    if isinstance(operator, Composition):
        outer, data = absorb_mask(operator.outer, data)
        return operator.inner if isinstance(outer, Identity) else outer @ operator.inner, data
    return operator, data


def whiten_mix(operator: Operator, data: Array) -> tuple[Operator, Array, Array | None]:
    """Turn a final `Mix` into a rotation, with weights for a quadratic data term.

    For spectra U S Vᵀ, ‖x U S Vᵀ − z‖² is ‖(x U − z V S⁻¹) S‖² plus a constant. Similar spectra
    then no longer slow the solver, and the bands shrink to one for each material. A pixel that
    lacks only some of its bands has other factors, so then nothing changes.
    """
    if isinstance(operator, Composition):
        outer, data, weights = whiten_mix(operator.outer, data)
        return outer @ operator.inner, data, weights
    if not isinstance(operator, Mix):
        return operator, data, None
    missing = np.isnan(data)
    u, s, vt = np.linalg.svd(operator.spectra, full_matrices=False)
    if s[-1] < 1e-6 * s[0] or (missing != missing[..., :1]).any():
        return operator, data, None
    return Mix(u), per_pixel(data, vt.T / s), np.square(s)
