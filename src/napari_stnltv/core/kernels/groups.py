"""Groups of similar patches: finding them, and shrinking each group's singular values.

A group is a matrix with a column for each patch, so the lanes run across the patches.
"""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import helper, kernel
from napari_stnltv.core.kernels.lanes import (
    WIDTH,
    as_lanes,
    borrowed,
    flipped,
    full,
    if_greater,
    load,
    maximum,
    store,
    total,
)
from napari_stnltv.core.kernels.rows import gather, scatter_add


@kernel
def match(
    planes: Array,
    outside: Array,
    starts: Array,
    taps: Array,
    shifts: Array,
    least: Array,
    chosen: Array,
    scratch: tuple[Array, Array],
) -> None:
    """Fill each row of `chosen` (groups, n) with the n candidates nearest to its reference.

    `planes` is flat and padded, and `outside` is infinite where no patch may start. `starts`
    (groups,) and `taps` are flat offsets. Each of `shifts` begins a run of 2 · WIDTH candidates,
    whose distances count as no less than `least`. `scratch` has a float and an integer for each.
    """
    distances, kept = scratch
    wanted = chosen.shape[1]
    for group in range(len(starts)):
        here = starts[group]
        for s in range(len(shifts)):
            there, slot = here + shifts[s], 2 * WIDTH * s
            left, right = load(outside, there), load(outside, there + WIDTH)
            for t in range(len(taps)):
                value = planes[np.uint64(here + taps[t])]
                a, b = load(planes, there + taps[t]), load(planes, there + taps[t] + WIDTH)
                left = left + (a - value) * (a - value)
                right = right + (b - value) * (b - value)
            store(distances, slot, maximum(left, load(least, slot)))
            store(distances, slot + WIDTH, maximum(right, load(least, slot + WIDTH)))

        # Bisect on the distance's logarithm, until hardly more than n candidates pass.
        low, high = 1e-12, 1e30
        for _ in range(32):
            middle, passed = np.sqrt(low * high), full(planes, 0.0)
            for slot in range(0, len(distances), WIDTH):
                passed = passed + if_greater(load(distances, slot), middle, 0.0, 1.0)
            surplus = total(passed) - wanted
            low, high = (middle, high) if surplus < 0 else (low, middle)
            if 0 <= surplus <= 2:
                break
        count = 0
        for slot in range(len(distances)):
            kept[count] = slot
            count += distances[slot] <= np.float32(high)
        while count > wanted:
            worst = 0
            for k in range(count):
                worst = k if distances[kept[k]] >= distances[kept[worst]] else worst
            count -= 1
            kept[worst] = kept[count]
        for k in range(wanted):
            chosen[group, k] = kept[k]


