"""How the frames of a series move: the drift of the whole, and the motion of its parts.

Frames are (planes, Y, X, channels), with noise of variance one and NaN in their holes.
"""

from functools import partial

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
# Of the scene's detail, what a frame must show to be placed by it. Less follows the jolts of frames
# with wider holes, and misplaces more of them.
_LEAST_SHOWN = 0.02
# In pixels. A softer rim around a hole pulls less towards no shift, and leaves less to compare.
_FADE = 2.0
# The steps whose pace continues beyond the ends. More steady it, and follow a turn later.
_PACE_FRAMES = 5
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
    """(frames, 2): how far each frame's content has moved from the first's.

    A frame is compared only where it was measured. One that shows too little keeps to the course
    of those around it.
    """
    shape = guides[0].shape[1:3]
    taper = np.outer(*(np.minimum(6 * np.hanning(n + 2)[1:-1], 1) for n in shape))[..., None]
    taper = taper.astype(np.float32)
    shown = np.array([np.count_nonzero(~np.isnan(each)) for each in guides])
    start, *others = np.flatnonzero(shown >= _LEAST_SHOWN * shown.max()).tolist()
    (template, known), times, drift = _detail(guides[start]), [start], [np.zeros(2)]
    for index in others:
        (band, seen), step = _detail(guides[index]), np.zeros(2)
        if seen is not None:
            energy = np.square(template * taper)
            if (energy * seen).sum() < _LEAST_SHOWN * energy.sum():
                continue
        window = taper if seen is None else taper * seen
        target = fft.rfft2(band * window, axes=(1, 2))
        # The window pulls towards no shift, and the second round has little left to pull on.
        for _ in range(2):
            moved = shifted(template, -step, 0) * window
            if known is not None:
                there = shifted(known, -step, 1)
                target, moved = fft.rfft2(band * window * there, axes=(1, 2)), moved * there
            product = (target * fft.rfft2(moved, axes=(1, 2)).conj()).sum(axis=(0, 3))
            step += _peak(fft.irfft2(product, shape), float(np.linalg.norm(moved)))
        times.append(index)
        drift.append(drift[-1] + step)
        weight: float | Array = max(_TEMPLATE_WEIGHT, 1 / len(times))
        if seen is not None:
            weight = weight * seen
        if known is not None:
            known = np.clip(shifted(known, -step, 1), 0, 1)
            weight = weight / np.maximum(weight + (1 - weight) * known, 1e-6)
            known = None if seen is None else np.maximum(known, seen)
        template = (1 - weight) * shifted(template, -step, 0) + weight * band
    found = course(times, np.array(drift), len(guides))
    return found - found[0]


def _detail(guide: Array) -> tuple[Array, Array | None]:
    """What moves with the scene; and if there are holes, a weight that fades out towards them."""
    smooth = partial(ndimage.gaussian_filter, axes=(1, 2))
    if not (holes := np.isnan(guide)).any():
        return guide - smooth(guide, _SHADING), None
    guide, seen = np.nan_to_num(guide), (~holes).astype(guide.dtype)
    shading = smooth(guide, _SHADING) / np.maximum(smooth(seen, _SHADING), 1e-6)
    return (guide - shading) * seen, np.clip(2 * smooth(seen, _FADE) - 1, 0, 1) * seen


def course(times: list[int], drift: Array, count: int) -> Array:
    """The drift of all frames: straight between those at `times`, and straight on beyond them."""
    every = np.arange(count)
    found = np.stack([np.interp(every, times, along) for along in drift.T], axis=1)
    for beyond, end in ((every - times[0]).clip(max=0), 1), ((every - times[-1]).clip(0), -1):
        if beyond.any() and len(times) > 1:
            pace = np.diff(drift, axis=0) / np.diff(times)[:, None]
            found += beyond[:, None] * np.median(pace[::end][:_PACE_FRAMES], axis=0)
    return found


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


def block_sums(frame: Array, side: int = BLOCK) -> Array:
    for axis in (1, 2):
        frame = np.add.reduceat(frame, np.arange(0, frame.shape[axis], side), axis)
    return frame


def warped(frame: Array, flow: Array) -> Array:
    """`frame`, with each block fetched from as far away as `flow` says."""
    if not flow.any():
        return frame
    planes, rows, columns = frame.shape[:3]
    down, across = flow.repeat(BLOCK, 2).repeat(BLOCK, 3)[..., :rows, :columns]
    y, x = np.arange(rows)[:, None] + down, np.arange(columns) + across
    return frame[np.arange(planes)[:, None, None], y.clip(0, rows - 1), x.clip(0, columns - 1)]


def follow(target: Array, other: Array, flow: Array) -> Array:
    """The flow from one guide to another, starting from `flow`. NaN marks what either lacks."""
    noise = 2 * target.shape[-1] / (4 * np.pi * _SMOOTHING**2)
    other = warped(other, flow)
    other = np.where(np.isnan(other), target, other)
    padded = np.pad(other, [(0, 0), (_REACH, _REACH), (_REACH, _REACH), (0, 0)], "edge")
    rows, columns = target.shape[1:3]
    holed = np.isnan(target).any()
    coarse = target[:, ::2, ::2]  # A guide is smooth enough for every other pixel to speak for it.

    def misfit(down: int, across: int) -> Array:
        moved = padded[:, _REACH + down :, _REACH + across :][:, :rows:2, :columns:2]
        squares = np.square(coarse - moved)
        sums = block_sums((np.nan_to_num(squares) if holed else squares).sum(axis=-1), BLOCK // 2)
        return ndimage.uniform_filter(sums, 3, axes=(1, 2)) / (BLOCK // 2) ** 2

    staying = misfit(0, 0)
    needed = (1 - _GAIN_IN_MISFIT) * staying - _GAIN_IN_NOISE * noise
    if (needed < 0.5 * noise).all():
        return flow
    moves = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
    misfits = np.array([misfit(*move) for move in moves.T.tolist()])
    return flow + moves[:, misfits.argmin(axis=0)] * (misfits.min(axis=0) < needed)
