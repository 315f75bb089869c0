"""Shrinking the singular values of groups of similar patches, with no eigenvectors.

A group Y is a matrix with a row for each patch, less their mean. With a Gram matrix G,
H = (I + G / level)⁻¹ is near one on the directions that are weaker than `level`, and near zero on
the others. An image is flat, with WIDTH numbers to spare at its end. A patch starts at its entry in
a row of `groups` (G, patches), and is a run of `length` samples at each of the offsets `lines`.
"""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.dense import (
    energies,
    factor,
    product,
    resolvent,
    rounded_up,
    symmetric_product,
    trace,
    transpose,
)
from napari_stnltv.core.kernels.jit import helper, kernel
from napari_stnltv.core.kernels.lanes import WIDTH, borrowed, full, load, store

# The number of matrices in `scratch`.
MATRICES = 10
# Of a group's energy. float32 cannot resolve a lower level, and steepening blows its errors up.
_RESOLVED, _STEEPLY_RESOLVED = 5e-7, 4e-6

Patch = tuple[Array, int, Array, Array]


@helper
def _collect(image: Array, members: Array, patch: Patch, group: Array, means: Array) -> None:
    lines, length, _, inside = patch
    width = len(inside)
    for row in range(len(members)):
        for line in range(len(lines)):
            # What is copied beyond the end of a run is overwritten by the next.
            source, target = members[row] + lines[line], row * width + line * length
            for j in range(0, length, WIDTH):
                store(group, target + j, load(image, source + j))
    for j in range(0, width, WIDTH):
        even = odd = full(group, 0.0)
        for at in range(j, len(members) * width, 2 * width):
            even, odd = even + load(group, at), odd + load(group, at + width)
        mean, kept = (even + odd) * (1 / len(members)), load(inside, j)
        store(means, j, mean)
        for at in range(j, len(members) * width, width):
            store(group, at, (load(group, at) - mean) * kept)


@helper
def _add(
    group: Array,
    means: Array,
    members: Array,
    patch: Patch,
    rank: float,
    sums: Array,
    counts: Array,
) -> None:
    lines, length, window, inside = patch
    # A group that keeps few directions keeps little noise, and counts for more.
    weight, padded = np.float32(1 / np.sqrt(1 + max(rank, 0.0))), rounded_up(length, WIDTH)
    for row in range(len(members)):
        for line in range(len(lines)):
            target, first = members[row] + lines[line], line * length
            for j in range(0, length, WIDTH):
                value = load(group, row * len(inside) + first + j) + load(means, first + j)
                value = value * (load(window, line * padded + j) * weight)
                store(sums, target + j, load(sums, target + j) + value)
        counts[np.uint64(members[row])] += weight


@helper
def _spare(kept: Array, data: Array, size: int, ratio: float) -> None:
    """Remove less where the level had to be raised, so that it is `ratio` of the one used."""
    for j in range(0, size if ratio < 1 else 0, WIDTH):
        store(kept, j, load(data, j) + (load(kept, j) - load(data, j)) * ratio**2)


