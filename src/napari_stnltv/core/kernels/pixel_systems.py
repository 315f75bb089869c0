"""A small symmetric matrix for every pixel, applied or inverted."""

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels import pool
from napari_stnltv.core.kernels.field import to_blocks
from napari_stnltv.core.kernels.jit import kernel
from napari_stnltv.core.kernels.lanes import WIDTH, aligned_zeros, as_lanes, full, maximum
from napari_stnltv.core.kernels.rows import deposit, fetch, gather


@kernel
def _apply(
    triangles: Array,
    rows: Array,
    vectors: Array,
    steps: Array,
    invert: bool,
    out: Array,
    scratch: tuple[Array, Array],
) -> None:
    """out += P · vector, or (I + step · P)⁻¹ · vector by an LDLᵀ factorisation.

    With a last axis of WIDTH: `triangles` (B, K (K + 1) / 2), the lower half of P by rows;
    `rows` (B, 2), where each lane reads and writes; `scratch` (K, K) and (K,). `vectors`,
    `steps` and `out` are (pixels, K).
    """
    packed, row = as_lanes(triangles), as_lanes(rows)
    lower, v = as_lanes(scratch[0]), as_lanes(scratch[1])
    size = len(v)
    for block in range(len(packed)):
        source, target = row[block, 0], row[block, 1]
        step = gather(steps, 0, source) if invert else full(v, 1.0)
        fetch(vectors, source, v)
        at = 0
        for i in range(size):
            for j in range(i + 1):
                lower[i, j] = lower[j, i] = packed[block, at] * step
                at += 1
        if not invert:
            for i in range(size):
                entry = full(v, 0.0)
                for j in range(size):
                    entry = entry + lower[i, j] * v[j]
                lower[i, i] = entry
            for i in range(size):
                v[i] = lower[i, i]
            deposit(out, target, v)
            continue
        # L goes below the diagonal, 1 / D on it, and L · D above it.
        for i in range(size):
            pivot, entry = lower[i, i] + 1.0, v[i]
            for j in range(i):
                scaled = lower[i, j]
                for k in range(j):
                    scaled = scaled - lower[k, i] * lower[j, k]
                lower[j, i], lower[i, j] = scaled, scaled * lower[j, j]
                pivot, entry = pivot - scaled * lower[i, j], entry - lower[i, j] * v[j]
            # Every pivot of I + step · P is at least one, whatever rounding says.
            lower[i, i], v[i] = 1.0 / maximum(pivot, 1.0), entry
        for back in range(size):
            i = size - 1 - back
            entry = v[i] * lower[i, i]
            for j in range(i + 1, size):
                entry = entry - lower[j, i] * v[j]
            v[i] = entry
        deposit(out, target, v)


class PixelSystems:
    """Pₙ = Σ_b weights[n, b] · basis[:, b] basis[:, b]ᵀ, from (pixels, R) and (K, R)."""

    def __init__(self, weights: Array, basis: Array) -> None:
        i, j = np.tril_indices(len(basis))
        products = (basis[i] * basis[j]).astype(weights.dtype)
        self._triangles = products @ to_blocks(weights, weights.dtype)
        # Lanes past the last pixel read that pixel, and write to a spare row.
        own = np.arange(len(weights), dtype=np.int32)
        self._rows = to_blocks(np.column_stack([own, own]), np.int32, fill=len(own))
        self._rows[:, 0] = np.minimum(self._rows[:, 0], len(own) - 1)

    def apply(self, vectors: Array, steps: Array | None = None) -> Array:
        """Pₙ · vectors, or with `steps` of the same shape, (I + steps · Pₙ)⁻¹ · vectors."""
        size = vectors.shape[-1]
        flat = vectors.reshape(-1, size)
        factors = flat if steps is None else steps.reshape(-1, size)
        out = np.zeros((len(flat) + 1, size), flat.dtype)

        def task(part: slice) -> None:
            shapes = (size, size, WIDTH), (size, WIDTH)
            scratch = tuple(aligned_zeros(shape, flat.dtype) for shape in shapes)
            triangles, rows = self._triangles[part], self._rows[part]
            _apply(triangles, rows, flat, factors, steps is not None, out, scratch)

        pool.run(task, pool.pieces(len(self._rows), self._triangles[0].size))
        return out[:-1].reshape(vectors.shape)
