/* What a loop needs if each lane takes its own course: masks, which take & | ~, and access to
   single lanes. A comparison with NaN is false. */
#ifndef EPICORE_MASKS_H
#define EPICORE_MASKS_H

#include <stdint.h>
#include <string.h>

#include "lanes.h"

#define BITS_OF_ONE 0x3ff0000000000000u

#ifdef __cplusplus
typedef unsigned Mask; /* a bit for each lane */

#define COMPARISON(name, op, instruction)                             \
    HELPER Mask name(Pack a, Pack b) {                                \
        Mask mask = 0;                                                \
        EACH(PACK_WIDTH) mask |= (Mask)(a[lane] op b[lane]) << lane;  \
        return mask;                                                  \
    }

HELPER int lanes_in(Mask mask) { return mask & ((1 << PACK_WIDTH) - 1); }

HELPER Pack where(Mask mask, Pack a, Pack b) {
    EACH(PACK_WIDTH) a[lane] = mask >> lane & 1 ? a[lane] : b[lane];
    return a;
}

HELPER Pack pack_abs(Pack a) { return pack_max(a, -a); }
#else
typedef int64_t Mask __attribute__((vector_size(8 * PACK_WIDTH), aligned(8)));

#if defined(INTRINSIC) && PACK_WIDTH == 2
/* With the operators, gcc 12 crashes on some choices where it has only SSE2. */
#define COMPARISON(name, op, instruction) \
    HELPER Mask name(Pack a, Pack b) { return (Mask)INTRINSIC(instruction)(a, b); }
#else
#define COMPARISON(name, op, instruction) \
    HELPER Mask name(Pack a, Pack b) { return (Mask)(a op b); }
#endif

/* A bit for each lane. */
HELPER int lanes_in(Mask mask) {
#if defined(INTRINSIC) && PACK_WIDTH < 8
    return INTRINSIC(movemask)((Pack)mask);
#else
    int bits = 0;
    EACH(PACK_WIDTH) bits |= (int)(mask[lane] & 1) << lane;
    return bits;
#endif
}

HELPER Pack where(Mask mask, Pack a, Pack b) {
    return (Pack)((mask & (Mask)a) | (~mask & (Mask)b));
}

HELPER Pack pack_abs(Pack a) { return (Pack)((Mask)a & INT64_MAX); }
#endif
COMPARISON(below, <, cmplt)
COMPARISON(at_most, <=, cmple)

/* a to the power -sixteenths / 16, up to 8% too large, from the fact that a double's bits are
   nearly its logarithm. It is continuous, exact at 1, finite at 0, and tiny at NaN. */
HELPER Pack rough_inverse_root(Pack a, unsigned sixteenths) {
    uint64_t offset = BITS_OF_ONE + (BITS_OF_ONE >> 4) * sixteenths;
#ifdef __cplusplus
    EACH(PACK_WIDTH) {
        uint64_t bits;
        memcpy(&bits, &a[lane], 8);
        bits = offset - (bits >> 4) * sixteenths;
        memcpy(&a[lane], &bits, 8);
    }
    return a;
#else
    typedef uint64_t Bits __attribute__((vector_size(8 * PACK_WIDTH)));
    return (Pack)(offset - ((Bits)a >> 4) * (uint64_t)sixteenths);
#endif
}

HELPER Pack load(const double *source) { return *(const Pack *)source; }
HELPER void store(double *target, Pack a) { *(Pack *)target = a; }

/* Store values that were just written one by one as a register. A load of them all would otherwise
   stall until they had reached the cache. */
HELPER void repack(double *values) {
    Pack a = {0};
    EACH(PACK_WIDTH) a[lane] = ((volatile double *)values)[lane];
    store(values, a);
}

HELPER Pack with_lane(Pack a, int lane, double value) {
    a[lane] = value;
    return a;
}
#define LANE(pack, lane) ((pack)[lane])

#endif
