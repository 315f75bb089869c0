"""The routes for data that are only noisy."""

from dataclasses import dataclass
from typing import ClassVar, Self

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Mask
from napari_stnltv.core.operators.base import Identity
from napari_stnltv.pipeline.methods.automatic import AutomaticRoute
from napari_stnltv.pipeline.methods.denoising.denoiser import Denoiser
from napari_stnltv.pipeline.methods.denoising.pooling import Pooling
from napari_stnltv.pipeline.methods.denoising.series import SeriesDenoiser
from napari_stnltv.pipeline.methods.route import Footprint, Study
from napari_stnltv.pipeline.noise.factors import MOST_FACTORS
from napari_stnltv.pipeline.noise.field import noise_map
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps


@dataclass(frozen=True, eq=False)
class Denoising(AutomaticRoute):
    """For an image with few gaps, or with so few photons that inversion would leave specks."""

    name = "denoising"
    weight = None
    _kind: ClassVar[type[Denoiser] | type[SeriesDenoiser]] = Denoiser

    denoiser: Denoiser | SeriesDenoiser

    @property
    def components(self) -> int:
        return self.denoiser.components

    @classmethod
    def admits(cls, job: Job) -> bool:
        plain = job.local or isinstance(job.operator, Mask | Identity)
        return super().admits(job) and plain and not job.blur_widths.any()

    @classmethod
    def suits(cls, study: Study) -> bool:
        return study.operator is None and (study.complete or _has_few_photons(study))

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        """The peak is reached while holes are filled, which is dearer beyond four components."""
        components = min(job.channels, MOST_FACTORS)
        numbers = 24 + 11 * (job.channels + components) + 12 * max(components - 4, 0)
        return Footprint.usual(job, 4 * numbers)

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        yield from ()
        return cls._of(study, cls._kind.learn(study.standard, study.channels, study.job.spacing))

    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        standard = self.channels.standardize(data)
        return self.denoiser.restore(standard, strength, noise_map(standard, self.channels))


class JointDenoising(Denoising):
    """For a series whose frames may help one another."""

    name = "joint denoising"
    _kind = SeriesDenoiser

    @classmethod
    def admits(cls, job: Job) -> bool:
        return super().admits(job) and job.time == "joint"

    @classmethod
    def suits(cls, study: Study) -> bool:
        return study.complete and super().suits(study)


def _has_few_photons(study: Study) -> bool:
    pooling = Pooling.learn(study.standard, study.channels)
    return pooling is not None and bool(pooling.widths.all())
