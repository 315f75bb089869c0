"""The first reading of a job."""

from typing import NamedTuple

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Operator
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.core.solve import absorb_mask
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.sampling import Place, measured_channels, placed_samples


class Survey(NamedTuple):
    """`own_operator` is the user's, less any mask, which shows as NaN in the `samples`.

    `empty` marks the channels without any sample.
    """

    samples: list[Array]
    places: list[Place]
    own_operator: Operator | None
    empty: Array

    @property
    def gaps(self) -> float:
        """The share of the other channels' samples that was not measured."""
        pixels = sum(sample[..., 0].size for sample in self.samples)
        missing = sum(np.count_nonzero(np.isnan(sample)) for sample in self.samples)
        return float((missing / pixels - self.empty.sum()) / (~self.empty).sum())


def take_survey(job: Job) -> Survey:
    found, own = placed_samples(job), job.operator
    places, samples = [place for place, _ in found], [sample for _, sample in found]
    if own is not None:  # Then the one sample is a whole frame.
        own, samples[0] = absorb_mask(own, samples[0])
        own = None if isinstance(own, Identity) else own
    if all(np.isnan(sample).all() for sample in samples):
        raise ValueError("No sample was measured: all are NaN or masked. Check the mask.")
    return Survey(samples, places, own, _empty_channels(job, samples))


def _empty_channels(job: Job, samples: list[Array]) -> Array:
    empty = np.all([~measured_channels(sample) for sample in samples], axis=0)
    unexpected = sorted(set(np.flatnonzero(empty).tolist()) - set(job.bad_channels))
    if unexpected and job.settings.spectra is None:
        warn(
            f"No sample was measured in channel {', '.join(map(str, unexpected))} (counting from "
            "0), so it stays NaN.",
        )
    return empty
