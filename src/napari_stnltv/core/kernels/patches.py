"""The search for each pixel's most similar neighbours."""

import numpy as np

from napari_stnltv.core.arrays import Array, flat_steps
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.jit import kernel
from napari_stnltv.core.kernels.lanes import WIDTH, full, if_greater, load, minimum, store


@kernel
def _search(
    planes: Array,
    outside: Array,
    starts: Array,
    taps: Array,
    tap_weights: Array,
    shifts: Array,
    fixed: int,
    distances: Array,
    choices: Array,
) -> None:
    """Keep the first `fixed` shifts, and then the nearest of the rest in increasing order.

    `planes` is flat and padded, and `outside` is infinite on the padding of one plane. `starts`
    (rows,), `taps` (T,) and `shifts` (S,) are flat offsets. `distances` and `choices` are
    (rows, k, columns), with a multiple of WIDTH columns.
    """
    _, kept, columns = distances.shape
    for row in range(len(starts)):
        for column in range(0, columns, WIDTH):
            here, first = starts[row] + column, row * kept * columns + column
            for s in range(len(shifts)):
                distance, choice = load(outside, here + shifts[s]), full(planes, s)
                for t in range(len(taps)):
                    gap = load(planes, here + taps[t]) - load(planes, here + taps[t] + shifts[s])
                    distance = distance + gap * gap * tap_weights[t]
                for k in range(min(s, fixed), s + 1 if s < fixed else kept):
                    slot = first + k * columns
                    held, held_choice = load(distances, slot), load(choices, slot)
                    store(distances, slot, minimum(distance, held))
                    store(choices, slot, if_greater(held, distance, choice, held_choice))
                    choice = if_greater(held, distance, held_choice, choice)
                    distance = if_greater(held, distance, held, distance)


def nearest_patches(
    planes: Array, taps: Array, tap_weights: Array, offsets: Array, fixed: int, count: int
) -> tuple[Array, Array]:
    """For each pixel, `count` rows of `offsets` (S, axes) and their patch distances.

    `planes` is (P, *shape). A patch is the samples at `taps` (T, 1 + axes): a plane and a
    displacement each. The distance to a neighbour outside the image is infinite.
    """
    shape = planes.shape[1:]
    margin = np.abs(offsets).max(axis=0) + np.abs(taps[:, 1:]).max(axis=0)
    padding = [(int(m), int(m)) for m in margin]
    padding[-1] = (padding[-1][0], padding[-1][1] + -shape[-1] % WIDTH)
    padded = np.pad(planes.astype(np.float32, order="C"), [(0, 0), *padding], "symmetric")
    outside = np.pad(np.zeros(shape, np.float32), padding, constant_values=np.inf)
    strides = flat_steps(padded.shape)
    corners = np.indices((*shape[:-1], 1)).reshape(len(shape), -1).T + margin
    starts, flat_taps, shifts = corners @ strides[1:], taps @ strides, offsets @ strides[1:]
    weights = tap_weights.astype(np.float32)
    distances = np.empty((len(starts), shape[-1], count), np.float32)
    choices = np.empty(distances.shape, np.int32)

    def task(rows: slice) -> None:
        size = (rows.stop - rows.start, count, shape[-1] + -shape[-1] % WIDTH)
        found = np.full(size, np.inf, np.float32), np.zeros(size, np.float32)
        _search(
            padded.ravel(), outside.ravel(), starts[rows], flat_taps, weights, shifts, fixed, *found
        )
        distances[rows], choices[rows] = (a[..., : shape[-1]].swapaxes(1, 2) for a in found)

    pool.run(task, pool.pieces(len(starts), shape[-1] * len(offsets)))
    return choices.reshape(-1, count), distances.reshape(-1, count)


@kernel
def add_admirers(neighbors: Array, distances: Array, chosen: int) -> None:
    """Fill the columns from `chosen` on with the nearest pixels that chose this one.

    Both arrays are (pixels, M); a free slot has an infinite distance.
    """
    for pixel in range(len(neighbors)):
        for m in range(chosen):
            other, distance = neighbors[pixel, m], distances[pixel, m]
            known = distance == np.inf
            for k in range(chosen):
                known |= neighbors[other, k] == pixel and distances[other, k] < np.inf
            if known:
                continue
            admirer = pixel
            for k in range(chosen, neighbors.shape[1]):
                if distance < distances[other, k]:
                    distance, distances[other, k] = distances[other, k], distance
                    admirer, neighbors[other, k] = neighbors[other, k], admirer
