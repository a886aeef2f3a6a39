# What `masks.h` defines.

cdef extern from "arithmetic/masks.h" nogil:
    ctypedef int Mask
    Mask below(Pack a, Pack b)
    Mask at_most(Pack a, Pack b)
    int lanes_in(Mask mask)
    Pack where(Mask mask, Pack a, Pack b)
    Pack pack_abs(Pack a)
    Pack rough_inverse_root(Pack a, unsigned sixteenths)
    Pack load(const double* source)
    void store(double* target, Pack a)
    void repack(double* values)
    double lane_of "LANE"(Pack a, Index lane)
    Pack with_lane(Pack a, int lane, double value)
