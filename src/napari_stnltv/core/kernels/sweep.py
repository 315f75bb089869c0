"""The one pass over a field of matrices: difference, decomposition, projection and adjoint.

Any choice of these stages runs on one block of pixels before the next is touched, so that the
field crosses memory once.
"""

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.kernels.jit import inline, kernel
from napari_stnltv.core.kernels.lanes import (
    Lanes,
    as_lanes,
    borrowed,
    flipped,
    full,
    if_greater,
    keep_rolled,
    maximum,
    prefetch,
    sqrt,
)
from napari_stnltv.core.kernels.rows import deposit, fetch
from napari_stnltv.core.kernels.small_matrices import (
    TINY,
    diagonalize,
    multiply,
    orthonormalize,
    rotation,
)
from napari_stnltv.core.kernels.spectra import clip, leave_epigraph

# Stages, in the order in which they run.
ADD, TIDY, MEASURE, CLIP, EPIGRAPH, SCATTER = 1, 2, 4, 8, 16, 32

# What a spectrum holds.
SINGULAR_VALUES, FROBENIUS_NORM, COLUMN_NORMS, ENTRIES = range(4)


@inline
def _add_differences(
    matrix: Lanes, image: Array, pixels: Lanes, weights: Lanes, scale: float, work: Lanes
) -> None:
    keep_rolled()
    rows, channels = matrix.shape
    own, other = work[0], work[1]
    fetch(image, pixels[rows], own)
    for m in range(rows):
        fetch(image, pixels[m], other)
        weight = weights[m] * scale
        for r in range(channels):
            matrix[m, r] = matrix[m, r] + weight * (own[r] - other[r])


@inline
def _scatter(matrix: Lanes, out: Array, pixels: Lanes, weights: Lanes, work: Lanes) -> None:
    keep_rolled()
    rows, channels = matrix.shape
    own, other = work[0], work[1]
    for r in range(channels):
        flow = full(matrix, 0.0)
        for m in range(rows):
            flow = flow + weights[m] * matrix[m, r]
        own[r] = flow
    deposit(out, pixels[rows], own)
    for m in range(rows):
        weight = 0.0 - weights[m]
        for r in range(channels):
            other[r] = weight * matrix[m, r]
        deposit(out, pixels[m], other)
        prefetch(pixels, rows + 1 + m)
        prefetch(weights, rows + m)


@inline
def _measure_plainly(matrix: Lanes, kind: int, spectrum: Lanes) -> None:
    keep_rolled()
    rows, channels = matrix.shape
    energy = full(matrix, 0.0)
    for r in range(channels):
        for m in range(rows):
            entry = matrix[m, r]
            energy = energy + entry * entry
            if kind == ENTRIES:
                spectrum[r, m] = maximum(entry, 0.0 - entry)
        if kind == COLUMN_NORMS:
            spectrum[r, 0] = sqrt(energy)
            energy = full(matrix, 0.0)
    if kind == FROBENIUS_NORM:
        spectrum[0, 0] = sqrt(energy)


@inline
def _scale_plainly(matrix: Lanes, kind: int, gain: Lanes, relaxation: float, out: Lanes) -> None:
    keep_rolled()
    for m in range(matrix.shape[0]):
        for r in range(matrix.shape[1]):
            factor = gain[0 if kind == FROBENIUS_NORM else r, m if kind == ENTRIES else 0]
            entry = matrix[m, r]
            out[m, r] = scaled = factor * entry
            matrix[m, r] = entry + (scaled - entry) * relaxation


@inline
def _measure_two(wide: Lanes, basis: Lanes, spectrum: Lanes) -> None:
    """One rotation decomposes a matrix of two rows, from any start."""
    keep_rolled()
    pp = qq = pq = full(wide, 0.0)
    for j in range(wide.shape[1]):
        a, b = wide[0, j], wide[1, j]
        pp, qq, pq = pp + a * a, qq + b * b, pq + a * b
    unit = 1.0 / (pp + qq + TINY)
    tangent, cosine, sine = rotation((qq - pp) * unit * 0.5, pq * unit)
    basis[0, 0], basis[0, 1], basis[1, 0], basis[1, 1] = cosine, 0.0 - sine, sine, cosine
    spectrum[0, 0] = sqrt(maximum(pp - tangent * pq, 0.0))
    spectrum[0, 1] = sqrt(maximum(qq + tangent * pq, 0.0))


@inline
def _scale_two(wide: Lanes, basis: Lanes, gain: Lanes, relaxation: float, out: Lanes) -> None:
    keep_rolled()
    sine, cosine, first, second = basis[1, 0], basis[1, 1], gain[0, 0], gain[0, 1]
    # Written as corrections, so that equal gains scale the matrix without the turn's rounding.
    extra = (second - first) * sine
    pp, qq, pq = first + extra * sine, second - extra * sine, extra * cosine
    for j in range(wide.shape[1]):
        a, b = wide[0, j], wide[1, j]
        out[0, j], out[1, j] = new_a, new_b = pp * a + pq * b, pq * a + qq * b
        wide[0, j], wide[1, j] = a + (new_a - a) * relaxation, b + (new_b - b) * relaxation


