"""The passes of an iteration of deconvolution, other than the FFTs. All arrays are float32.

A field is flat, and a neighbour lies at a fixed offset in it. Where a kernel reads beyond the
part that it writes, it is given whole arrays and the place of that part.
"""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import kernel
from napari_stnltv.core.kernels.lanes import WIDTH, full, load, store

# Numbers of a plane that are fetched at once, and then stay in the cache.
COLUMNS = 4 * WIDTH
_RUN = 2048


@kernel
def convolve_planes(
    source: Array, taps: Array, shift: int, out: Array, start: int, stop: int
) -> None:
    """out[z, f] = Σₖ (taps[b, 0, k, j] + i · taps[b, 1, k, j]) · source[z + k + shift, f].

    With f = b · COLUMNS + j from `start` to `stop`. Numbers go in pairs, as the real and imaginary
    parts of one. `taps` may lack the imaginary part, and `source` is zero beyond its planes.
    """
    parts, depth, planes = taps.shape[1], taps.shape[2], len(source)
    # Four planes are summed at once, so the column has three of zeros at either end.
    rows = planes + 6
    column = np.zeros(parts * rows * COLUMNS, np.float32)
    flat_taps, flat_out = taps.reshape(-1), out.reshape(-1)
    flat_source, width = source.reshape(-1), source.shape[1]
    for f in range(start, stop, COLUMNS):
        for z in range(planes):
            at = (z + 3) * COLUMNS
            for lane in range(0, COLUMNS, WIDTH):
                store(column, at + lane, load(flat_source, z * width + f + lane))
            if parts == 2:
                plain, turned = source[z, f:], column[at + rows * COLUMNS :]
                for j in range(COLUMNS // 2):
                    turned[2 * j], turned[2 * j + 1] = -plain[2 * j + 1], plain[2 * j]
        for z in range(0, len(out), 4):
            for lane in range(0, COLUMNS, WIDTH):
                a = b = c = d = full(column, 0.0)
                for part in range(parts):
                    s = (part * rows + z + shift + 3) * COLUMNS + lane
                    t = f * parts * depth + part * depth * COLUMNS + lane
                    for k in range(max(0, -z - shift - 3), min(depth, planes - z - shift)):
                        tap, here = load(flat_taps, t + k * COLUMNS), s + k * COLUMNS
                        a = a + tap * load(column, here)
                        b = b + tap * load(column, here + COLUMNS)
                        c = c + tap * load(column, here + 2 * COLUMNS)
                        d = d + tap * load(column, here + 3 * COLUMNS)
                at = z * width + f + lane
                store(flat_out, at, a)
                if z + 1 < len(out):
                    store(flat_out, at + width, b)
                if z + 2 < len(out):
                    store(flat_out, at + 2 * width, c)
                if z + 3 < len(out):
                    store(flat_out, at + 3 * width, d)


@kernel
def weigh_residual(
    fitted: Array, data: Array, weights: Array, dark: float, gain: float, least: float
) -> None:
    """fitted ← weights · (data − fitted) / max(dark + gain · fitted, least)."""
    for i in range(len(fitted)):
        light = max(fitted[i], np.float32(0))
        fitted[i] = weights[i] * (data[i] - light) / max(dark + gain * light, least)


@kernel
def pull_towards(pull: Array, root: Array, target: Array, stiffness: Array) -> None:
    """pull += stiffness · (target − root²)."""
    for i in range(len(pull)):
        pull[i] += stiffness[i] * (target[i] - root[i] * root[i])


@kernel
def square_bends(field: Array, offset: int, out: Array, start: int, stop: int) -> None:
    """out[i] = (field[i − offset] − 2 field[i] + field[i + offset])²."""
    before, here, after = field[start - offset :], field[start:], field[start + offset :]
    part = out[start:stop]
    for i in range(len(part)):
        bend = before[i] + after[i] - here[i] - here[i]
        part[i] = bend * bend


@kernel
def average(field: Array, offset: int, side: float, out: Array, start: int, stop: int) -> None:
    """out[i] = field[i] with the share `side` of each of its two neighbours."""
    before, here, after = field[start - offset :], field[start:], field[start + offset :]
    part = out[start:stop]
    for i in range(len(part)):
        part[i] = here[i] + side * (before[i] + after[i] - here[i] - here[i])


@kernel
def weigh_bends(energy: Array, strength: float, least: float, most: float) -> None:
    """energy ← min(strength / √(energy + least), most)."""
    for i in range(len(energy)):
        energy[i] = min(strength / np.sqrt(energy[i] + least), most)


@kernel
def bound_curvature(weights: Array, offsets: Array, out: Array, start: int, stop: int) -> None:
    """out = the sums of the rows of Σ |Dᵀ| weights |D|, in the terms of `descend`."""
    part = out[start:stop]
    part[:] = 0
    for d in range(len(offsets)):
        row = weights[d]
        before, here, after = row[start - offsets[d] :], row[start:], row[start + offsets[d] :]
        for i in range(len(part)):
            part[i] += np.float32(4) * (before[i] + after[i] + here[i] + here[i])


@kernel
def descend(
    root: Array,
    ahead: Array,
    pull: Array,
    reach: Array,
    step: Array,
    weights: Array,
    offsets: Array,
    momentum: float,
    least: float,
    start: int,
    stop: int,
) -> None:
    """One accelerated step from `ahead`. `root` takes the iterate, and `pull` the next `ahead`.

    The step is step · (2 · ahead · pull · reach − Σ Dᵀ weights D ahead), with a second difference
    D and a row of `weights` for each of `offsets`. No value falls by more than a fixed factor.
    """
    stiff = np.empty(_RUN, np.float32)
    fall = np.float32(0.3)
    for first in range(start, stop, _RUN):
        count = min(_RUN, stop - first)
        stiff[:] = 0
        here = ahead[first:]
        for d in range(len(offsets)):
            o, row = offsets[d], weights[d]
            far_before, before = ahead[first - 2 * o :], ahead[first - o :]
            after, far_after = ahead[first + o :], ahead[first + 2 * o :]
            low, middle, high = row[first - o :], row[first:], row[first + o :]
            for i in range(count):
                a, b = here[i] - before[i], after[i] - here[i]
                stiff[i] += (
                    low[i] * (a - (before[i] - far_before[i]))
                    + (middle[i] + middle[i]) * (a - b)
                    + high[i] * ((far_after[i] - after[i]) - b)
                )
        last, out, scale, length = root[first:], pull[first:], reach[first:], step[first:]
        for i in range(count):
            value = here[i]
            move = length[i] * ((value + value) * out[i] * scale[i] - stiff[i])
            new = max(min(max(value + move, fall * value), value / fall), least)
            out[i] = max(new + momentum * (new - last[i]), fall * new)
            last[i] = new
