"""The choices that are made once for a whole image, and their use on any part of it."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solve import absorb_mask
from napari_stnltv.pipeline.methods.blas import single_threaded_blas
from napari_stnltv.pipeline.methods.route import Route
from napari_stnltv.pipeline.noise.calibration import (
    without_outliers,
)
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.defects.repair import Defects
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.settings import Settings


@dataclass(frozen=True, eq=False)
class Plan:
    """All that restoring a block needs besides its samples. It can be pickled.

    `empty` marks the channels without any sample.
    """

    settings: Settings
    own_operator: Operator | None
    empty: Array
    defects: Defects
    channels: Channels
    route: Route


def restore_block(plan: Plan, data: Array) -> Steps[Array]:
    """Restore what `Job.read` gave. Estimates and result have their channels last."""
    with single_threaded_blas():
        if plan.own_operator is not None:
            _, data = absorb_mask(plan.own_operator, data)
        shape = (plan.route.operator or Identity())._input_shape(data.shape)
        if np.isnan(data).all():
            spectra = plan.settings.spectra
            return np.full(
                shape if spectra is None else (*shape[:-1], len(spectra)), np.nan, data.dtype
            )
        data = without_outliers(plan.defects.remove(data), plan.settings, plan.channels)
        unmeasured = (
            plan.empty if plan.settings.spectra is None and shape[-1] == len(plan.empty) else None
        )

        def marked(image: Array) -> Array:
            if unmeasured is not None:
                image[..., unmeasured] = np.nan
            return image

        steps = plan.route.restore(data, plan.settings.strength)
        return marked((yield from within(steps, 0, 1, marked)))
