"""What every correction has in common, and the chain of them through which a job is read."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.solve import absorb_mask
from napari_stnltv.pipeline.request.job import Job, Region
from napari_stnltv.pipeline.request.sampling import Place

Reach = tuple[int, int, int]
"""In pixels along Z, Y and X."""


@dataclass(frozen=True, eq=False)
class Block:
    """Samples (..., Y, X, channels), and where they lie.

    In a series, `beside` gives the same samples of the frames before and after, stacked, with NaN
    beyond its ends.
    """

    data: Array
    place: Place
    beside: Callable[[], Array] | None = None

    @property
    def corner(self) -> tuple[int, int]:
        """The first row and column."""
        return self.place[1][-2].start or 0, self.place[1][-1].start or 0


class Correction(ABC):
    """One fault, as it was found in an image, and its removal from any block of that image.

    Attributes
    ----------
    fixed
        Whether it does the same whatever a block holds, and so costs little.
    """

    fixed: ClassVar[bool] = False

    @abstractmethod
    def apply(self, block: Block) -> Array:
        """The block's data, or a corrected copy, with NaN for what was lost."""

    @property
    @abstractmethod
    def findings(self) -> dict[str, Any]:
        """Its fields of `Chosen`; empty if it is only looked out for."""

    @property
    def reach(self) -> Reach:
        """How far beyond a sample it looks."""
        return 0, 0, 0

    def remainder(self) -> "Correction | None":
        """The part that would blur the noise and the spikes, and waits until they are known."""
        return None

    def finish(self, image: Array, corner: tuple[int, int]) -> Array:
        """The part that waits until a block is restored."""
        return image


@dataclass(frozen=True)
class Instrument:
    """Corrections in their order. It can be pickled."""

    corrections: tuple[Correction, ...] = ()

    def then(self, correction: Correction) -> "Instrument":
        return Instrument((*self.corrections, correction))

    @property
    def findings(self) -> dict[str, Any]:
        return {name: value for c in self.corrections for name, value in c.findings.items()}

    @property
    def reach(self) -> Array:
        return np.sum([(0, 0, 0), *(c.reach for c in self.corrections)], axis=0)

    def read(self, job: Job, frame: int = 0, region: Region | None = None) -> Array:
        """As `Job.read`, corrected."""
        whole = tuple(map(slice, job.shape[:-1]))
        if region is None or not job.local:
            grown, inner = whole, tuple[slice, ...]()
        else:
            reach = dict(zip("ZYX", self.reach.tolist(), strict=True), T=0)
            spans = [
                (*span.indices(n)[:2], n, reach[letter])
                for span, n, letter in zip(region, job.shape, job.spatial, strict=False)
            ]
            grown = tuple(slice(max(a - far, 0), min(b + far, n)) for a, b, n, far in spans)
            inner = tuple(slice(min(a, far), min(a, far) + b - a) for a, b, _, far in spans)
        data = job.read(frame, grown if inner else None)
        if job.operator is not None:
            data = absorb_mask(job.operator, data)[1]
        block = self.block(job, data, (frame, grown))
        for correction in self.corrections:
            block = replace(block, data=correction.apply(block))
        return np.ascontiguousarray(block.data[inner])

    def block(self, job: Job, data: Array, place: Place) -> Block:
        """With the way to its neighbours in time."""
        frame, region = place
        fixed = Instrument(tuple(c for c in self.corrections if c.fixed))

        def at(step: int) -> Array:
            found = np.full_like(data, np.nan)
            if job.time == "separate":
                inside = 0 <= frame + step < job.frames
                return fixed.read(job, frame + step, region) if inside else found
            start, stop = (end + step for end in region[0].indices(job.shape[0])[:2])
            first, last = max(start, 0), min(stop, job.shape[0])
            if first < last:
                part = fixed.read(job, frame, (slice(first, last), *region[1:]))
                found[first - start : last - start] = part
            return found

        series = job.local and (job.frames > 1 or (job.time == "joint" and job.shape[0] > 1))
        return Block(data, place, (lambda: np.stack([at(-1), at(1)])) if series else None)

    def finish(self, image: Array, region: Region) -> Array:
        """From the restored samples in `region` to the result."""
        for correction in reversed(self.corrections):
            image = correction.finish(image, Block(image, (0, region)).corner)
        return image


def blanked(data: Array, where: Array) -> Array:
    return np.where(where, np.nan, data) if where.any() else data


def unless_saturated(data: Array, corrected: Array, saturation: Array) -> Array:
    """Saturated samples show no fault, and must still be known as the highest of all."""
    if np.isinf(saturation).all():
        return corrected
    return np.where(data == saturation, data, np.minimum(corrected, saturation))
