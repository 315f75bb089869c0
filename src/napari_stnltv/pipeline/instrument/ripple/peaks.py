"""The frequency at which the planes of an image have a sharp peak."""

import math

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.instrument.ripple.fit import FEWEST_CYCLES, plain, refined

# Over the power of the frequencies around it. Noise alone reaches about 15.
_PROMINENT = 25


def highest_peak(planes: list[Array]) -> tuple[float, float] | None:
    """The frequency that stands highest above those around it, if it is far above them."""
    rows, columns = planes[0].shape
    tapered = [_tapered(plane) for plane in planes]
    spectra = (fft.rfft2(plane) for plane in tapered)
    power: Array = np.sum([np.square(each.real) + np.square(each.imag) for each in spectra], 0)
    power += np.float32(1e-30)
    # The geometric mean of a cell is hardly raised by the peak in it.
    starts = [np.arange(0, n, 8) for n in power.shape]
    cells = np.add.reduceat(np.add.reduceat(np.log(power), starts[0], 0), starts[1], 1)
    cells /= np.outer(*(np.diff(s, append=n) for s, n in zip(starts, power.shape, strict=True)))
    floor = np.exp(cells, dtype=np.float32).repeat(8, 0)[:rows].repeat(8, 1)[:, : power.shape[1]]
    down, across = np.nonzero(power > _PROMINENT * floor)
    down = (down + rows // 2) % rows - rows // 2
    order = np.argsort(-power[down, across] / floor[down, across])
    order = order[np.hypot(down, across)[order] >= FEWEST_CYCLES][:200]
    if not len(order):
        return None
    down, across = down[order, None], across[order, None]

    def at(y: Array, x: Array) -> Array:
        x = x % columns
        flipped = x >= power.shape[1]
        return power[np.where(flipped, -y, y) % rows, np.where(flipped, columns - x, x)]

    # An edge, a line or a set of stripes is a ray in the spectrum, from its middle outwards.
    steps, length = np.r_[-10:-2, 3:11], np.hypot(down, across)
    steps = np.where(length + steps < 0.6 * length, -steps, steps)
    ray = at(*(np.rint(v * (1 + steps / length)).astype(int) for v in (down, across)))
    ring = np.array([(y, x) for y, x in np.ndindex(9, 9) if max(abs(y - 4), abs(x - 4)) >= 3]) - 4
    around = np.median(at(down + ring[:, 0], across + ring[:, 1]), axis=1) / math.log(2)
    top = power[down[:, 0], across[:, 0]]
    prominence = top / np.maximum(around, np.quantile(ray, 0.6, axis=1))
    prominence *= top >= at(
        *(v + s for v, s in zip((down, across), np.mgrid[-1:2, -1:2].reshape(2, 1, 9), strict=True))
    ).max(axis=1)
    if prominence.max() < _PROMINENT:
        return None
    best = prominence.argmax()
    return refined(tapered, down[best, 0] / rows, across[best, 0] / columns)


def _tapered(plane: Array) -> Array:
    """Its detail, which counts most where the scene is flat and least at the rim."""
    plane = plain(plane)
    plane /= np.ptp(plane[::2]) or 1
    detail = plane - ndimage.uniform_filter(plane, 5)
    energy = ndimage.uniform_filter(np.square(detail), 5)
    usual = np.float32(np.quantile(energy[::4, ::4], 0.3) + 1e-3 * energy.mean() + 1e-12)
    down, across = (np.minimum(3 * np.hanning(n + 2)[1:-1], 1).astype("f") for n in plane.shape)
    return detail / np.sqrt(usual) / np.square(np.abs(energy) / usual + 1) * down[:, None] * across
