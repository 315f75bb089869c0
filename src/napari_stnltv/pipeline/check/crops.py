"""The few places where a fault would show best."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.methods.route import Study
from napari_stnltv.pipeline.noise.estimation.shape import overall_whiteness
from napari_stnltv.pipeline.noise.field import cell_map
from napari_stnltv.pipeline.noise.grain import CELL, Grain
from napari_stnltv.pipeline.noise.padding import is_black, without_padding
from napari_stnltv.pipeline.request.job import Region

# Of the image, and in pixels. More finds fainter faults, and the run waits for it.
_SHARE = 1 / 40
_MOST_PIXELS = 128 * 128
_LEAST_SIDE = 32
# Of a crop, in all its planes and channels. Fewer tell a pattern from chance less well.
_FEWEST_SAMPLES = 48 * 48 * 3
_MOST_PLANES = 4
# Detail stronger than this many times the noise is in no danger.
_SAFE = 4


class Crop(NamedTuple):
    """`data` is this `region` of the study's sample of this `number`, with NaN for padding."""

    number: int
    region: Region
    data: Array


def telling_crops(study: Study) -> tuple[list[Crop], Array]:
    """Where white grain most exceeds the noise that was found, and where faint detail abounds.

    Also returns the `whiteness` of all samples.
    """
    job, channels = study.job, study.channels
    pixels = min(_SHARE * job.frames * math.prod(job.shape[:-1]), _MOST_PIXELS) / 2
    pixels = max(pixels, _FEWEST_SAMPLES / max(len(channels.sigma), 3))

    def examine(number: int) -> tuple[Grain, list[tuple[float, Crop]]]:
        """A sample's grain, and its best crop of each kind with that crop's score."""
        sample, found = without_padding([study.samples[number]], channels)[0], []
        grain = Grain.of(channels.standardize(sample), channels)
        variance = channels.variance(grain.level)
        if channels.uneven.any():
            variance = variance * np.where(channels.uneven, cell_map(grain, variance), 1)
        planes = [min(n, _MOST_PLANES) for n in sample.shape[:-3]]
        side = max(math.isqrt(int(pixels) // math.prod(planes)), _LEAST_SIDE) // CELL
        size = np.minimum([*planes, side, side], grain.level.shape[:-1]).tolist()
        detail = grain.weight * np.minimum(grain.coarse - grain.fine, _SAFE * variance)
        for score in (grain.trust**2 * (grain.noise - variance), detail):
            top, region = _best_window(score.mean(axis=-1), size)
            data = sample[region]
            gappy = np.isnan(data).mean() >= np.isnan(sample).mean() + 0.25
            found.append((-np.inf if gappy else top, Crop(number, region, data)))
        return grain, found

    roomy = [
        number
        for number, sample in enumerate(study.samples)
        if min(sample.shape[-3:-1]) >= _LEAST_SIDE and not is_black(sample)
    ]
    if not roomy:
        return [], np.zeros(len(channels.sigma))
    grains, candidates = zip(*pool.run(examine, roomy), strict=True)
    best = (max(kind, key=lambda pair: pair[0]) for kind in zip(*candidates, strict=True))
    crops = [
        crop._replace(data=np.ascontiguousarray(crop.data))
        for top, crop in best
        if top > -np.inf and not np.isnan(crop.data).all()
    ]
    # Of a small cube, even the least crop is a large part.
    dear = len(channels.sigma) > MANY_BANDS and pixels < _LEAST_SIDE**2
    if len(crops) == 2 and (dear or _overlap(*crops)):
        del crops[1]
    return crops, overall_whiteness([*grains], channels)


def _overlap(one: Crop, other: Crop) -> bool:
    spans = zip(one.region, other.region, strict=True)
    near = all(2 * abs(a.start - b.start) < a.stop - a.start for a, b in spans)
    return near and one.number == other.number


def _best_window(cells: Array, size: list[int]) -> tuple[float, Region]:
    """The highest mean over so many cells, and the pixels that these cover."""
    inside = (slice(n // 2, m - (n - 1) // 2) for n, m in zip(size, cells.shape, strict=True))
    means = ndimage.uniform_filter(cells, size)[tuple(inside)]
    corner = np.unravel_index(means.argmax(), means.shape)
    spans = zip(map(int, corner), size, [*(1 for _ in size[:-2]), CELL, CELL], strict=True)
    return float(means.max()), tuple(slice(at * k, (at + n) * k) for at, n, k in spans)
