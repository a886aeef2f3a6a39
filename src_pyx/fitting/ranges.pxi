# The unknowns' bounds, coordinates that have none, and the candidates for a search's starts.

cdef double REACH = 200.0  # of a coordinate, so that its exponential stays finite


cdef struct Range:
    double guess
    double low
    double high
    double size  # a change that is large


cdef inline bint is_open(Range own) noexcept nogil:
    return own.low == -INFINITY and own.high == INFINITY


cdef double coordinate_of(Range own, double value) noexcept nogil:
    """It runs over all reals, as a log or a logit where there are bounds."""
    if is_open(own):
        return value / own.size
    cdef double above = log(at_least(value - own.low, 1e-80))
    cdef double below = log(at_least(own.high - value, 1e-80))
    return above if own.high == INFINITY else below if own.low == -INFINITY else above - below


cdef double value_at(Range own, double coordinate, double* slope) noexcept nogil:
    if is_open(own):
        slope[0] = own.size
        return coordinate * own.size
    cdef double part, grown = exp(max(-REACH, min(coordinate, REACH)))
    if own.high == INFINITY:
        slope[0] = grown
        return own.low + grown
    if own.low == -INFINITY:
        slope[0] = -grown
        return own.high - grown
    part = (own.high - own.low) * grown / (1 + grown)
    slope[0] = part / (1 + grown)
    return min(own.low + part, own.high)


cdef inline double size_at(Range own, double value) noexcept nogil:
    return max(fabs(value), own.size)


cdef double scattered(Range own, double share, Index at, Index count) noexcept nogil:
    # In logs, from a factor of 3 either way to one of 400.
    cdef double value, far = at / <double> count, move = (2 * share - 1) * (1 + 5 * far * far)
    if is_open(own):
        return own.guess + own.size * sinh(move)
    if own.low == -INFINITY:
        return own.high - (own.high - own.guess) * exp(move)
    value = own.low + (own.guess - own.low) * exp(move)
    if isfinite(own.high - own.low) and (value >= own.high or at % 3 == 1):
        return own.low + (own.high - own.low) * (0.001 + 0.998 * share)
    return value


@cython.final
cdef class Ranges:
    cdef list memory
    cdef Range* of
    cdef Index count

    def __cinit__(self, list unknowns not None):
        cdef Index j
        self.memory, self.count = [], len(unknowns)
        require(self.count > 0, "unknowns")
        self.of = <Range*> reserve(self.memory, self.count, sizeof(Range))
        for j in range(self.count):
            self.of[j].guess, self.of[j].low, self.of[j].high, self.of[j].size = unknowns[j]

    def candidates(
        self, const double[:, ::1] shares not None, list rates not None, double fastest,
        double horizon,
    ):
        cdef Index i, j, count = shares.shape[1]
        cdef bint is_rate
        require(shares.shape[0] == len(rates) == self.count and count > 0, "candidates")
        result = empty((count, self.count))
        cdef double[:, ::1] points = result
        for j in range(self.count):
            points[0, j], is_rate = self.of[j].guess, rates[j]
            for i in range(1, count):
                if is_rate and i % 3 == 1:
                    points[i, j] = pow(fastest, shares[j, i]) / horizon
                else:
                    points[i, j] = scattered(self.of[j], shares[j, i], i, count)
        return result
