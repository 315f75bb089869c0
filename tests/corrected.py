"""The instrument's corrections alone, without the wait for a restoration."""

import numpy as np

import napari_stnltv as st
from napari_stnltv.pipeline.instrument.stage import examine
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.survey import take_survey


def examined(data, axes=None, **settings):
    job = prepare(data, st.Settings(axes=axes, **settings))
    return job, examine(job, take_survey(job))[0].instrument


def corrected(data, axes=None, **settings):
    """The fields of `Chosen` that they fill, and the data that they leave."""
    job, instrument = examined(data, axes, **settings)
    frames = [instrument.read(job, frame) for frame in range(job.frames)]
    return instrument.findings, job.to_user(np.array(frames))


def wave(size, period, degrees, phase=0.7):
    y, x = np.mgrid[:size, :size]
    across = x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))
    return np.sin(2 * np.pi * across / period + phase)
