"""The part of a stack, and the channel, that say most about the PSF."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.optics.diffraction import resolution
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.methods.deconvolution.background import HAZE_IN_JUDGING, find_background
from napari_stnltv.pipeline.methods.deconvolution.counts import Counts, as_counts
from napari_stnltv.pipeline.methods.route import Study
from napari_stnltv.pipeline.request.psf import steps_in_microns

# The fit's planes and pixels are about this far apart, in the units of `resolution`. Nearer ones
# show more of the PSF, and take longer for the same field.
_STEP = 0.5
# Pixels that are this near to it are not binned further.
_SLACK = 0.9
# In such samples. A larger crop steadies the fit, and takes longer.
_CROP = (40, 40, 40)
# With fewer the PSF's cone, which shows its faults, does not open.
_LEAST = (8, 12, 12)
# The places that are looked at. More find a sparse specimen more surely, and take longer to read.
_CANDIDATES = 12
_DEEPEST_LOOK = 3 * _CROP[0]


@dataclass(frozen=True, eq=False)
class Crop:
    """Of one channel, on the fit's own planes and pixels.

    `detail` is the energy of its fine structure, over what the noise alone would have.
    """

    optics: Optics
    counts: Counts
    spacing: tuple[float, ...]
    detail: float


def best_crop(study: Study, optics: Optics, wanted: list[int]) -> Crop | None:
    """Among the `wanted` channels, which are active; None if the stack is too small."""
    job, channels = study.job, study.channels
    steps = steps_in_microns(job.axes, job.settings.spacing, job.settings.unit)
    axial, lateral = np.mean([resolution(optics.channel(c)) for c in wanted], axis=0)
    skip = max(int(_STEP * axial / steps["Z"]), 1)
    binning = math.ceil(_SLACK * _STEP * lateral / max(steps["Y"], steps["X"]))
    scales, shape = np.array([skip, binning, binning]), study.volume
    if (shape // scales < _LEAST).any():
        return None
    among = (np.cumsum(channels.active) - 1)[wanted]
    times = job.shape[0] if job.time == "joint" else job.frames

    def look(time: int, middle: Array, size: Array) -> tuple[list[Counts], Array]:
        size = np.minimum(size, shape // scales) * scales
        data, corner = study.crop(time, middle, size)
        data = data[::skip]
        background = find_background([data], channels, HAZE_IN_JUDGING)
        each = as_counts(data, channels, background, study.operator, among)
        return [counts.binned(binning) for counts in each], corner

    sides = np.array(_CROP)
    found = []
    for time, middle in _places(times, shape, sides * scales):
        each, corner = look(time, middle, np.array([_DEEPEST_LOOK, *sides[1:]]))
        for channel, counts in enumerate(each):
            energy = _detail(counts)
            centre = ndimage.center_of_mass(np.maximum(energy - 2, 0) + 1e-6)
            depth = ndimage.gaussian_filter1d(energy.sum(axis=(1, 2)), sides[0] / 6).argmax()
            middle = corner + scales * (np.array([depth, *centre[1:]]) + 0.5)
            found.append((float(energy.mean()), channel, time, middle))
    _, channel, time, middle = max(found, key=lambda entry: entry[0])
    counts = look(time, middle, sides)[0][channel]
    spacing = tuple((scales * [*steps.values()]).tolist())
    detail = float(_detail(counts).mean())
    return Crop(optics.channel(wanted[channel]), counts, spacing, detail)


def _places(times: int, shape: Array, size: Array) -> list[tuple[int, Array]]:
    """Times and middles that are spread evenly over the stack."""
    cells = np.array([times, math.ceil(shape[0] / size[0] / 3), *np.ceil(shape[1:] / size[1:])])
    points = (0.5 + np.arange(256)[:, None] * np.sqrt([2, 3, 5, 7])) % 1 * cells
    picked = [*dict.fromkeys(map(tuple, points.astype(int).tolist()))][:_CANDIDATES]
    return [(time, (np.array(cell) + 0.5) / cells[1:] * shape) for time, *cell in picked]


def _detail(counts: Counts) -> Array:
    """The square of a band-pass within the planes, which is one for noise alone."""
    data = fill_missing(np.where(counts.weights > 0, counts.data, np.nan)[..., None])[..., 0]
    point = np.pad(np.ones((1, 1, 1), np.float32), [(0, 0), (8, 8), (8, 8)])
    fine, broad, fine_point, broad_point = (
        ndimage.gaussian_filter(array, width, axes=(1, 2))
        for array in (data, point)
        for width in (0.7, 1.6)
    )
    noise = np.square(fine_point - broad_point).sum() * counts.variance(broad)
    return np.square(fine - broad) * counts.weights / noise
