/* Independent chains of one operation, enough of them to keep every arithmetic unit busy. */
#define CHAINS 12

#if WIDTH == 1
typedef double Lanes;
#else
typedef double Lanes __attribute__((vector_size(8 * WIDTH)));
#endif

#define LOOP(name, operation)                                                   \
    long name(long rounds, double given, double *sink) {                        \
        Lanes zero = {0}, a = zero + given, x[CHAINS];                          \
        for (int i = 0; i < CHAINS; i++) x[i] = a + (double)i;                  \
        for (long round = 0; round < rounds; round++)                           \
            _Pragma("GCC unroll 12") for (int i = 0; i < CHAINS; i++) x[i] = operation; \
        for (int i = 1; i < CHAINS; i++) x[0] += x[i];                          \
        __builtin_memcpy(sink, x, sizeof(Lanes));                               \
        return rounds * CHAINS * WIDTH;                                         \
    }

/* Each returns how many operations on doubles it did. */
LOOP(multiply_add, x[i] * a + a)
LOOP(divide, a / x[i])
