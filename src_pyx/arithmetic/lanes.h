/* Vectors of doubles that take + - * / as a double does, so that a model's equations serve one
   member and many alike. A Pack is one register. */
#ifndef EPICORE_LANES_H
#define EPICORE_LANES_H

#if defined(PACK_WIDTH)
/* Given on the command line, to test a width that the processor lacks. */
#elif defined(__AVX512F__)
#define PACK_WIDTH 8
#define INTRINSIC(name) _mm512_##name##_pd
#define BITWISE_OR _mm512_or_pd
#elif defined(__AVX2__)
#define PACK_WIDTH 4
#define INTRINSIC(name) _mm256_##name##_pd
#define BITWISE_OR _mm256_or_pd
#else
#define PACK_WIDTH 2
#if defined(__SSE2__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define INTRINSIC(name) _mm_##name##_pd
#define BITWISE_OR _mm_or_pd
#endif
#endif

#include <math.h>
#ifdef INTRINSIC
#include <immintrin.h>
#endif

#define WIDE_WIDTH 32
#define WIDE_PACKS (WIDE_WIDTH / PACK_WIDTH)
#define EACH(width) for (int lane = 0; lane < (width); lane++)

#if defined(ALWAYS_INLINE)
/* Given on the command line, by a checked build. */
#elif defined(_MSC_VER)
#pragma warning(disable : 4141) /* `inline` beside `__forceinline` */
#define ALWAYS_INLINE __forceinline
#else
#define ALWAYS_INLINE __attribute__((always_inline))
#endif
#if defined(_MSC_VER)
#define NEVER_INLINE __declspec(noinline)
#else
#pragma GCC diagnostic ignored "-Wattributes" /* `inline`, which a .pxd needs, beside `noinline` */
#define NEVER_INLINE __attribute__((noinline))
#endif
#define HELPER static inline ALWAYS_INLINE

#ifdef __cplusplus
/* MSVC has no vector types in C, so it builds the kernels as C++ and gets them from loops. */
template <int N> struct Vector {
    double value[N];
    double &operator[](int lane) { return value[lane]; }
    const double &operator[](int lane) const { return value[lane]; }
};
#define OPERATOR(op, Left, left, Right, right)                     \
    template <int N> HELPER Vector<N> operator op(Left a, Right b) { \
        Vector<N> result;                                          \
        EACH(N) result[lane] = left op right;                      \
        return result;                                             \
    }
#define OPERATORS(op)                                                    \
    OPERATOR(op, const Vector<N> &, a[lane], const Vector<N> &, b[lane]) \
    OPERATOR(op, const Vector<N> &, a[lane], double, b)                  \
    OPERATOR(op, double, a, const Vector<N> &, b[lane])
OPERATORS(+) OPERATORS(-) OPERATORS(*) OPERATORS(/)
template <int N> HELPER Vector<N> operator-(const Vector<N> &a) { return -1.0 * a; }
typedef Vector<PACK_WIDTH> Pack;
#else
typedef double Pack __attribute__((vector_size(8 * PACK_WIDTH), aligned(8)));
#endif

HELPER Pack pack_of(double value) {
    /* One broadcast, where a loop over the lanes costs one each. Unlike adding 0, it keeps -0. */
    Pack zero = {0};
    return value - zero;
}

/* The next two give b where either is NaN, as the x86 instructions do. */
#ifdef INTRINSIC
#define EXTREME(name, instruction, comparison)                                            \
    HELPER Pack name(Pack a, Pack b) {                                                    \
        Pack result;                                                                      \
        INTRINSIC(storeu)((double *)&result,                                              \
                          INTRINSIC(instruction)(INTRINSIC(loadu)((const double *)&a),    \
                                                 INTRINSIC(loadu)((const double *)&b)));  \
        return result;                                                                    \
    }
#else
#define EXTREME(name, instruction, comparison)                                 \
    HELPER Pack name(Pack a, Pack b) {                                         \
        EACH(PACK_WIDTH) a[lane] = a[lane] comparison b[lane] ? a[lane] : b[lane]; \
        return a;                                                              \
    }
#endif
EXTREME(pack_min, min, <)
EXTREME(pack_max, max, >)

/* 1 where a < b, else 0. */
HELPER Pack pack_below(Pack a, Pack b) {
#ifdef __cplusplus
    EACH(PACK_WIDTH) a[lane] = a[lane] < b[lane] ? 1.0 : 0.0;
    return a;
#else
    return (Pack)((a < b) & (__typeof__(a < b))pack_of(1.0));
#endif
}

/* Gathering sign bits takes no arithmetic unit. Without intrinsics, the sign alone is kept. */
HELPER Pack pack_signs(Pack a, Pack b) {
#ifdef INTRINSIC
    INTRINSIC(storeu)((double *)&a, BITWISE_OR(INTRINSIC(loadu)((const double *)&a),
                                               INTRINSIC(loadu)((const double *)&b)));
    return a;
#else
    return pack_min(b, a);
#endif
}

HELPER int pack_has_sign(Pack a) {
#if defined(INTRINSIC) && PACK_WIDTH < 8
    return INTRINSIC(movemask)(INTRINSIC(loadu)((const double *)&a)) != 0;
#else
    int found = 0;
    EACH(PACK_WIDTH) found |= signbit(a[lane]) != 0;
    return found;
#endif
}

HELPER double pack_sum(Pack a) {
    double sum = 0.0;
    EACH(PACK_WIDTH) sum += a[lane];
    return sum;
}

HELPER double pack_largest(Pack a) {
    double largest = a[0];
    EACH(PACK_WIDTH) largest = a[lane] > largest ? a[lane] : largest;
    return largest;
}

#endif
