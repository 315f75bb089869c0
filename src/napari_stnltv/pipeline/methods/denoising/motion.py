"""How the frames of a series move: the drift of the whole, and the motion of its parts.

Frames are (planes, Y, X, channels), with noise of variance one and no gaps.
"""

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array

BLOCK = 8
# More smoothing finds motion in more noise, and places it less exactly.
_SMOOTHING = 1.3
# Slower changes than this, such as uneven light, do not move with the scene.
_SHADING = 6.0
# The newest frame's weight in the template. Less follows the drift in more noise, and more follows
# a scene that changes.
_TEMPLATE_WEIGHT = 0.25
# In standard deviations of the correlation. Lower follows fainter scenes, and jumps more by chance.
_SURE = 3.0
# In pixels a frame, beyond the drift. Further follows faster parts, at the square of the cost.
_REACH = 2
# A block moves only if that lowers its misfit by these shares of the noise and of the misfit
# itself. Less follows fainter parts, and aligns more noise with itself.
_GAIN_IN_NOISE = 0.2
_GAIN_IN_MISFIT = 0.1
# In pixels. A shift this near to a whole number is not worth the blur of an interpolation.
_WHOLE = 0.05


def guide(frame: Array) -> Array:
    return ndimage.gaussian_filter(frame, _SMOOTHING, axes=(1, 2))


def shifted(frame: Array, shift: Array, fill: float) -> Array:
    """out[y, x] = frame[y + shift[0], x + shift[1]], by cubic interpolation."""
    for axis, amount in enumerate(shift.tolist(), 1):
        whole = round(amount)
        if abs(amount - whole) > _WHOLE:
            far = np.abs(np.arange(-2, 3) - (amount - whole))
            near, outer = (1.5 * far - 2.5) * far**2 + 1, ((2.5 - 0.5 * far) * far - 4) * far + 2
            taps = np.where(far < 1, near, np.where(far < 2, outer, 0))
            frame = ndimage.correlate1d(frame, taps, axis, mode="nearest")
        if whole:
            frame = np.roll(frame, -whole, axis)
            lost = slice(-whole, None) if whole > 0 else slice(None, -whole)
            frame[(slice(None),) * axis + (lost,)] = fill
    return frame


def is_whole(shift: Array) -> bool:
    """Whether `shifted` only moves the samples, and interpolates none."""
    return bool((np.abs(shift - np.round(shift)) <= _WHOLE).all())


def find_drift(guides: list[Array]) -> Array:
    """(frames, 2): how far each frame's content has moved from the first's."""
    shape = guides[0].shape[1:3]
    taper = np.outer(*(np.minimum(6 * np.hanning(n + 2)[1:-1], 1) for n in shape))[..., None]
    taper = taper.astype(np.float32)
    bands = (g - ndimage.gaussian_filter(g, _SHADING, axes=(1, 2)) for g in guides)
    template, drift = next(bands), np.zeros((len(guides), 2))
    for index, band in enumerate(bands, 1):
        target, step = fft.rfft2(band * taper, axes=(1, 2)), np.zeros(2)
        # The taper pulls towards no shift, and the second round has little left to pull on.
        for _ in range(2):
            moved = shifted(template, -step, 0) * taper
            product = (target * fft.rfft2(moved, axes=(1, 2)).conj()).sum(axis=(0, 3))
            step += _peak(fft.irfft2(product, shape), float(np.linalg.norm(moved)))
        drift[index] = drift[index - 1] + step
        weight = max(_TEMPLATE_WEIGHT, 1 / (index + 1))
        template = (1 - weight) * shifted(template, -step, 0) + weight * band
    return drift


def _peak(correlation: Array, noise: float) -> Array:
    """The shift of the highest correlation, if that is surely above the correlation at none."""
    size = np.array(correlation.shape)
    best = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    shift = ((best + size // 2) % size - size // 2).astype(float)
    # Between neighbouring shifts most of the noise is shared.
    doubt = noise * min(np.abs(shift).max() / 4, 1)
    if correlation.max() - correlation[0, 0] < _SURE * doubt:
        best, shift = np.zeros(2, int), np.zeros(2)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        low, top, high = (correlation[tuple((best + k * step) % size)] for k in (-1, 0, 1))
        if (bend := 2 * top - low - high) > 0.05 * noise:
            shift[axis] += np.clip((high - low) / (2 * bend), -0.5, 0.5)
    return shift


def still(shape: tuple[int, ...]) -> Array:
    """The flow of a frame in which nothing moves: (2, planes, rows and columns of blocks)."""
    return np.zeros((2, shape[0], -(-shape[1] // BLOCK), -(-shape[2] // BLOCK)), int)


def warped(frame: Array, flow: Array) -> Array:
    """`frame`, with each block fetched from as far away as `flow` says."""
    if not flow.any():
        return frame
    planes, rows, columns = frame.shape[:3]
    down, across = flow.repeat(BLOCK, 2).repeat(BLOCK, 3)[..., :rows, :columns]
    y, x = np.arange(rows)[:, None] + down, np.arange(columns) + across
    return frame[np.arange(planes)[:, None, None], y.clip(0, rows - 1), x.clip(0, columns - 1)]


def follow(target: Array, other: Array, flow: Array) -> Array:
    """The flow from one guide to another, starting from `flow`. NaN marks what `other` lacks."""
    noise = 2 * target.shape[-1] / (4 * np.pi * _SMOOTHING**2)
    other = warped(other, flow)
    other = np.where(np.isnan(other), target, other)
    padded = np.pad(other, [(0, 0), (_REACH, _REACH), (_REACH, _REACH), (0, 0)], "edge")
    rows, columns = target.shape[1:3]
    coarse = target[:, ::2, ::2]  # A guide is smooth enough for every other pixel to speak for it.

    def misfit(down: int, across: int) -> Array:
        moved = padded[:, _REACH + down :, _REACH + across :][:, :rows:2, :columns:2]
        sums = np.square(coarse - moved).sum(axis=-1)
        for axis in (1, 2):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], BLOCK // 2), axis)
        return ndimage.uniform_filter(sums, 3, axes=(1, 2)) / (BLOCK // 2) ** 2

    staying = misfit(0, 0)
    needed = (1 - _GAIN_IN_MISFIT) * staying - _GAIN_IN_NOISE * noise
    if (needed < 0.5 * noise).all():
        return flow
    moves = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
    misfits = np.array([misfit(*move) for move in moves.T.tolist()])
    return flow + moves[:, misfits.argmin(axis=0)] * (misfits.min(axis=0) < needed)
