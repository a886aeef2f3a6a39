# The singular value decomposition of a few rows, by rotating them until they are orthogonal:
# Hestenes (1958), doi 10.1137/0106005. A call of LAPACK would cost several times as much.

from numpy.linalg import svd

cdef enum:
    MOST_ROTATED = 2000  # rows squared times columns
    MOST_SWEEPS = 20


cdef bint sweep(double* rows, double* turns, Index n, Index m) noexcept nogil:
    """Whether any pair of rows still had to be rotated."""
    cdef Index i, j
    cdef double first, second, shared, ratio, tangent, cosine
    cdef bint moved = False
    for j in range(n):
        for i in range(j):
            first, second = dot(rows + i * m, rows + i * m, m), dot(rows + j * m, rows + j * m, m)
            shared = dot(rows + i * m, rows + j * m, m)
            if fabs(shared) > 1e-14 * sqrt(first * second):
                ratio = (first - second) / (2 * shared)
                tangent = copysign(1.0, ratio) / (fabs(ratio) + hypot(1.0, ratio))
                cosine, moved = 1 / hypot(1.0, tangent), True
                rotate(rows + i * m, rows + j * m, m, cosine, cosine * tangent)
                rotate(turns + i * n, turns + j * n, n, cosine, cosine * tangent)
    return moved


cdef tuple singular_values(matrix):
    """As `numpy.linalg.svd` gives them, but in any order. The rows have lengths of at most 1."""
    cdef Index i, j, n, m
    n, m = matrix.shape
    if n > m or n * n * m > MOST_ROTATED:
        return tuple(svd(matrix, False))
    patterns, directions = matrix.copy(), empty((n, n))
    cdef list memory = []
    cdef double[:, ::1] rows = patterns, left = directions
    cdef double* turns = doubles(memory, n * n + n)
    cdef double* strengths = turns + n * n
    for i in range(n * n):
        turns[i] = i % (n + 1) == 0
    for _ in range(MOST_SWEEPS):
        if not sweep(&rows[0, 0], turns, n, m):
            break
    for j in range(n):
        strengths[j] = norm(&rows[j, 0], m)
        if not strengths[j] > 1e-8:  # too little is left of the row to give a pattern
            return tuple(svd(matrix, False))
        for i in range(m):
            rows[j, i] /= strengths[j]
        for i in range(n):
            left[i, j] = turns[j * n + i]
    return directions, as_vector(strengths, n), patterns
