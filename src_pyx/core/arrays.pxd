# Reading and clearing arrays inside the loops.

cdef inline Index row_at(Index rows, Index k) noexcept nogil:
    """A table of one row holds for every step, or for every member."""
    return k if rows > 1 else 0


cdef struct Rows:
    # Such a table, for a loop that cannot afford to ask its shape at every step.
    const double* first
    Index stride


cdef inline Rows rows_of(const double[:, ::1] values) noexcept nogil:
    cdef Rows rows = Rows(NULL, values.shape[1] if values.shape[0] > 1 else 0)
    if values.shape[1]:
        rows.first = &values[0, 0]
    return rows


cdef inline const double* row_of(Rows rows, Index k) noexcept nogil:
    return rows.first + k * rows.stride


cdef inline double* aligned(double* start) noexcept nogil:
    """The next cache line, at most seven values on."""
    return start + (-<Index> start & 63) // 8


cdef inline inlined clear(double* values, Index count) noexcept nogil:
    memset(values, 0, count * sizeof(double))
