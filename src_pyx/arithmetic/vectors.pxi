# Moving values between plain arrays and the lanes of `real`.

cdef inline inlined fill(real* target, Index count, double value) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = constant(value)


cdef inline inlined copy(real* target, const real* source, Index count) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = (<const piece*> source)[i]


cdef inline inlined transfer(real* target, const real* source, Index count) noexcept nogil:
    """Copy, unless the values were worked out in place."""
    if target != source:
        copy(target, source, count)


cdef inline inlined accumulate(real* target, const real* source, Index count) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = (<piece*> target)[i] + (<const piece*> source)[i]


cdef inline inlined broadcast(real* target, const double[::1] source) noexcept nogil:
    cdef Index i
    for i in range(source.shape[0]):
        fill(target + i, 1, source[i])


cdef inline double* lanes_of(const real* value) noexcept nogil:
    return <double*> value


cdef inline piece absolute(piece value) noexcept nogil:
    return greater(value, -value)
