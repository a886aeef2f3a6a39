# What `lanes.h` defines.

cdef extern from "arithmetic/lanes.h" nogil:
    ctypedef double Pack
    # Return types that leave the C compiler no choice. A state stays in registers only
    # if all of a step is inlined.
    ctypedef void inlined "ALWAYS_INLINE void"
    ctypedef bint inlined_test "ALWAYS_INLINE int"
    ctypedef Index inlined_index "ALWAYS_INLINE Py_ssize_t"
    ctypedef double inlined_number "ALWAYS_INLINE double"
    ctypedef double outlined_number "NEVER_INLINE double"
    ctypedef void outlined "NEVER_INLINE void"
    enum:
        PACK_WIDTH
        WIDE_WIDTH
        WIDE_PACKS
    Pack pack_of(double value)
    Pack pack_min(Pack a, Pack b)
    Pack pack_max(Pack a, Pack b)
    Pack pack_below(Pack a, Pack b)
    Pack pack_signs(Pack a, Pack b)
    bint pack_has_sign(Pack a)
    double pack_sum(Pack a)
    double pack_largest(Pack a)
