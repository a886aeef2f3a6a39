# Moving values between plain arrays and the lanes of `real`.

cdef inline void fill(real* target, Index count, double value) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = constant(value)


cdef inline void copy(real* target, const real* source, Index count) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = (<const piece*> source)[i]


cdef inline void transfer(real* target, const real* source, Index count) noexcept nogil:
    """Copy, unless the values were worked out in place."""
    if target != source:
        copy(target, source, count)


cdef inline void accumulate(real* target, const real* source, Index count) noexcept nogil:
    cdef Index i
    for i in range(count * PIECES):
        (<piece*> target)[i] = (<piece*> target)[i] + (<const piece*> source)[i]


cdef inline void broadcast(real* target, const double[::1] source) noexcept nogil:
    cdef Index i
    for i in range(source.shape[0]):
        fill(target + i, 1, source[i])


cdef inline double* lanes_of(const real* value) noexcept nogil:
    return <double*> value


cdef inline piece absolute(piece value) noexcept nogil:
    return -lesser(value, -value)


cdef inline void apply_schedule(Setting setting, Index k, real* params) noexcept nogil:
    cdef Index j
    for j in range(setting.scheduled_count):
        fill(params + setting.scheduled[j], 1, setting.schedule[k, j])
