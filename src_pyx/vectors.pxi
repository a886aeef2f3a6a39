# Moving values between plain arrays and the lanes of `real`.

cdef inline void fill(real* target, Index count, double value) noexcept nogil:
    cdef Index i
    for i in range(count):
        target[i] = constant(value)


cdef inline void copy(real* target, const real* source, Index count) noexcept nogil:
    cdef Index i
    for i in range(count):
        target[i] = source[i]


cdef inline void broadcast(real* target, const double[::1] source) noexcept nogil:
    cdef Index i
    for i in range(source.shape[0]):
        target[i] = constant(source[i])


cdef inline double* lanes_of(const real* value) noexcept nogil:
    return <double*> value


cdef inline real absolute(real value) noexcept nogil:
    return -lesser(value, -value)


cdef inline void apply_schedule(Setting setting, Index k, real* params) noexcept nogil:
    cdef Index j
    for j in range(setting.scheduled_count):
        params[setting.scheduled[j]] = constant(setting.schedule[k, j])
