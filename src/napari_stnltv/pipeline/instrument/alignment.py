"""The shifts between channels: as stated, or measured on what the channels share."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import fft, ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.instrument.look import Look
from napari_stnltv.pipeline.instrument.moves import Move, interpolated
from napari_stnltv.pipeline.noise.outliers import neighbors_of
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.noise_model import as_tuples
from napari_stnltv.pipeline.request.sampling import measured_channels, spread_regions

_MOST_SAMPLES = 1 << 23
_MOST_VOXELS = 1 << 20
_MOST_PLANES = 48
_SHORTEST = 16
# In pixels. Finer detail is mostly noise, and coarser is shared by things that only lie together.
_FINEST = 1.0
_COARSEST = 3.0
_FURTHEST = 32
# In standard deviations of the correlation at other shifts.
_SURE = 7.0
# The standard error, in pixels, beyond which a shift would do more harm than good,
# unless it is a large one; and beyond which the user is told.
_EXACT = 0.25
_ROUGH = 0.12
# Of their correlation. Stains that only shun each other have less, and match anywhere.
_OPPOSITE = 0.3
# Over the spread of its neighbours. Lower clips the peaks of small beads, which biases their shift.
_HOT = 8.0
# A channel is tried against so many of those that are placed already.
_PARTNERS = 3


def stated_shifts(job: Job) -> Array:
    """(channels, 3) along Z, Y and X. An image of one plane cannot be moved in depth."""
    given = np.array(job.settings.channel_shifts, float)
    shifts = np.pad(given, [(0, 0), (3 - given.shape[1], 0)])
    shifts[:, 0] *= _depth(job) > 1
    if np.abs(shifts[:, 0]).max() > _depth(job) / 2:
        raise ValueError(
            f"channel_shifts reach over half of the stack's {_depth(job)} planes. Give them in "
            "pixels, as (z, y, x)."
        )
    return shifts


def find_alignment(look: Look) -> Look:
    job, asked = look.job, look.job.settings.channel_shifts
    if asked is None:
        return look
    if asked == "auto" and look.channels == 1:
        return look.doubting(
            "The image has one channel, so nothing was aligned. If it has more, name its axes."
        )
    shifts, left, doubt = _measure(look) if asked == "auto" else (stated_shifts(job), [], 0.0)
    if doubt > _ROUGH:
        look = look.doubting(
            f"The channels could be aligned only to about {doubt:.1f} pixels. For better, measure "
            "the shifts on beads, and give them as channel_shifts."
        )
    if left:
        which = "The channels share" if len(left) == look.channels else (
            f"Channel {', '.join(map(str, left))} (counting from 0) shares"
        )  # fmt: skip
        look = look.doubting(
            f"{which} too little structure with any other to be aligned, so no shift was made "
            "there. Measure the shifts on beads, and give them as channel_shifts."
        )
    told = as_tuples(shifts if "Z" in job.spatial else shifts[:, 1:])
    found = {"channel_shifts": told, "unaligned": tuple(left)}
    return look.after(Move.of(look, shifts, found))


def _depth(job: Job) -> int:
    return job.data_shape[-4] if "Z" in job.spatial else 1


def _volumes(look: Look) -> Array:
    """(crops, Z, Y, X, channels) from across the image."""
    job, depth = look.job, _depth(look.job)
    voxels = min(_MOST_VOXELS, _MOST_SAMPLES // look.channels)
    if not job.local:
        return look.samples[0].reshape(-1, depth, *job.data_shape[-3:])[:1]
    planes = min(depth, _MOST_PLANES)
    times = job.shape[0] if job.time == "joint" else job.frames
    side = max(math.isqrt(voxels // planes // 3), 2 * _SHORTEST)
    crops = []
    for time, spans in spread_regions(job.shape[-3:-1], times, voxels // planes, side)[:32]:
        lead = {
            "T": slice(time, time + 1),
            "Z": slice((depth - planes) // 2, (depth + planes) // 2),
        }
        data = look.instrument.read(job, time, (*(lead[a] for a in job.spatial[:-2]), *spans))
        if not np.isnan(data).all():
            crops.append(data.reshape(planes, *data.shape[-3:]))
        if (len(crops) + 1) * data[..., 0].size > 1.25 * voxels:
            break
    return np.array(crops or look.samples[0].reshape(1, -1, *look.samples[0].shape[-3:]))


def _measure(look: Look) -> tuple[Array, list[int], float]:
    """(channels, 3) from the first that shares structure; those that share none; the doubt."""
    volumes, count = _volumes(look), look.channels
    live = [c for c in range(count) if np.ptp(np.nan_to_num(volumes[..., c])) > 0]
    placed: dict[int, tuple[Array, float]] = {}
    if min(volumes.shape[2:4]) >= _SHORTEST:
        detail = cache(lambda c: _detail(volumes[..., c]))
        between = cache(lambda a, b: shift_between(detail(a), detail(b)))
        # The ends of a spectrum are its noisiest bands.
        anchors = live if count <= MANY_BANDS else sorted(live, key=lambda c: abs(c - count // 2))
        for anchor in anchors[: _PARTNERS + 1]:
            if anchor not in placed and len(placed) < len(live) / 2:
                group = _group(anchor, live, between)
                placed = group if len(group) > max(len(placed), 1) else placed
    shifts = np.zeros((count, 3))
    for c, (shift, _) in placed.items():
        shifts[c] = shift - placed[min(placed)][0]
    empty = ~measured_channels(volumes)
    left = [c for c in range(count) if c not in placed and not empty[c]]
    return shifts.round(3) + 0.0, left, max((doubt for _, doubt in placed.values()), default=0.0)


def _group(
    anchor: int, channels: list[int], between: Callable[[int, int], tuple[Array, float] | None]
) -> dict[int, tuple[Array, float]]:
    """The shifts from `anchor` and their doubts, each by way of the partner that leaves least."""
    placed, doubts = {anchor: np.zeros(3)}, {anchor: 0.0}
    order = sorted(channels, key=lambda c: abs(c - anchor))
    for c in (c for c in order * 2 if c not in placed):
        nearest = sorted(placed, key=lambda other: abs(other - c))[: _PARTNERS - 1]
        ways = []
        for partner in dict.fromkeys([anchor, *nearest]):
            if (found := between(partner, c)) is not None:
                ways.append((math.hypot(found[1], doubts[partner]), placed[partner] + found[0]))
                if ways[-1][0] < _EXACT / 10:
                    break
        if ways:
            doubts[c], placed[c] = min(ways, key=lambda way: way[0])
    return {c: (placed[c], doubts[c]) for c in placed}


def _detail(crops: Array) -> Array:
    """Of (crops, Z, Y, X), with a spread of one, and zero around gaps."""
    filled = np.array([fill_missing(crop[..., None]) for crop in crops])
    filled = ((filled - filled.mean()) / (np.ptp(filled) or 1)).astype(np.float32)
    # Hot pixels lie in the same place in every channel, alone or with up to three neighbours.
    lowest, usual, highest = np.sort(neighbors_of(filled), axis=0)[[0, 4, 7]]
    hot = filled - usual > _HOT * (usual - lowest)
    filled = np.minimum(filled, np.where(hot, usual, highest))[..., 0]
    fine = ndimage.gaussian_filter(filled, _FINEST, axes=(2, 3))
    detail = fine - ndimage.gaussian_filter(fine, _COARSEST, axes=(2, 3))
    if (gaps := np.isnan(crops)).any():
        holes = ndimage.minimum_filter(gaps, 2, axes=(2, 3))
        detail *= ~ndimage.maximum_filter(holes, 7, axes=(2, 3))
    return detail / (detail.std() or 1)


def shift_between(fixed: Array, moved: Array) -> tuple[Array, float] | None:
    """How far the second's content lies from the first's, and its standard error; None if unsure.

    Both are (crops, Z, Y, X), and may have opposite contrast.
    """
    start = _whole_shift(fixed, moved)
    if start is None:
        return None
    shift, error = start.astype(float), np.zeros(3)
    # In a thinner stack, a shift in depth cannot be told from a change of brightness.
    axes = [1, 2, 3] if fixed.shape[1] - abs(start[0]) >= 5 else [2, 3]
    free = np.array(axes) - 1
    for _ in range(8):
        step, error[free] = _step(fixed, moved, shift, axes)
        shift[free] += np.clip(step, -0.5, 0.5)
        if np.abs(shift - start).max() > 2:
            return None
        if np.abs(step).max() < 0.005:
            break
    if error[0] > _EXACT:
        shift[0] *= abs(shift[0]) > 3 * error[0]
    doubt = float(error[1:].max())
    return (shift, doubt) if doubt <= np.clip(np.abs(shift).max() / 6, _EXACT, 2 * _EXACT) else None


def _whole_shift(fixed: Array, moved: Array) -> Array | None:
    shape = np.array(fixed.shape[1:])
    most = np.minimum(shape // 4, _FURTHEST)
    size = [fft.next_fast_len(int(n), True) for n in shape + most]
    # One bright thing in each channel would match by chance.
    first, second = (fft.rfftn(np.tanh(v / 2), size, axes=(1, 2, 3)) for v in (fixed, moved))
    cross = (first.conj() * second).sum(axis=0)
    lags = [np.arange(-m, m + 1) for m in most]
    near = np.abs(fft.irfftn(cross, size)[np.ix_(*lags)])
    # Bartlett's formula: what two unrelated images with these spectra would give.
    powers = np.square(np.abs(first)) * np.square(np.abs(second))
    chance = math.sqrt(2 * powers.sum(dtype=float) / (math.prod(size) * fixed[0].size))
    best = np.array(np.unravel_index(near.argmax(), near.shape))
    return best - most if near.max() > _SURE * chance else None


def _step(fixed: Array, moved: Array, shift: Array, axes: list[int]) -> tuple[Array, Array]:
    """Gauss–Newton's on the correlation, with each image's slopes so that noise adds no bend."""
    for axis, amount in enumerate(shift.tolist(), 1):
        whole, length = round(amount), fixed.shape[axis]
        fixed = fixed.take(range(max(-whole, 0), length - max(whole, 0)), axis)
        moved = moved.take(range(max(whole, 0), length - max(-whole, 0)), axis)
        if amount != whole:
            moved = interpolated(moved, amount - whole, axis)
    rim = (0, int(1 in axes), 3, 3)
    inner = tuple(slice(r, n - r) for r, n in zip(rim, fixed.shape, strict=True))
    own, other = (np.array([np.gradient(v, axis=a)[inner] for a in axes]) for v in (fixed, moved))
    fixed, moved = fixed[inner], moved[inner]
    flat = other.reshape(len(axes), -1)
    energy = float(np.vdot(moved, moved)) + 1e-20
    scale = float(np.vdot(fixed, moved)) / energy
    # What a shift shares with a change of brightness tells nothing.
    along = [part.reshape(len(axes), -1) @ moved.ravel() for part in (own, other)]
    bend = own.reshape(len(axes), -1) @ flat.T - np.outer(*along) / energy
    inverse = np.linalg.pinv((bend + bend.T) / 2)
    pulls = (fixed - np.float32(scale) * moved) * other
    starts = [np.linspace(0, n, 5, endpoint=False).astype(int) for n in pulls.shape[-2:]]
    cells = np.add.reduceat(np.add.reduceat(pulls.sum(axis=2), starts[0], -2), starts[1], -1)
    steps = inverse @ cells.reshape(len(axes), -1)
    error = steps.std(axis=1) * math.sqrt(steps.shape[1])
    # A peak bends down along every axis, and a ridge does not fix a shift along itself.
    peaked = (np.diag(inverse) * scale > 0) & (scale > 0 or scale < -_OPPOSITE)
    return steps.sum(axis=1), np.where(peaked, error, np.inf)
