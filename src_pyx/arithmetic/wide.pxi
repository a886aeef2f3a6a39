# Four registers of members, over which a tape spreads the cost of reading an instruction.

ctypedef Wide real

cdef enum:
    WIDTH = WIDE_WIDTH
    BLOCKS = 1


cdef inline real constant(double value) noexcept nogil:
    return wide_of(value)


cdef inline real lesser(real a, real b) noexcept nogil:
    return wide_min(a, b)


cdef inline void apply(int operation, real* result, const real* a, const real* b) noexcept nogil:
    function_by_lane(operation, WIDTH, <double*> result, <const double*> a, <const double*> b)
