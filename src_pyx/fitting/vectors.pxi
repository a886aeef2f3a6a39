# Memory and arithmetic for vectors. On short ones, a call of NumPy would cost more than the work.

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize


cdef void* reserve(list owner, Index count, Index size) except NULL:
    """Uninitialised memory, which lasts as long as its owner."""
    block = PyBytes_FromStringAndSize(NULL, count * size)
    owner.append(block)
    return PyBytes_AS_STRING(block)


cdef inline double* doubles(list owner, Index count) except NULL:
    return <double*> reserve(owner, count, sizeof(double))


cdef inline Index* indices(list owner, Index count) except NULL:
    return <Index*> reserve(owner, count, sizeof(Index))


cdef int take(double* target, const double[:] source, Index count, str what) except -1:
    cdef Index i
    require(source is not None and source.shape[0] == count, what)
    for i in range(count):
        target[i] = source[i]
    return 0


cdef object as_vector(const double* source, Index count):
    result = empty(count)
    cdef double[::1] view = result
    if count:
        memcpy(&view[0], source, count * sizeof(double))
    return result


cdef inline double at_least(double value, double least) noexcept nogil:
    """NaN stays NaN."""
    return least if value < least else value


cdef inline double dot(const double* a, const double* b, Index count) noexcept nogil:
    cdef Index i, packs = count // PACK_WIDTH
    cdef Pack totals = pack_of(0.0)
    for i in range(packs):
        totals = totals + (<const Pack*> a)[i] * (<const Pack*> b)[i]
    cdef double total = pack_sum(totals)
    for i in range(packs * PACK_WIDTH, count):
        total += a[i] * b[i]
    return total


cdef inline double norm(const double* values, Index count) noexcept nogil:
    return sqrt(dot(values, values, count))


cdef inline void add_multiple(
    double* target, double factor, const double* values, Index count
) noexcept nogil:
    cdef Index i, packs = count // PACK_WIDTH
    for i in range(packs):
        (<Pack*> target)[i] = (<Pack*> target)[i] + factor * (<const Pack*> values)[i]
    for i in range(packs * PACK_WIDTH, count):
        target[i] += factor * values[i]


cdef inline void rotate(
    double* a, double* b, Index count, double cosine, double sine
) noexcept nogil:
    cdef Index i, packs = count // PACK_WIDTH
    cdef Pack first, second
    for i in range(packs):
        first, second = (<Pack*> a)[i], (<Pack*> b)[i]
        (<Pack*> a)[i] = cosine * first + sine * second
        (<Pack*> b)[i] = cosine * second - sine * first
    for i in range(packs * PACK_WIDTH, count):
        a[i], b[i] = cosine * a[i] + sine * b[i], cosine * b[i] - sine * a[i]


cdef double largest_size(const double* values, Index count) noexcept nogil:
    """NaN if there is one."""
    cdef double largest = 0.0
    cdef Index i
    for i in range(count):
        if values[i] != values[i]:
            return NAN
        largest = max(largest, fabs(values[i]))
    return largest


def peak(const double[::1] values not None):
    return largest_size(&values[0], values.shape[0]) if values.shape[0] else 0.0


def first_non_count(const double[:] values not None):
    cdef Index i
    for i in range(values.shape[0]):
        if values[i] < 0 or fabs(values[i] - rint(values[i])) > 1e-9:
            return i
    return None


def distinct(const double[:] rising not None):
    cdef list memory = []
    cdef double* kept = doubles(memory, rising.shape[0])
    cdef Index i, count = 0
    for i in range(rising.shape[0]):
        if i == 0 or rising[i] != rising[i - 1]:
            kept[count] = rising[i]
            count += 1
    return as_vector(kept, count)
