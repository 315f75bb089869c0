"""The choices that are made once for a whole image, and their use on any part of it."""

from dataclasses import dataclass

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.pipeline.instrument.correction import Instrument
from napari_stnltv.pipeline.methods.blas import single_threaded_blas
from napari_stnltv.pipeline.methods.route import Route
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.settings import Settings


@dataclass(frozen=True, eq=False)
class Plan:
    """All that restoring a block needs besides its samples. It can be pickled.

    `empty` marks the channels without any sample.
    """

    settings: Settings
    empty: Array
    instrument: Instrument
    channels: Channels
    route: Route


def restore_block(plan: Plan, data: Array) -> Steps[Array]:
    """Restore what the plan's instrument read, for it to `finish`. Channels are last."""
    with single_threaded_blas():
        shape = (plan.route.operator or Identity())._input_shape(data.shape)
        if np.isnan(data.flat[0]) and np.isnan(data).all():
            spectra = plan.settings.spectra
            return np.full(
                shape if spectra is None else (*shape[:-1], len(spectra)), np.nan, data.dtype
            )
        unmeasured = (
            plan.empty if plan.settings.spectra is None and shape[-1] == len(plan.empty) else None
        )

        def marked(image: Array) -> Array:
            if unmeasured is not None:
                image[..., unmeasured] = np.nan
            return image

        steps = plan.route.restore(data, plan.settings.strength)
        return marked((yield from within(steps, 0, 1, marked)))
