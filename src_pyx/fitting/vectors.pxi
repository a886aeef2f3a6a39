# Short vectors, on which a call of NumPy would cost more than the arithmetic.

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


cdef double dot(const double* a, const double* b, Index count) noexcept nogil:
    # Four sums, so that no addition waits for the one before.
    cdef double first = 0.0, second = 0.0, third = 0.0, fourth = 0.0
    cdef Index i = 0
    while i + 4 <= count:
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
        i += 4
    while i < count:
        first += a[i] * b[i]
        i += 1
    return (first + second) + (third + fourth)


cdef inline double norm(const double* values, Index count) noexcept nogil:
    return sqrt(dot(values, values, count))


cdef inline void add_multiple(
    double* target, double factor, const double* values, Index count
) noexcept nogil:
    cdef Index i
    for i in range(count):
        target[i] += factor * values[i]


cdef inline void rotate(
    double* a, double* b, Index count, double cosine, double sine
) noexcept nogil:
    cdef Index i
    for i in range(count):
        a[i], b[i] = cosine * a[i] + sine * b[i], cosine * b[i] - sine * a[i]


def peak(const double[:] values not None):
    cdef double largest = 0.0
    cdef Index i
    for i in range(values.shape[0]):
        if values[i] != values[i]:
            return NAN
        largest = max(largest, fabs(values[i]))
    return largest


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
