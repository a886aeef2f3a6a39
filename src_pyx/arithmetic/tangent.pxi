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


cdef inline outlined apply(
    int operation, real* result, const real* first, const real* second
) noexcept nogil:
    cdef double a = first[0].real, b = second[0].real, da = first[0].imag, db = second[0].imag
    cdef double value = function_value(operation, a, b)
    cdef double[2] slopes
    function_slopes(operation, a, b, value, slopes)
    (<double*> result)[0] = value
    # An argument that does not move adds nothing, even where its slope is infinite.
    (<double*> result)[1] = (
        (slopes[0] * da if da != 0.0 else 0.0) + (slopes[1] * db if db != 0.0 else 0.0)
    )