@helper
def _product(a: Array, b: Array, out: Array) -> None:
    """out (I, n) = a (I, K) · b (K, n), for I a multiple of 4 and n of WIDTH."""
    n = out.shape[1]
    for quad in range(len(a) // 4):
        i = 4 * quad
        for j in range(0, n, WIDTH):
            s0 = s1 = s2 = s3 = full(out, 0.0)
            for k in range(a.shape[1]):
                row = load(b, k * n + j)
                s0 = s0 + row * a[i, k]
                s1 = s1 + row * a[i + 1, k]
                s2 = s2 + row * a[i + 2, k]
                s3 = s3 + row * a[i + 3, k]
            store(out, i * n + j, s0)
            store(out, (i + 1) * n + j, s1)
            store(out, (i + 2) * n + j, s2)
            store(out, (i + 3) * n + j, s3)


@helper
def _invert(matrix: Array, others: Array) -> None:
    """Gauss–Jordan in place on a positive definite (n, n), four pivots at a time.

    `others` is scratch for n numbers.
    """
    n = len(matrix)
    for quad in range(n // 4):
        first = 4 * quad
        for k in range(first, first + 4):
            pivot = np.float32(1) / matrix[k, k]
            matrix[k, k] = 1
            for j in range(0, n, WIDTH):
                store(matrix, k * n + j, load(matrix, k * n + j) * pivot)
            for i in range(first, first + 4):
                if i != k:
                    factor, matrix[i, k] = matrix[i, k], 0
                    for j in range(0, n, WIDTH):
                        row = load(matrix, i * n + j) - load(matrix, k * n + j) * factor
                        store(matrix, i * n + j, row)
        for j in range(n):
            others[j] = j // 4 != quad
        for i in range(n):
            if i // 4 != quad:
                f0, f1, f2, f3 = (
                    matrix[i, first],
                    matrix[i, first + 1],
                    matrix[i, first + 2],
                    matrix[i, first + 3],
                )
                for j in range(0, n, WIDTH):
                    # The pivots' own columns start again from zero, and become the inverse's.
                    row = load(matrix, i * n + j) * load(others, j)
                    row = (
                        row
                        - load(matrix, first * n + j) * f0
                        - load(matrix, (first + 1) * n + j) * f1
                    )
                    row = (
                        row
                        - load(matrix, (first + 2) * n + j) * f2
                        - load(matrix, (first + 3) * n + j) * f3
                    )
                    store(matrix, i * n + j, row)


@helper
def _collect(image: Array, members: Array, taps: Array, group: Array, means: Array) -> None:
    """The centred group (samples, n), and the mean of each of its rows."""
    n = group.shape[1]
    for t in range(len(taps)):
        sums = full(group, 0.0)
        for j in range(len(members)):
            values = gather(image, taps[t], members[j])
            sums = sums + values
            store(group, t * n + j * WIDTH, values)
        means[t] = total(sums) / n
        for j in range(t * n, (t + 1) * n, WIDTH):
            store(group, j, load(group, j) - means[t])


@kernel
def shrink(
    noisy: Array,
    pilot: Array,
    groups: Array,
    taps: Array,
    window: Array,
    levels: Array,
    sharpen: int,
    sums: Array,
    counts: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Filter each centred group Y, and add its patches to `sums` and its weight to `counts`.

    With P the pilot's group, or Y if the pilot is empty, H = (I + PᵀP / level)⁻¹ is near one on
    the directions that are weaker than `level` and near zero on the others. `sharpen` steepens
    it into a threshold. Without a pilot the result is Y (I − H). With one it is
    P (PᵀP + level)⁻¹ Pᵀ Y (I − H) (I + 2H): a Wiener filter from both sides, whose last factor
    spares the strong directions its bias. No eigenvector is needed.

    `noisy`, `pilot` and `sums` are (pixels, channels), `counts` (pixels, 1), and `groups`
    (G, n / WIDTH, WIDTH). `taps` and `window` have an entry for each sample of a patch, and
    `levels` for each group.
    `scratch` is (3, samples rounded up to 4, n) of zeros, (3, n, n) and (samples,).
    """
    members_of = as_lanes(groups)
    source, guide, target = borrowed(noisy), borrowed(pilot), borrowed(sums)
    tall, square, means = borrowed(scratch[0]), borrowed(scratch[1]), borrowed(scratch[2])
    data, model, removed = tall[0], tall[1 if len(pilot) else 0], tall[2]
    weak, second, third = square[0], square[1], square[2]
    n = len(weak)
    no = n < 0  # Not the literal False, for which Numba would compile the helpers again.
    for g in range(len(members_of)):
        members, level = members_of[g], levels[g]
        if len(pilot):
            _collect(guide, members, taps, model, means)
        _collect(source, members, taps, data, means)
        _product(flipped(model, not no), model, weak)
        trace = 0.0
        for k in range(n):
            trace += weak[k, k]
        # float32 cannot resolve a lower level, and steepening would blow its errors up. Where the
        # level has to be raised, less is removed.
        usable = max(level, (4e-6 if sharpen else 5e-7) * trace)
        for j in range(0, n * n, WIDTH):
            store(weak, j, load(weak, j) * (1 / usable))
        for k in range(n):
            weak[k, k] += 1
        _invert(weak, second[0])
        for _ in range(sharpen):
            _product(flipped(weak, no), weak, second)
            _product(flipped(weak, no), second, third)
            for j in range(0, n * n, WIDTH):
                store(weak, j, load(second, j) * 3.0 - load(third, j) * 2.0)
        if len(pilot):
            _product(flipped(model, not no), data, second)
            _product(flipped(weak, no), second, third)
            _product(flipped(third, no), weak, second)
            for j in range(0, n * n, WIDTH):
                store(third, j, (load(third, j) - load(second, j)) * (1 / usable))
            _product(flipped(third, no), weak, second)
            for j in range(0, n * n, WIDTH):
                store(third, j, load(third, j) + load(second, j) * 2.0)
            _product(flipped(model, no), third, removed)
            for j in range(0, removed.size, WIDTH):
                store(removed, j, load(data, j) - load(removed, j))
        else:
            _product(flipped(data, no), weak, removed)

        # A group that keeps few directions keeps little noise, and counts for more.
        rank = float(n)
        for k in range(n):
            rank -= weak[k, k]
        weight, share = 1 / np.sqrt(1 + max(rank, 0.0)), (level / usable) ** 2
        for t in range(len(taps)):
            for j in range(len(members)):
                at = t * n + j * WIDTH
                value = load(data, at) - load(removed, at) * share + means[t]
                scatter_add(target, taps[t], members[j], value * (weight * window[t]))
        for j in range(len(members)):
            scatter_add(counts, 0, members[j], full(counts, weight))
