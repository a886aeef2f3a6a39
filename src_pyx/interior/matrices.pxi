# Dense algebra on matrices that are stored by rows, each padded with zeros to whole registers.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

ctypedef void (*Gemm)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil

cdef enum:
    # From these sizes on, a product leaves the nearer caches and BLAS is the quicker. On smaller
    # ones its threads cost more than they gain, and far more on a busy machine.
    BLAS_COLUMNS = 256
    BLAS_DEPTH = 128
    BLAS_PANEL = 256  # rows of a symmetric product that one call makes


cdef Gemm blas_for(Index columns) except? NULL:
    """NULL for small matrices, which spares most solves the import of SciPy."""
    if columns < BLAS_COLUMNS:
        return NULL
    from scipy.linalg import cython_blas
    capsule = cython_blas.__pyx_capi__["dgemm"]
    cdef const char* signature = PyCapsule_GetName(capsule)
    if not signature.startswith(b"void (char *, char *, int *"):  # a build with wider integers
        return NULL
    return <Gemm> PyCapsule_GetPointer(capsule, signature)


cdef inline Index padded(Index count) noexcept nogil:
    return (count + PACK_WIDTH - 1) // PACK_WIDTH * PACK_WIDTH


cdef inline inlined set_row(double* target, const double* row, Index count) noexcept nogil:
    lanes.copy(<Pack*> target, <const Pack*> row, count // PACK_WIDTH)


cdef inline inlined scale_row(
    double* target, double factor, const double* row, Index count
) noexcept nogil:
    cdef Index i
    for i in range(count // PACK_WIDTH):
        (<Pack*> target)[i] = factor * (<const Pack*> row)[i]


cdef inline inlined add_row(
    double* target, double factor, const double* row, Index count
) noexcept nogil:
    cdef Index i
    for i in range(count // PACK_WIDTH):
        (<Pack*> target)[i] = (<Pack*> target)[i] + factor * (<const Pack*> row)[i]


cdef inline double dot(const double* a, const double* b, Index count) noexcept nogil:
    cdef Index i
    cdef Pack total = pack_of(0.0)
    for i in range(count // PACK_WIDTH):
        total = total + (<const Pack*> a)[i] * (<const Pack*> b)[i]
    return pack_sum(total)


cdef inline inlined add_tile(
    double* c, const double* a, const double* b, Index stride, Index depth, Index rows, Index packs
) noexcept nogil:
    cdef Pack[4][2] total
    cdef Index i, j, _k
    for i in range(rows):
        for j in range(packs):
            total[i][j] = (<Pack*> (c + i * stride))[j]
    for _k in range(depth):
        for i in range(rows):
            for j in range(packs):
                total[i][j] = total[i][j] + a[i] * (<const Pack*> b)[j]
        a, b = a + stride, b + stride
    for i in range(rows):
        for j in range(packs):
            (<Pack*> (c + i * stride))[j] = total[i][j]


cdef inline inlined add_tiles(
    double* c, const double* a, const double* b, Index stride, Index depth, Index rows, Index j,
    Index columns,
) noexcept nogil:
    while j + PACK_WIDTH < columns:
        add_tile(c + j, a, b + j, stride, depth, rows, 2)
        j += 2 * PACK_WIDTH
    if j < columns:
        add_tile(c + j, a, b + j, stride, depth, rows, 1)


cdef void add_product(
    double* c, const double* a, const double* b, Index stride, Index depth, Index rows,
    Index columns, bint upper, Gemm gemm,
) noexcept nogil:
    """c += a' b. With `upper`, what lies below the diagonal may be left out."""
    cdef Index i = 0, first
    cdef int m, n, k = depth, lead = stride
    cdef double one = 1.0
    while gemm != NULL and depth >= BLAS_DEPTH and i < rows:
        first = i * upper
        m, n = columns - first, min(rows - i, <Index> BLAS_PANEL) if upper else rows
        gemm(
            "N", "T", &m, &n, &k, &one, <double*> b + first, &lead, <double*> a + i, &lead, &one,
            c + i * stride + first, &lead,
        )
        i += n
    while i < rows:
        first = upper * (i - i % PACK_WIDTH)
        if i + 4 <= rows:
            add_tiles(c + i * stride, a + i, b, stride, depth, 4, first, columns)
            i += 4
        else:
            add_tiles(c + i * stride, a + i, b, stride, depth, 1, first, columns)
            i += 1


cdef bint eliminate(
    double* matrix, Index size, Index stride, const Index* pivots, Index count, double* rows,
    double* gains, double* inverses, Gemm gemm,
) noexcept nogil:
    """Minimise a quadratic form over some of its variables, in turn, and leave that in the rest.

    Only the upper triangle counts. A row of `gains` gives a pivot's best value from the later
    pivots and the rest. False if there is no minimum.
    """
    cdef Index i, j, at, columns = padded(size)
    cdef double* row
    for i in range(count):
        row, at = rows + i * stride, pivots[i]
        set_row(row, matrix + at * stride, columns)
        for j in range(at):
            row[j] = matrix[j * stride + at]
        for j in range(i):
            add_row(row, rows[j * stride + at], gains + j * stride, columns)
        if not 0.0 < row[at] < INFINITY:
            return False
        inverses[i] = 1.0 / row[at]
        scale_row(gains + i * stride, -inverses[i], row, columns)
    if count:
        add_product(matrix, rows, gains, stride, count, size, size, True, gemm)
    return True
