# One member at a time.

ctypedef double real
ctypedef real piece

cdef enum:
    PIECES = 1
    PER_PACK = PACK_WIDTH
    WIDTH = 1
    BLOCKS = 1


cdef inline real constant(double value) noexcept nogil:
    return value


cdef inline real lesser(real a, real b) noexcept nogil:
    return a if a < b else b


cdef inline real greater(real a, real b) noexcept nogil:
    return a if a > b else b


cdef inline inlined apply(int operation, real* result, const real* a, const real* b) noexcept nogil:
    result[0] = function_value(operation, a[0], b[0])
