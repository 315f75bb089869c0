"""Products and inverses of matrices of a few dozen rows, with the lanes along each row.

A matrix is a flat array whose rows are `width` apart, which is a multiple of WIDTH.
"""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import helper, inline
from napari_stnltv.core.kernels.lanes import WIDTH, full, load, store, total

Steps = tuple[int, int]
Sizes = tuple[int, int, int]


@inline
def rounded_up(count: int, step: int) -> int:
    return (count + step - 1) // step * step


@helper
def _product(
    a: Array, steps: Steps, b: Array, out: Array, shape: Sizes, beyond_diagonal: int
) -> None:
    rows, inner, width = shape
    down, across = steps
    for i in range(0, rows, 4):
        for j in range(0, min(width, i + 4 + beyond_diagonal), WIDTH):
            s0 = s1 = s2 = s3 = full(out, 0.0)
            for k in range(inner):
                row, at = load(b, k * width + j), i * down + k * across
                s0 = s0 + row * a[np.uint64(at)]
                s1 = s1 + row * a[np.uint64(at + down)]
                s2 = s2 + row * a[np.uint64(at + 2 * down)]
                s3 = s3 + row * a[np.uint64(at + 3 * down)]
            store(out, i * width + j, s0)
            store(out, (i + 1) * width + j, s1)
            store(out, (i + 2) * width + j, s2)
            store(out, (i + 3) * width + j, s3)


@inline
def product(a: Array, steps: Steps, b: Array, out: Array, shape: Sizes) -> None:
    """out (I, width) = a (I, K) · b (K, width), for `shape` (I, K, width) and I a multiple of 4.

    `steps` lead to a's next row and next column, so that it may be read transposed.
    """
    _product(a, steps, b, out, shape, shape[2])


@helper
def symmetric_product(a: Array, steps: Steps, b: Array, out: Array, shape: Sizes) -> None:
    """A `product` that is known to be symmetric, at little more than half the cost."""
    size, _, width = shape
    _product(a, steps, b, out, shape, min(size, 0))
    for i in range(width - WIDTH):
        store(out, (i + 1) * width - WIDTH, full(out, 0.0))
        for j in range(rounded_up(i + 1, WIDTH), size):
            out[np.uint64(i * width + j)] = out[np.uint64(j * width + i)]


@helper
def transpose(matrix: Array, pitch: int, out: Array, shape: Sizes) -> None:
    """out (J, width) = the first J columns of (I, pitch), for `shape` (I, J, width)."""
    rows, columns, width = shape
    for j in range(columns if rows else 0):
        store(out, (j + 1) * width - WIDTH, full(out, 0.0))
        for i in range(rows):
            out[np.uint64(j * width + i)] = matrix[np.uint64(i * pitch + j)]


@helper
def trace(matrix: Array, size: int, width: int) -> float:
    result = 0.0
    for k in range(size):
        result += matrix[np.uint64(k * width + k)]
    return result


@helper
def resolvent(matrix: Array, level: float, size: int, width: int, others: Array) -> None:
    """(I + matrix / level)⁻¹ in place, for a Gram matrix whose size is a multiple of 4.

    Gauss–Jordan, four pivots at a time. `others` is scratch for a row.
    """
    for j in range(0, size * width, WIDTH):
        store(matrix, j, load(matrix, j) * (1 / level))
    for k in range(size):
        matrix[np.uint64(k * width + k)] += 1
    for first in range(0, size, 4):
        for k in range(first, first + 4):
            diagonal = np.uint64(k * width + k)
            pivot = np.float32(1) / matrix[diagonal]
            matrix[diagonal] = 1
            for j in range(k * width, (k + 1) * width, WIDTH):
                store(matrix, j, load(matrix, j) * pivot)
            for i in range(first, first + 4):
                if i != k:
                    entry = np.uint64(i * width + k)
                    factor, matrix[entry] = matrix[entry], 0
                    for j in range(0, width, WIDTH):
                        row = load(matrix, i * width + j) - load(matrix, k * width + j) * factor
                        store(matrix, i * width + j, row)
        for j in range(width):
            others[np.uint64(j)] = j // 4 != first // 4
        for i in range(size):
            if i // 4 != first // 4:
                at = i * width + first
                f0, f1 = matrix[np.uint64(at)], matrix[np.uint64(at + 1)]
                f2, f3 = matrix[np.uint64(at + 2)], matrix[np.uint64(at + 3)]
                for j in range(0, width, WIDTH):
                    # The pivots' own columns start again from zero, and become the inverse's.
                    row, top = load(matrix, i * width + j) * load(others, j), first * width + j
                    row = row - load(matrix, top) * f0 - load(matrix, top + width) * f1
                    row = row - load(matrix, top + 2 * width) * f2
                    store(matrix, i * width + j, row - load(matrix, top + 3 * width) * f3)


