"""The route for blurred stacks, and for blurred planes of photons or points."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Blur
from napari_stnltv.pipeline.methods.automatic import AutomaticRoute
from napari_stnltv.pipeline.methods.deconvolution.background import is_sparse
from napari_stnltv.pipeline.methods.deconvolution.deconvolver import Deconvolver, contrasts
from napari_stnltv.pipeline.methods.deconvolution.grids import (
    FADING,
    FURTHEST,
    NEAR,
    channel_psfs,
    is_hazy,
    is_sharp,
    margins_of,
    spreads_light,
)
from napari_stnltv.pipeline.methods.deconvolution.misfit import TOLERATED
from napari_stnltv.pipeline.methods.rescaled import acts_on_each_channel
from napari_stnltv.pipeline.methods.route import ALIGNMENT, Footprint, Study
from napari_stnltv.pipeline.noise.padding import without_padding
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.psf import kernel_of

# Under a wide-field PSF. Wider makes the tiles of a thick specimen agree better, and the smallest
# tile larger.
_WIDEST_REACH = 72
# On a crop of this size the PSF is checked. A larger one shows smaller errors, and takes longer.
_EXAMINED_STACK, _EXAMINED_PLANE = (40, 104, 104), (1, 160, 160)


@dataclass(frozen=True, eq=False)
class Deconvolution(AutomaticRoute):
    """It is `contested` for a plane of extended things, which may be a scene of hard edges."""

    name = "deconvolution"

    deconvolver: Deconvolver
    contested: bool

    @property
    def weight(self) -> float:
        return self.deconvolver.weight

    @property
    def components(self) -> int:
        return self.deconvolver.components

    @property
    def unexplained(self) -> Array:
        misfits = np.zeros(len(self.deconvolver.sharp))
        misfits[~self.deconvolver.sharp] = self.deconvolver.misfits
        return misfits > TOLERATED

    @property
    def settled(self) -> bool:
        # Points are the deconvolver's, and a risk in the blurred image hardly shows it.
        return not self.contested or self.deconvolver.effort > 1

    @classmethod
    def admits(cls, job: Job) -> bool:
        blurred = super().admits(job) and job.local and job.settings.psf is not None
        return blurred and spreads_light(_kernel(job), job.data_shape[-1])

    @classmethod
    def suits(cls, study: Study) -> bool:
        if not study.blurred:
            return False
        psfs = _active_psfs(study)
        if all(map(is_sharp, psfs)) or not (study.complete or is_hazy(psfs)):
            return False
        return _is_stack_or_points(study) or bool(study.channels.gain.any())

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        channels = job.data_shape[-1]
        psfs = channel_psfs(_kernel(job), len(job.spatial), np.ones(channels, bool))
        usual = Footprint.usual(job, 4 * (52 * channels + 120))
        if not is_hazy(psfs):
            return usual
        reach = tuple(min(n, _WIDEST_REACH) for n in usual.reach)
        least = tuple(min(n, _WIDEST_REACH // 3) for n in reach)
        return Footprint(math.ceil(4 * channels * _hazy_numbers(job, psfs, reach)), reach, least)

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        blur, spacing = study.operator, study.job.spacing
        assert isinstance(blur, Blur)
        steps = Deconvolver.learn(study.standard, study.channels, blur, spacing, study.settings)
        # With a PSF for each channel the inverter works in other units, and its risk is another.
        comparable = acts_on_each_channel(blur, len(spacing) + 1)
        deconvolver = yield from within(steps, 0, 0.7)
        deconvolver = yield from within(deconvolver.examined(_telling_crop(study)), 0.7, 1)
        return cls._of(study, deconvolver, comparable and not _is_stack_or_points(study))

    def risk(self, study: Study) -> Steps[float]:
        return self.deconvolver.risk(study.standard)

    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        return self.deconvolver.restore(self.channels.standardize(data), strength)


def _kernel(job: Job) -> Array:
    return kernel_of(job.settings, job.axes, job.spatial, job.data_shape[-1])


def _telling_crop(study: Study) -> Array:
    """Around the sample with most contrast. Samples are too thin to show a PSF's faults."""
    # Unlike `study.standard`, these leave no sample out, and so go with the places.
    channels = study.channels
    samples = [channels.standardize(without_padding([s], channels)[0]) for s in study.samples]
    frame, region = study.places[int(contrasts(samples).argmax())]
    spans = [span.indices(n)[:2] for span, n in zip(region, study.job.shape, strict=False)]
    middle = dict(zip(study.job.spatial, np.mean(spans, axis=1), strict=True))
    time = int(middle.get("T", frame))
    size = _EXAMINED_STACK if study.volume[0] > 1 else _EXAMINED_PLANE
    return study.crop(time, np.array([middle.get(a, 0) for a in "ZYX"]), np.array(size))[0]


def _active_psfs(study: Study) -> list[Array]:
    assert isinstance(study.operator, Blur)
    return channel_psfs(study.operator.psf, len(study.job.spatial), study.channels.active)


def _is_stack_or_points(study: Study) -> bool:
    """Or else a plane beside a channel that is sharp already, which only this route can spare."""
    psfs = _active_psfs(study)
    return len(psfs[0]) > 1 or any(map(is_sharp, psfs)) or is_sparse(study.standard)


def _hazy_numbers(job: Job, psfs: list[Array], halo: Shape) -> float:
    """For each sample of the smallest block, beside which the domain is at its largest."""
    sides = zip(job.shape[-4:-1], halo[-3:], strict=True)
    block = np.array([min(length, ALIGNMENT + reach) for length, reach in sides], np.int64)
    margins = np.minimum(margins_of(psfs), np.array(FURTHEST) * (1, 2, 2))
    size = np.minimum(psfs[0].shape, (len(psfs[0]), *2 * [2 * FADING[1] + 1]))
    near = np.minimum(margins, NEAR)
    fine, coarse = np.prod(block + 2 * near), np.prod(block + 2 * margins) / 4
    plane = np.prod((block + near + np.minimum(size // 2, block + near))[1:])
    spectra = plane * (2 * block[0] + 4 * min(size[0], 2 * (block[0] + near[0])))
    return 12 + (18 * (fine + coarse) + spectra) / np.prod(block)
