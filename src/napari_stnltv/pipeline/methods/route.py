"""What every way of restoring an image has in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.operators import Blur, Operator
from napari_stnltv.pipeline.instrument.correction import Instrument
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.factors import Factors
from napari_stnltv.pipeline.noise.padding import without_padding
from napari_stnltv.pipeline.request.forward import forward_model
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps
from napari_stnltv.pipeline.request.sampling import Place, local_coverage
from napari_stnltv.pipeline.request.settings import Settings

# A block has the whole image's reference patches if it starts at a multiple of this.
ALIGNMENT = 12
_NEARLY_COMPLETE = 0.85


@dataclass(frozen=True, eq=False)
class Study:
    """What a route is chosen by, and learns from.

    `samples` are in the image's own units, and free of defects and outliers. `settings` have the
    shifts that were estimated, and `own_operator` is the user's, without any mask. `settings`
    also have the optics as fitted. The samples lie at `places`, and were read through `instrument`.
    """

    job: Job
    settings: Settings
    own_operator: Operator | None
    samples: list[Array]
    channels: Channels
    factors: Factors | None
    places: list[Place]
    instrument: Instrument

    @property
    def volume(self) -> Array:
        """The image's sizes along Z, Y and X."""
        sizes = dict(zip(self.job.spatial, self.job.shape, strict=False))
        return np.array([sizes.get(letter, 1) for letter in "ZYX"])

    def crop(self, time: int, middle: Array, size: Array) -> tuple[Array, Array]:
        """More data (Z, Y, X, channels) like `standard`, and their corner. Needs a local job."""
        job, size = self.job, np.minimum(size, self.volume)
        corner = np.clip(np.round(middle - size / 2), 0, self.volume - size).astype(int)
        spans = dict(
            zip("TZYX", map(slice, [time, *corner], [time + 1, *(corner + size)]), strict=True)
        )
        data = self.instrument.read(job, time, tuple(spans[letter] for letter in job.spatial))
        (data,) = without_padding([data], self.channels)
        return self.channels.standardize(data).reshape(*size, -1), corner

    def forward(self, settings: Settings) -> Operator | None:
        job = self.job
        return forward_model(settings, job.axes, job.spatial, job.data_shape[-1], self.own_operator)

    @cached_property
    def operator(self) -> Operator | None:
        """Without the mixing of spectra."""
        return self.forward(replace(self.settings, spectra=None))

    @property
    def blurred(self) -> bool:
        """Whether `operator` is the stated PSF's blur, and nothing else."""
        return isinstance(self.operator, Blur) and self.settings.psf is not None

    @cached_property
    def imaged(self) -> list[Array]:
        """The samples, with NaN for padding if a blur would spread it."""
        return without_padding(self.samples, self.channels) if self.blurred else self.samples

    @cached_property
    def standard(self) -> list[Array]:
        return pool.run(self.channels.standardize, self.imaged)

    @cached_property
    def complete(self) -> bool:
        """Whether the gaps are few enough to be filled beforehand."""
        return local_coverage(self.standard) > _NEARLY_COMPLETE


class Footprint(NamedTuple):
    """What restoring a block takes.

    Attributes
    ----------
    pixel_bytes
        The peak memory, for each pixel of the restored block.
    reach
        For each spatial axis, how far a block must reach beyond the part of it that is kept.
    least_reach
        What will do where `reach` does not fit in memory, at the risk of faint seams.
    """

    pixel_bytes: int
    reach: Shape
    least_reach: Shape

    @classmethod
    def usual(cls, job: Job, pixel_bytes: int) -> "Footprint":
        """With the reach of a search for similar patches, and of the blur."""
        flat = math.prod(job.shape[:-3]) == 1
        plain = np.array([*(4 for _ in job.spatial[:-2]), *(2 * [24 if flat else 12])])
        if job.time == "joint":
            plain[[0, -2, -1]] = 16, 24, 24
        reach = np.ceil(np.maximum(plain, plain / 2 + 5 * job.blur_widths)).astype(int)
        return cls(pixel_bytes, tuple(reach.tolist()), tuple(reach.tolist()))


class Route(ABC):
    """One way of restoring. The class answers for a job, and an instance holds what it learned.

    Attributes
    ----------
    name
        What `Chosen.route` calls it.
    operator
        From what the route restores to the data.
    tolerance
        On the limits of the result's check, for a route that is known to leave or take more.
    """

    name: ClassVar[str]
    tolerance: ClassVar[float] = 1.0
    operator: Operator | None

    @classmethod
    @abstractmethod
    def admits(cls, job: Job) -> bool:
        """Whether it may suit the job, as far as can be told without reading a sample."""

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Whether it suits the samples of a job that it admits."""
        return True

    @classmethod
    @abstractmethod
    def footprint(cls, job: Job) -> Footprint: ...

    @classmethod
    @abstractmethod
    def learn(cls, study: Study) -> Steps[Self]: ...

    @abstractmethod
    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From a block of data to the image, both in the image's own units."""

    @property
    @abstractmethod
    def weight(self) -> float | None:
        """As in `Chosen`."""

    @property
    @abstractmethod
    def components(self) -> int:
        """As in `Chosen`."""

    @property
    def unexplained(self) -> Array | None:
        """For each active channel, whether the blur fails to explain it; None if not examined."""
        return None

    @property
    def settled(self) -> bool:
        """False if the next route that suits may do better. Their `risk` then decides."""
        return True

    def risk(self, study: Study) -> Steps[float]:
        """The mean error on the measurements, in variances of the noise and up to a constant."""
        yield from ()
        return math.inf