@helper
def factor(
    matrix: Array, shape: tuple[int, int], least: float, basis: Array, parts: Array, left: Array
) -> int:
    """matrix (count, pitch) ≈ basisᵀ · parts; returns the number of orthonormal rows in `basis`.

    Gram–Schmidt on the column with the most energy `left`, as `energies` gives it, until a
    direction explains under `least`. Rows of zeros make the number a multiple of 4.
    """
    count, pitch = shape
    rank = 0
    while rank < min(count, pitch) and _extend(matrix, shape, rank, least, basis, parts, left):
        energy, new = full(basis, 0.0), rank * count
        for j in range(0, pitch, WIDTH):
            s0 = s1 = s2 = s3 = full(basis, 0.0)
            for i in range(0, count, 4):
                at = i * pitch + j
                s0 = s0 + load(matrix, at) * basis[np.uint64(new + i)]
                s1 = s1 + load(matrix, at + pitch) * basis[np.uint64(new + i + 1)]
                s2 = s2 + load(matrix, at + 2 * pitch) * basis[np.uint64(new + i + 2)]
                s3 = s3 + load(matrix, at + 3 * pitch) * basis[np.uint64(new + i + 3)]
            part = (s0 + s1) + (s2 + s3)
            store(parts, rank * pitch + j, part)
            store(left, j, load(left, j) - part * part)
            energy = energy + part * part
        rank += 1
        if rank % 4 == 0 and total(energy) < least:
            break
    size = rounded_up(rank, 4)
    for j in range(rank * count, size * count, WIDTH):
        store(basis, j, full(basis, 0.0))
    for j in range(rank * pitch, size * pitch, WIDTH):
        store(parts, j, full(parts, 0.0))
    return size


@inline
def _extend(
    matrix: Array,
    shape: tuple[int, int],
    rank: int,
    least: float,
    basis: Array,
    parts: Array,
    left: Array,
) -> bool:
    """Add a row to the basis, unless what is left of the matrix has less energy than `least`."""
    count, pitch = shape
    pivot, most, new = 0, left[0], rank * count
    for j in range(pitch):
        if left[np.uint64(j)] > most:
            pivot, most = j, left[np.uint64(j)]
    left[np.uint64(pivot)] = -np.inf
    for i in range(count):
        basis[np.uint64(new + i)] = matrix[np.uint64(i * pitch + pivot)]
    for i in range(0, count, WIDTH):
        column = load(basis, new + i)
        for k in range(rank):
            column = column - load(basis, k * count + i) * parts[np.uint64(k * pitch + pivot)]
        store(basis, new + i, column)
    # Where it has shrunk this far, rounding has left some of the far stronger directions in it.
    for k in range(rank if most < 1e-2 * parts[np.uint64(pivot)] ** 2 else 0):
        along = _dot(basis, new, k * count, count)
        for i in range(0, count, WIDTH):
            store(basis, new + i, load(basis, new + i) - load(basis, k * count + i) * along)
    squares = _dot(basis, new, new, count)
    if squares * pitch <= least:
        return False
    for i in range(new, new + count, WIDTH):
        store(basis, i, load(basis, i) * (1 / np.sqrt(squares)))
    return True


@inline
def _dot(matrix: Array, first: int, second: int, count: int) -> float:
    result = full(matrix, 0.0)
    for i in range(0, count, WIDTH):
        result = result + load(matrix, first + i) * load(matrix, second + i)
    return total(result)


@helper
def energies(matrix: Array, shape: tuple[int, int], out: Array) -> float:
    """Of each column of (count, pitch), for an even count. Returns their sum."""
    count, pitch = shape
    result = 0.0
    for j in range(0, pitch, WIDTH):
        even = odd = full(matrix, 0.0)
        for at in range(j, count * pitch, 2 * pitch):
            even = even + load(matrix, at) * load(matrix, at)
            odd = odd + load(matrix, at + pitch) * load(matrix, at + pitch)
        store(out, j, even + odd)
        result += total(even + odd)
    return result
