# A value with a derivative, by the complex step: f(a + ib) = f(a) + ib f'(a) to rounding when b is
# tiny. Seen as two lanes, members come in pairs: a value, then its perturbation.
# Squire and Trapp (1998), doi 10.1137/S003614459631241X.

ctypedef double complex real
ctypedef real piece

cdef enum:
    PIECES = 1
    PER_PACK = 0
    WIDTH = 2
    BLOCKS = 1


cdef inline real constant(double value) noexcept nogil:
    return value


cdef inline real lesser(real a, real b) noexcept nogil:
    return a.real if a.real < b.real else b.real


cdef inline real greater(real a, real b) noexcept nogil:
    return a.real if a.real > b.real else b.real


cdef inline inlined apply(int operation, real* result, const real* a, const real* b) noexcept nogil:
    function_with_tangent(operation, 1, <double*> result, <const double*> a, <const double*> b)
