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
    maximum,
    sqrt,
)
from napari_stnltv.core.kernels.rows import deposit, fetch
from napari_stnltv.core.kernels.small_matrices import TINY, diagonalize, multiply, orthonormalize
from napari_stnltv.core.kernels.spectra import clip, leave_epigraph

# Stages, in the order in which they run.
ADD, TIDY, MEASURE, CLIP, EPIGRAPH, SCATTER = 1, 2, 4, 8, 16, 32

# What a spectrum holds.
SINGULAR_VALUES, FROBENIUS_NORM, COLUMN_NORMS, ENTRIES = range(4)


@inline
def _add_differences(
    matrix: Lanes, image: Array, pixels: Lanes, weights: Lanes, scale: float, work: Lanes
) -> None:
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
    rows, channels = matrix.shape
    own, other = work[0], work[1]
    for m in range(rows):
        weight = 0.0 - weights[m]
        for r in range(channels):
            other[r] = flow = weight * matrix[m, r]
            own[r] = own[r] - flow if m else 0.0 - flow
        deposit(out, pixels[m], other)
    deposit(out, pixels[rows], own)


@inline
def _measure_plainly(matrix: Lanes, kind: int, spectrum: Lanes) -> None:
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
def _scale_plainly(matrix: Lanes, kind: int, gain: Lanes, out: Lanes) -> None:
    for m in range(matrix.shape[0]):
        for r in range(matrix.shape[1]):
            factor = gain[0 if kind == FROBENIUS_NORM else r, m if kind == ENTRIES else 0]
            out[m, r] = factor * matrix[m, r]


@kernel
def sweep(
    stages: int,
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
    """Run `stages` on B blocks of WIDTH pixels, each pixel with an M × R matrix.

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
        matrix, spectrum = matrices[block], spectrum_of[block]
        basis, wide = flipped(basis_of[block], no), flipped(matrix, tall)
        if stages & ADD:
            _add_differences(matrix, source, pixels[block], weights[block], scale, work)
        if stages & TIDY:
            orthonormalize(basis_of[block])
        if stages & MEASURE and singular:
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
            if singular:
                for k in range(size):
                    for j in range(size):
                        half[j, k] = gain[0, k] * basis[k, j]
                multiply(half, flipped(basis, yes), gram, yes)
                multiply(gram, flipped(wide, yes), flipped(result, tall), no)
            else:
                _scale_plainly(matrix, kind, gain, result)
            for m in range(rows):
                for r in range(channels):
                    matrix[m, r] = matrix[m, r] + (result[m, r] - matrix[m, r]) * relaxation
            projected = result
        if stages & SCATTER:
            _scatter(projected, target, pixels[block], weights[block], work)
