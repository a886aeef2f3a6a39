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
    cdef double value = function_value(operation, a, b), by_a = 0.0, by_b = 0.0
    if operation == POW:
        by_a = b * pow(a, b - 1.0) if b != 0.0 else 0.0
        by_b = value * log(a) if value != 0.0 else 0.0
    elif operation == EXP:
        by_a = value
    elif operation == LOG:
        by_a = 1.0 / a
    elif operation == SQRT:
        by_a = 0.5 / value
    elif operation == SIN:
        by_a = cos(a)
    elif operation == COS:
        by_a = -sin(a)
    elif operation == TANH:
        by_a = 1.0 - value * value
    elif operation == ABS:
        by_a = 2.0 * function_value(ABOVE, a, 0.0) - 1.0
    elif operation == MIN or operation == MAX:
        by_a = function_value(ABOVE, a, b) if operation == MAX else function_value(ABOVE, b, a)
        by_b = 1.0 - by_a
    (<double*> result)[0] = value
    # An argument that does not move adds nothing, even where its slope is infinite.
    (<double*> result)[1] = (by_a * da if da != 0.0 else 0.0) + (by_b * db if db != 0.0 else 0.0)
