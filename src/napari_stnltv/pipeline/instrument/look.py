"""What a correction is found from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.correction import Block, Correction, Instrument
from napari_stnltv.pipeline.instrument.cubes import BandModel
from napari_stnltv.pipeline.instrument.stripes.steps import SHORTEST
from napari_stnltv.pipeline.noise.outliers import find_saturation
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.sampling import Place, as_table, local_coverage, spread_regions

# With more gaps than this, lines are too broken to judge, and other bands predict too little.
_LEAST_COVERAGE = 0.6
# Of the planes that are searched for patterns. More finds fainter ones, and every run waits for it.
_PLANE_PIXELS = 1 << 18
_PLANE_SAMPLES = 1 << 22
_PLANE_SIDE = 352
_MOST_PLANES = 6


@dataclass(frozen=True, eq=False)
class Look:
    """The survey's `samples`, at `places`, as the corrections found so far leave them.

    `doubts` are for the user, who is told them only of the look that is kept.
    """

    job: Job
    samples: list[Array]
    places: list[Place]
    instrument: Instrument = Instrument()  # noqa: RUF009
    doubts: tuple[str, ...] = ()

    @property
    def blocks(self) -> list[Block]:
        pairs = zip(self.samples, self.places, strict=True)
        return [self.instrument.block(self.job, *pair) for pair in pairs]

    def after(self, correction: Correction, samples: list[Array] | None = None) -> "Look":
        """With one more correction. `samples` are what it makes of these, if that is known."""
        samples = samples or [correction.apply(block) for block in self.blocks]
        return replace(self, samples=samples, instrument=self.instrument.then(correction))

    def doubting(self, *doubts: str) -> "Look":
        return replace(self, doubts=self.doubts + doubts)

    def read_again(self, instrument: Instrument) -> "Look":
        """Through these corrections, each sample amid its surroundings; if that changes them."""
        if instrument == self.instrument and (self._whole or not instrument.reach.any()):
            return self
        samples = [instrument.read(self.job, *place) for place in self.places]
        return replace(self, samples=samples, instrument=instrument)

    @property
    def _whole(self) -> bool:
        return self.samples[0].shape == self.job.data_shape

    @property
    def covers_all(self) -> bool:
        """Whether the samples are the whole image."""
        return self._whole and len(self.samples) == self.job.frames

    @property
    def channels(self) -> int:
        return self.samples[0].shape[-1]

    @cached_property
    def complete(self) -> bool:
        """Whether most samples were measured."""
        return local_coverage(self.samples) > _LEAST_COVERAGE

    @cached_property
    def saturation(self) -> Array:
        """For each channel; infinite if it has none."""
        return find_saturation(as_table(self.samples, 1 << 16)).astype(self.samples[0].dtype)

    @cached_property
    def bands(self) -> BandModel | None:
        """None unless there are many, and enough of each."""
        roomy = min(min(sample.shape[-3:-1]) for sample in self.samples) >= SHORTEST
        many = self.channels > MANY_BANDS
        return BandModel.learn(self.samples) if many and roomy and self.complete else None

    @cached_property
    def planes(self) -> list[Block]:
        """A few (Y, X, channels) from across the image, wide enough to show a pattern."""
        job = self.job
        if self._whole:
            found = [
                Block(block.data[index], block.place)
                for block in self.blocks
                for index in np.ndindex(block.data.shape[:-3])
            ]
            return found[len(found) // (2 * _MOST_PLANES) :: -(-len(found) // _MOST_PLANES)]
        pixels = min(_PLANE_PIXELS, _PLANE_SAMPLES // self.channels)
        stack = (job.frames, *job.shape[:-3])
        side = min(_PLANE_SIDE, math.isqrt(pixels // 2))
        found = []
        for number, spans in spread_regions(job.shape[-3:-1], math.prod(stack), pixels, side)[:32]:
            frame, *index = map(int, np.unravel_index(number, stack))
            place = frame, (*(slice(i, i + 1) for i in index), *spans)
            data = self.instrument.read(job, *place)
            if np.isnan(data).mean() < 1 - _LEAST_COVERAGE:
                found.append(Block(data.reshape(data.shape[-3:]), place))
                pixels -= data[..., 0].size
            if pixels < data[..., 0].size or len(found) == _MOST_PLANES:
                break
        return found

    @cached_property
    def probes(self) -> list[list[Array]]:
        """The planes (Y, X) of each of a few channels, or of many bands' mean."""
        each = [probes_of(block.data) for block in self.planes]
        return [list(planes) for planes in zip(*each, strict=True)]


def probes_of(plane: Array) -> list[Array]:
    """Each channel of (Y, X, channels), or the mean of many bands."""
    if plane.shape[-1] <= MANY_BANDS:
        return [np.ascontiguousarray(plane[..., c], np.float32) for c in range(plane.shape[-1])]
    mean = plane.mean(axis=-1, dtype=np.float32)
    if np.isnan(mean).any():
        # A band that is missing in places would leave its shape in the mean of the others.
        known = ~np.isnan(plane)
        level = np.where(known, plane, 0).sum(axis=(0, 1)) / np.maximum(known.sum(axis=(0, 1)), 1)
        sums = np.where(known, plane - level, 0).sum(axis=-1)
        mean = level[known.any(axis=(0, 1))].mean() + sums / np.maximum(known.sum(axis=-1), 1)
        mean = np.where(known.any(axis=-1), mean, np.nan).astype(np.float32)
    return [mean]