@inline
def _transform(wide: Lanes, by: Lanes, relaxation: float, out: Lanes) -> None:
    """out = by · wide, to which wide relaxes; two columns at a time, while they are cached."""
    keep_rolled()
    size, columns = wide.shape
    ahead = size * columns
    for pair in range((columns + 1) // 2):
        j = 2 * pair
        j2 = j + 1 if j + 1 < columns else j
        for other in range((size + 1) // 2):
            i = 2 * other
            i2 = i + 1 if i + 1 < size else i
            s11 = s12 = s21 = s22 = full(out, 0.0)
            for k in range(size):
                a1, a2, b1, b2 = by[i, k], by[i2, k], wide[k, j], wide[k, j2]
                s11, s12, s21, s22 = s11 + a1 * b1, s12 + a1 * b2, s21 + a2 * b1, s22 + a2 * b2
            out[i, j], out[i, j2], out[i2, j], out[i2, j2] = s11, s12, s21, s22
            # Memory is idle during these products, so it fetches the next block's matrix.
            for line in range(4):
                prefetch(wide, ahead + line)
            ahead += 4
        for k in range(size):
            a, b = wide[k, j], wide[k, j2]
            wide[k, j] = a + (out[k, j] - a) * relaxation
            wide[k, j2] = b + (out[k, j2] - b) * relaxation


@kernel
def sweep(
    program: Array,
    kind: int,
    by_maximum: bool,
    field: Array,
    bases: Array,
    spectra: Array,
    heights: Array,
    graph_pixels: Array,
    graph_weights: Array,
    taus: Array,
    image: Array,
    scale: float,
    threshold: float,
    relaxation: float,
    out: Array,
    sweeps: int,
    tolerance: float,
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Run the stages `program` (B,) on B blocks of WIDTH pixels, each with an M × R matrix.

    ADD        field += scale · Φ image
    TIDY       make the bases orthonormal again
    MEASURE    find the spectra, from the last bases with at most `sweeps` Jacobi sweeps
    CLIP       result = the field projected onto the dual ball of radius threshold · τ
    EPIGRAPH   (result, heights) = (field, heights) less its projection onto the epigraph
               after either: field += relaxation · (result − field)
    SCATTER    out += Φᵀ result, or Φᵀ field if nothing was projected

    With a last axis of WIDTH: `field` (B, M, R), `bases` (B, K, K) with K = min(M, R), `spectra`
    and `heights` (B, G, ·), `graph_pixels` (B, M + 1) with the pixel itself last,
    `graph_weights` (B, M), `taus` (B,), and `scratch` (M, R), (2, K, K), (G, ·) and (2, R).
    `image` and `out` are (pixels, R).
    """
    keep_rolled()
    matrices, basis_of, spectrum_of = as_lanes(field), as_lanes(bases), as_lanes(spectra)
    pixels, weights, tau = as_lanes(graph_pixels), as_lanes(graph_weights), as_lanes(taus)
    result, squares = as_lanes(scratch[0]), as_lanes(scratch[1])
    gain, work = as_lanes(scratch[2]), as_lanes(scratch[3])
    source, target = borrowed(image), borrowed(out)
    rows, channels = result.shape
    tall, singular = rows > channels, kind == SINGULAR_VALUES
    no = rows < 0  # Not the literal False, for which Numba would compile the helpers again.
    yes = not no
    gram, half = flipped(squares[0], no), flipped(squares[1], no)
    size = len(gram)

    for block in range(len(matrices)):
        stages = program[block]
        if not stages:
            continue
        matrix, spectrum = matrices[block], spectrum_of[block]
        basis, wide = flipped(basis_of[block], no), flipped(matrix, tall)
        if stages & ADD:
            _add_differences(matrix, source, pixels[block], weights[block], scale, work)
        if stages & TIDY:
            orthonormalize(basis_of[block])
        if stages & MEASURE and size == 2:
            _measure_two(wide, basis, spectrum)
        elif stages & MEASURE and singular:
            multiply(wide, wide, gram, yes)
            multiply(basis, gram, half, no)
            multiply(half, basis, gram, yes)
            diagonalize(squares[0], basis_of[block], sweeps, tolerance)
            for k in range(size):
                spectrum[0, k] = sqrt(maximum(gram[k, k], 0.0))
        elif stages & MEASURE:
            _measure_plainly(matrix, kind, spectrum)

        projected = matrix
        if stages & (CLIP | EPIGRAPH):
            if stages & CLIP:
                clip(spectrum, tau[block] * threshold, by_maximum, gain)
            else:
                leave_epigraph(spectrum, as_lanes(heights)[block], by_maximum, singular, gain)
            for g in range(gain.shape[0]):
                for k in range(gain.shape[1]):
                    # A value that the Gram matrix has lost is too small to need any change.
                    value = spectrum[g, k]
                    gain[g, k] = if_greater(value, TINY, gain[g, k] / maximum(value, TINY), 1.0)
            if size == 2:
                _scale_two(wide, basis, gain, relaxation, flipped(result, tall))
            elif singular:
                for k in range(size):
                    for j in range(size):
                        half[j, k] = gain[0, k] * basis[k, j]
                        prefetch(basis, (size + k) * size + j)
                multiply(half, flipped(basis, yes), gram, yes)
                _transform(wide, squares[0], relaxation, flipped(result, tall))
            else:
                _scale_plainly(matrix, kind, gain, relaxation, result)
            projected = result
        if stages & SCATTER:
            _scatter(projected, target, pixels[block], weights[block], work)
