"""Which vector instructions the processor has and the operating system enables."""

cdef extern from *:
    """
    #if defined(_M_X64) && !defined(_M_ARM64EC)
    #include <intrin.h>
    static void identify(unsigned leaf, unsigned *r) { __cpuidex((int *)r, (int)leaf, 0); }
    static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
    #elif defined(__x86_64__)
    #include <cpuid.h>
    static void identify(unsigned leaf, unsigned *r) {
        __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]);
    }
    static unsigned saved_registers(void) {
        unsigned low, high;
        __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
        return low;
    }
    #else
    static void identify(unsigned leaf, unsigned *r) { r[0] = r[1] = r[2] = r[3] = 0; }
    static unsigned saved_registers(void) { return 0; }
    #endif
    """
    void identify(unsigned leaf, unsigned* registers)
    unsigned saved_registers()


cdef bint has(unsigned word, tuple bits):
    return all([word >> bit & 1 for bit in bits])


def supported():
    """The variants that can run here, slowest first."""
    cdef unsigned[4] basic, features, extended
    identify(0, basic)
    if basic[0] < 7:
        return ("baseline",)
    identify(1, features)
    identify(7, extended)
    # FMA, OSXSAVE and AVX; then BMI1, AVX2 and BMI2, all of which MSVC's /arch:AVX2 may use.
    if not (has(features[2], (12, 27, 28)) and has(extended[1], (3, 5, 8))):
        return ("baseline",)
    if not has(saved_registers(), (1, 2)):  # XMM and YMM
        return ("baseline",)
    # AVX-512 F, DQ, CD, BW and VL, with the mask and ZMM registers saved.
    if has(extended[1], (16, 17, 28, 30, 31)) and has(saved_registers(), (5, 6, 7)):
        return ("baseline", "avx2", "avx512")
    return ("baseline", "avx2")
