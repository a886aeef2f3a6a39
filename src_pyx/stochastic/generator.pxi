# Random numbers: Doty-Humphrey's SFC64, bit for bit as in NumPy. NumPy's own can be seeded only
# with the GIL, which takes longer than a small outbreak does, and each member needs its own stream.

cdef enum:
    WARMING_ROUNDS = 12

cdef double BIT_53 = 1.0 / 9007199254740992.0


cdef struct Generator:
    uint64_t a, b, c, counter


cdef inline uint64_t next_bits(Generator* g) noexcept nogil:
    cdef uint64_t result = g.a + g.b + g.counter
    g.counter += 1
    g.a = g.b ^ (g.b >> 11)
    g.b = g.c + (g.c << 3)
    g.c = ((g.c << 24) | (g.c >> 40)) + result
    return result


cdef inline uint64_t scrambled(uint64_t z) noexcept nogil:
    """One to one: the finaliser of SplitMix64, Steele and others, doi 10.1145/2660193.2660195."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline void seed_stream(Generator* g, const uint64_t* key, uint64_t member) noexcept nogil:
    """The counter keeps the streams of different members apart for 2^64 numbers."""
    g.a, g.b, g.c = scrambled(key[0] + member), scrambled(key[1] + member), key[2]
    g.counter = 1
    for _ in range(WARMING_ROUNDS):
        next_bits(g)


cdef inline double uniform(Generator* g) noexcept nogil:
    """From 0 and below 1."""
    return <double> <long long> (next_bits(g) >> 11) * BIT_53
