# Exponential numbers come from Marsaglia and Tsang's ziggurat (2000), doi 10.18637/jss.v005.i08.
# Binomial and Poisson numbers come by inversion for a small mean, and else by Hormann's transformed
# rejection (1993, doi 10.1080/00949659308811496). Its set-up is short, which matters here, as no
# two draws have the same parameters.

cdef enum:
    LAYERS = 256

cdef double TAIL = 7.69711747013104972  # where that many layers of equal area close at the top
# Layer i spans from 0 to LAYER_ENDS[i], and lies wholly under the density up to the next end.
cdef double[LAYERS + 1] LAYER_ENDS
LAYER_ENDS[0], LAYER_ENDS[1], LAYER_ENDS[<int> LAYERS] = TAIL + 1.0, TAIL, 0.0
for _i in range(1, LAYERS - 1):
    LAYER_ENDS[_i + 1] = -log(exp(-LAYER_ENDS[_i]) + (TAIL + 1.0) * exp(-TAIL) / LAYER_ENDS[_i])

cdef double LEAST_REJECTION_MEAN = 10.0
# A Poisson number is a binomial one of this many trials. The two laws differ by mean / trials.
cdef double POISSON_TRIALS = 1e40
cdef double[10] STIRLING_ERRORS
for _k in range(10):
    STIRLING_ERRORS[_k] = (
        lgamma(_k + 1.0) - (0.5 * log(2.0 * M_PI) + (_k + 0.5) * log(_k + 1.0) - (_k + 1.0))
    )


cdef inline inlined_number exponential(Generator* g) noexcept nogil:
    cdef uint64_t bits = next_bits(g)
    cdef Index layer = bits & (LAYERS - 1)
    cdef double x = <double> <long long> (bits >> 11) * BIT_53 * LAYER_ENDS[layer]
    cdef Generator copy
    if x >= LAYER_ENDS[layer + 1]:
        copy = g[0]  # so that the caller's can stay in registers
        x = exponential_at_edge(&copy, layer, x)
        g[0] = copy
    return x


cdef outlined_number exponential_at_edge(Generator* g, Index layer, double x) noexcept nogil:
    if layer == 0:
        return TAIL - log(1.0 - uniform(g))
    cdef double bottom = exp(-LAYER_ENDS[layer]), top = exp(-LAYER_ENDS[layer + 1])
    return x if bottom + uniform(g) * (top - bottom) < exp(-x) else exponential(g)


cdef inline double stirling_error(double k) noexcept nogil:
    """The log of k factorial, less Stirling's formula at k + 1."""
    if k < 10.0:
        return STIRLING_ERRORS[<int> k]
    cdef double r = 1.0 / (k + 1.0), square = r * r
    return r * (1.0 / 12.0 - square * (1.0 / 360.0 - square * (1.0 / 1260.0)))


cdef inline double by_inversion(Generator* g, double n, double p) noexcept nogil:
    cdef double k, odds, mass, rate, u = uniform(g)
    if u < 1.0 - n * p:  # the chance of none is at least that
        return 0.0
    odds = p / (1.0 - p)
    # The series is right to rounding, and much quicker.
    rate = p * (1.0 + p * (0.5 + p * (1.0 / 3.0 + 0.25 * p))) if p < 1e-4 else -log1p(-p)
    while True:
        k, mass = 0.0, exp(-n * rate)
        while u >= mass > 0.0:
            u -= mass
            mass *= odds * (n - k) / (k + 1.0)
            k += 1.0
        if mass > 0.0:
            return k
        u = uniform(g)  # it fell in what rounding left of the whole


cdef bint is_under_ratio(double v, double n, double p, double k) noexcept nogil:
    """Whether v is at most the chance of k over that of the mode."""
    cdef double m = floor((n + 1.0) * p), odds = p / (1.0 - p), away = fabs(k - m)
    cdef double i = min(k, m), above = 1.0, below = 1.0, per_variance, normal, slack
    if away <= 15.0:
        for _ in range(<int> away):
            above, below, i = above * (odds * (n - i)), below * (i + 1.0), i + 1.0
        return v * below <= above if k > m else v * above <= below
    v, per_variance = log(v), 1.0 / (n * p * (1.0 - p))
    # The normal law's ratio is off by at most the slack.
    normal = -0.5 * away * away * per_variance
    slack = away * per_variance * (((away / 3.0 + 0.625) * away + 1.0 / 6.0) * per_variance + 0.5)
    if fabs(v - normal) > slack and away * per_variance < 0.5:
        return v < normal
    # Each log is of a number near 1, so that no large terms cancel.
    return v <= (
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
        v *= (2.83 * b + 5.1) * spread / (b * (a * per_edge * per_edge + b))
        if 0.0 <= k <= n and is_under_ratio(v, n, p, k):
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
    infinite, or with no n its uniform ones, or exponential ones if p is 1."""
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
            view[i] = binomial(&g, n, p) if n else exponential(&g) if p else uniform(&g)
    return result
