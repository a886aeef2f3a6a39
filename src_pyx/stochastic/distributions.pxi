# Binomial and Poisson numbers: by inversion for a small mean, and else by Hormann's transformed
# rejection with squeeze (1993, doi 10.1080/00949659308811496). Its set-up is short, which matters
# here, as no two draws have the same parameters.

cdef double LEAST_REJECTION_MEAN = 10.0
# A Poisson number is a binomial one of this many trials. The two laws differ by mean / trials.
cdef double POISSON_TRIALS = 1e40
cdef double[10] STIRLING_ERRORS
for _k in range(10):
    STIRLING_ERRORS[_k] = (
        lgamma(_k + 1.0) - (0.5 * log(2.0 * M_PI) + (_k + 0.5) * log(_k + 1.0) - (_k + 1.0))
    )


cdef inline double stirling_error(double k) noexcept nogil:
    """The log of k factorial, less Stirling's formula at k + 1."""
    if k < 10.0:
        return STIRLING_ERRORS[<int> k]
    cdef double r = 1.0 / (k + 1.0), square = r * r
    return r * (1.0 / 12.0 - square * (1.0 / 360.0 - square * (1.0 / 1260.0)))


cdef inline double by_inversion(Generator* g, double n, double p) noexcept nogil:
    cdef double k, odds, mass, u = uniform(g)
    if u < 1.0 - n * p:  # the chance of none is at least that
        return 0.0
    odds = p / (1.0 - p)
    while True:
        k, mass = 0.0, exp(n * log1p(-p))
        while u >= mass > 0.0:
            u -= mass
            mass *= odds * (n - k) / (k + 1.0)
            k += 1.0
        if mass > 0.0:
            return k
        u = uniform(g)  # it fell in what rounding left of the whole


cdef double log_ratio_to_mode(double n, double p, double k) noexcept nogil:
    """Of the chance of k. Each log is of a number near 1, so that no large terms cancel."""
    cdef double m = floor((n + 1.0) * p), odds = p / (1.0 - p)
    return (
        (k - m) * log(odds * (n - k + 1.0) / (k + 1.0))
        - (m + 0.5) * log1p((k - m) / (m + 1.0))
        + (n - m + 0.5) * log1p((k - m) / (n - k + 1.0))
        + stirling_error(m) + stirling_error(n - m) - stirling_error(k) - stirling_error(n - k)
    )


cdef inline double by_rejection(Generator* g, double n, double p) noexcept nogil:
    cdef double mean = n * p, spread = sqrt(mean * (1.0 - p)), b = 1.15 + 2.53 * spread
    cdef double a = -0.0873 + 0.0248 * b + 0.01 * p, u, v, edge, per_edge, k
    while True:
        u, v = uniform(g) - 0.5, uniform(g)
        edge = 0.5 - fabs(u)
        per_edge = 1.0 / edge
        k = floor((2.0 * a * per_edge + b) * u + (mean + 0.5))
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        if 0.0 <= k <= n and log(
            v * (2.83 + 5.1 / b) * spread / (a * per_edge * per_edge + b)
        ) <= log_ratio_to_mode(n, p, k):
            return k


cdef inline double binomial(Generator* g, double n, double p) noexcept nogil:
    cdef bint flipped = p > 0.5
    cdef double k, share = max(1.0 - p, 0.0) if flipped else p
    if n * share >= LEAST_REJECTION_MEAN:
        k = by_rejection(g, n, share)
    else:
        k = by_inversion(g, n, share)
    return n - k if flipped else k


def sample(const uint64_t[::1] key not None, uint64_t member, Index count, double n=0, double p=0):
    """For tests and benchmarks: a member's binomial numbers, its Poisson numbers of mean p if n is
    infinite, or with no n its uniform ones."""
    cdef Generator g
    cdef Index i
    require(key.shape[0] == 3 and n >= 0 and 0 <= p <= (1e15 if n == INFINITY else 1), "sample")
    if n == INFINITY:
        n, p = POISSON_TRIALS, p / POISSON_TRIALS
    result = empty(count)
    cdef double[::1] view = result
    seed_stream(&g, &key[0], member)
    with nogil:
        for i in range(count):
            view[i] = binomial(&g, n, p) if n else uniform(&g)
    return result
