# Several registers of members, over which a tape spreads the cost of reading an instruction.
# Such a real has no arithmetic of its own: loops work on its pieces.

ctypedef Pack piece

cdef struct real:
    piece[WIDE_PACKS] pieces

cdef enum:
    PIECES = WIDE_PACKS
    PER_PACK = 0
    WIDTH = WIDE_WIDTH
    BLOCKS = 1


cdef inline piece constant(double value) noexcept nogil:
    return pack_of(value)


cdef inline piece lesser(piece a, piece b) noexcept nogil:
    return pack_min(a, b)


cdef inline piece greater(piece a, piece b) noexcept nogil:
    return pack_max(a, b)


cdef inline inlined apply(int operation, real* result, const real* a, const real* b) noexcept nogil:
    function_by_lane(operation, WIDTH, <double*> result, <const double*> a, <const double*> b)
