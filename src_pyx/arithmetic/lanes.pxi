# Members side by side in a vector register.

ctypedef Pack real
ctypedef real piece

cdef enum:
    PIECES = 1
    PER_PACK = 1
    WIDTH = PACK_WIDTH
    # Two registers advance in turn, so that one computes while the other waits for its division.
    BLOCKS = MOST_BLOCKS


cdef inline real constant(double value) noexcept nogil:
    return pack_of(value)


cdef inline real lesser(real a, real b) noexcept nogil:
    return pack_min(a, b)


cdef inline real greater(real a, real b) noexcept nogil:
    return pack_max(a, b)


cdef inline inlined apply(int operation, real* result, const real* a, const real* b) noexcept nogil:
    function_by_lane(operation, WIDTH, <double*> result, <const double*> a, <const double*> b)
