"""Linear algebra on one small matrix per lane, without a branch that depends on the data."""

from napari_stnltv.core.kernels.jit import helper, inline
from napari_stnltv.core.kernels.lanes import Lanes, copysign, full, keep_rolled, sqrt, total

# Keeps a quotient finite where both of its terms vanish; a normal number in float32.
TINY = 1e-36


@helper
def multiply(a: Lanes, b: Lanes, out: Lanes, symmetric: bool) -> None:
    """out (I, J) = a (I, K) · b (J, K)ᵀ, two rows by two columns at a time."""
    keep_rolled()
    rows, columns = out.shape
    for pair in range((rows + 1) // 2):
        i = 2 * pair
        i2 = i + 1 if i + 1 < rows else i
        for other in range(pair + 1 if symmetric else (columns + 1) // 2):
            j = 2 * other
            j2 = j + 1 if j + 1 < columns else j
            s11 = s12 = s21 = s22 = full(out, 0.0)
            for k in range(a.shape[1]):
                a1, a2, b1, b2 = a[i, k], a[i2, k], b[j, k], b[j2, k]
                s11 = s11 + a1 * b1
                s12 = s12 + a1 * b2
                s21 = s21 + a2 * b1
                s22 = s22 + a2 * b2
            out[i, j], out[i, j2], out[i2, j], out[i2, j2] = s11, s12, s21, s22
            if symmetric:
                out[j, i], out[j2, i], out[j, i2], out[j2, i2] = s11, s12, s21, s22


@helper
def orthonormalize(vectors: Lanes) -> None:
    """Gram–Schmidt on the rows of `vectors` (K, K), against the drift of many rotations."""
    keep_rolled()
    size = len(vectors)
    for i in range(size):
        for j in range(i + 1):
            dot = full(vectors, 0.0)
            for k in range(size):
                dot = dot + vectors[i, k] * vectors[j, k]
            if j == i:
                dot = 1.0 - 1.0 / sqrt(dot)
            for k in range(size):
                vectors[i, k] = vectors[i, k] - dot * vectors[j, k]


@inline
def rotation(gap: Lanes, off: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Tangent, cosine and sine of the least turn that diagonalises [[−gap, off], [off, gap]]."""
    tangent = off / (gap + copysign(sqrt(gap * gap + (off * off + TINY)), gap))
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    return tangent, cosine, tangent * cosine


@inline
def _turn(a: Lanes, b: Lanes, cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    return cosine * a - sine * b, sine * a + cosine * b


@helper
def diagonalize(matrix: Lanes, vectors: Lanes, sweeps: int, tolerance: float) -> None:
    """Jacobi sweeps on a symmetric `matrix` (K, K), turning the rows of `vectors` along.

    Only the lower triangle is kept up. Stops early after a sweep in which the entries it removed,
    squared and relative to the trace, sum to less than `tolerance`.
    """
    keep_rolled()
    size = len(matrix)
    trace = full(matrix, TINY)
    for i in range(size):
        trace = trace + matrix[i, i]
    unit = 1.0 / trace  # Angles come from scaled entries, whose squares cannot overflow.
    for _ in range(sweeps):
        removed = full(matrix, 0.0)
        # Pairs with one sum share no row, so the processor can overlap their rotations.
        for both in range(1, 2 * size - 2):
            first, last = max(both - size + 1, 0), (both + 1) // 2
            for p in range(first, last):
                q = both - p
                pp, qq, pq = matrix[p, p], matrix[q, q], matrix[q, p]
                off = pq * unit
                removed = removed + off * off
                # The two places of the entry that is removed hold the cosine and sine meanwhile.
                tangent, matrix[q, p], matrix[p, q] = rotation((qq - pp) * unit * 0.5, off)
                matrix[p, p], matrix[q, q] = pp - tangent * pq, qq + tangent * pq
            for p in range(first, last):
                q = both - p
                cosine, sine, row_p, row_q = matrix[q, p], matrix[p, q], matrix[p], matrix[q]
                matrix[q, p] = full(matrix, 0.0)
                for k in range(p):
                    row_p[k], row_q[k] = _turn(row_p[k], row_q[k], cosine, sine)
                for k in range(p + 1, q):
                    matrix[k, p], row_q[k] = _turn(matrix[k, p], row_q[k], cosine, sine)
                for k in range(q + 1, size):
                    matrix[k, p], matrix[k, q] = _turn(matrix[k, p], matrix[k, q], cosine, sine)
                for k in range(size):
                    vectors[p, k], vectors[q, k] = _turn(vectors[p, k], vectors[q, k], cosine, sine)
        if sweeps > 1 and total(removed) < tolerance:
            break
