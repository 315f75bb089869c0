"""The input in the result's units and places, to set beside it."""

import numpy as np

from napari_stnltv.pipeline.instrument.alignment import stated_shifts
from napari_stnltv.pipeline.instrument.correction import Instrument
from napari_stnltv.pipeline.instrument.moves import Move
from napari_stnltv.pipeline.instrument.references import References
from napari_stnltv.pipeline.request.job import Job


def stated_instrument(job: Job) -> Instrument:
    """It applies the references in full, and moves the channels if their shifts are stated."""
    count, instrument = job.data_shape[-1], Instrument()
    unlimited = np.full(count, np.inf, job.dtype)
    if (references := References.of(job, unlimited)) is not None:
        instrument = instrument.then(references.at_once())
    if isinstance(job.settings.channel_shifts, tuple):
        instrument = instrument.then(move := Move(stated_shifts(job), np.zeros(count), unlimited))
        if (rest := move.remainder()) is not None:
            instrument = instrument.then(rest)
    return instrument