@kernel
def threshold(
    noisy: Array,
    sharpen: int,
    groups: Array,
    patch: Patch,
    levels: Array,
    faintest: float,
    sums: Array,
    counts: Array,
    scratch: Array,
) -> None:
    """Add each group's Y (I − H) to `sums`, and its weight to `counts` where its patches start.

    `sharpen` steepens H into a threshold. Unless `faintest` is zero, Y is first cut down to its
    directions of about `faintest` × level or more, so that a group costs the less, the less it
    shows. `patch` has the lines; their length; a window (lines,
    length rounded up to WIDTH); and a row of Y, with one for a sample and zero for padding.
    `scratch` is (MATRICES, room for a square as large as Y's longer side, and one more row).
    """
    image, target, weights = borrowed(noisy), borrowed(sums), borrowed(counts)
    shape = borrowed(patch[0]), patch[1], borrowed(patch[2]), borrowed(patch[3])
    room, members_of = borrowed(scratch), borrowed(groups)
    data, means, weak, second, third = room[0], room[1], room[2], room[3], room[4]
    basis, parts = room[5], room[6]
    count, samples, pitch = groups.shape[1], len(patch[0]) * patch[1], len(patch[3])
    one = min(count, 1)  # Not the literal, for which Numba would compile the helpers again.
    for g in range(len(groups)):
        _collect(image, members_of[g], shape, data, means)
        energy = energies(data, (count, pitch), second)
        level = max(levels[g], (_STEEPLY_RESOLVED if sharpen else _RESOLVED) * energy)
        rows, short = count, data
        if faintest:
            rows, short = (
                factor(data, (count, pitch), faintest * level, basis, parts, second),
                parts,
            )
        # Either side gives the same result, and the shorter one from a smaller G.
        narrow = samples <= rows
        size = rounded_up(min(samples, rows), 4)
        width = rounded_up(size, WIDTH)
        if narrow:
            symmetric_product(short, (one, pitch), short, weak, (size, rows, width))
        else:
            transpose(short, pitch, second, (rows, samples, width))
            symmetric_product(short, (pitch, one), second, weak, (size, samples, width))
        resolvent(weak, level, size, width, second)
        for _ in range(sharpen):
            symmetric_product(weak, (width, one), weak, second, (size, size, width))
            symmetric_product(weak, (width, one), second, third, (size, size, width))
            for j in range(0, size * width, WIDTH):
                store(weak, j, load(second, j) * 3.0 - load(third, j) * 2.0)
        for k in range(size):
            weak[np.uint64(k * width + k)] -= 1
        for j in range(0, size * width, WIDTH):
            store(weak, j, load(weak, j) * -1.0)
        if narrow:
            product(short, (pitch, one), weak, second, (rows, size, pitch))
        else:
            product(weak, (width, one), short, second, (rows, size, pitch))
        kept = third if faintest else second
        if faintest:
            product(basis, (one, count), second, kept, (count, rows, pitch))
        _spare(kept, data, count * pitch, levels[g] / level)
        _add(kept, means, members_of[g], shape, trace(weak, size, width), target, weights)


@kernel
def wiener(
    noisy: Array,
    pilot: Array,
    groups: Array,
    patch: Patch,
    levels: Array,
    faintest: float,
    sums: Array,
    counts: Array,
    scratch: Array,
) -> None:
    """As `threshold`, but add (I − H) (I + 2H) Y Pᵀ H P / level, for a pilot's P and G = P Pᵀ.

    That is a Wiener filter from both sides, whose factor I + 2H spares the strong directions its
    bias. It is P that is cut down, and `faintest` is above zero.
    """
    image, guide, target = borrowed(noisy), borrowed(pilot), borrowed(sums)
    shape = borrowed(patch[0]), patch[1], borrowed(patch[2]), borrowed(patch[3])
    room, members_of, weights = borrowed(scratch), borrowed(groups), borrowed(counts)
    data, means, weak, second, third = room[0], room[1], room[2], room[3], room[4]
    model, basis, parts, turned, gains = room[5], room[6], room[7], room[8], room[9]
    count, samples, pitch = groups.shape[1], len(patch[0]) * patch[1], len(patch[3])
    one = min(count, 1)
    for g in range(len(groups)):
        _collect(guide, members_of[g], shape, model, means)
        _collect(image, members_of[g], shape, data, means)
        level = max(levels[g], _RESOLVED * energies(model, (count, pitch), second))
        size = factor(model, (count, pitch), faintest * level, basis, parts, second)
        width = rounded_up(size, WIDTH)
        # From here on, the rows are the basis' directions and not the patches.
        transpose(parts, pitch, turned, (size, samples, width))
        symmetric_product(parts, (pitch, one), turned, weak, (size, samples, width))
        resolvent(weak, level, size, width, second)
        product(basis, (count, one), data, second, (size, count, pitch))
        product(second, (pitch, one), turned, third, (size, samples, width))
        product(third, (width, one), weak, gains, (size, size, width))
        product(weak, (width, one), gains, second, (size, size, width))
        product(weak, (width, one), second, third, (size, size, width))
        for j in range(0, size * width, WIDTH):
            gain = load(gains, j) + load(second, j) - load(third, j) * 2.0
            store(gains, j, gain * (1 / level))
        product(gains, (width, one), parts, second, (size, size, pitch))
        product(basis, (one, count), second, model, (count, size, pitch))
        _spare(model, data, count * pitch, levels[g] / level)
        _add(model, means, members_of[g], shape, size - trace(weak, size, width), target, weights)
