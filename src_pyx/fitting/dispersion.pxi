# The probability of counts, and the negative binomial's likeliest k. That is sought by golden
# sections and parabolas: Brent (1973), Algorithms for Minimization without Derivatives, chapter 5.

cdef double SMALLEST_MEAN = 1e-12  # of a count, so that a mean of 0 has a finite likelihood
cdef double LEAST_K = 1e-3, MOST_K = 1e8
cdef double GOLDEN = 0.3819660112501051
LEAST_MEAN, LARGEST_DISPERSION = SMALLEST_MEAN, MOST_K


cdef struct Counts:
    const double* y
    const double* means
    const double* leverages  # or NULL
    Index count


cdef inline double stirling_rest(double x) noexcept nogil:
    """What Stirling's formula lacks of log gamma, to rounding from x = 20 on."""
    cdef double r = 1 / (x * x)
    return (1 / 12.0 - r * (1 / 360.0 - r * (1 / 1260.0 - r * (1 / 1680.0 - r / 1188.0)))) / x


cdef double log_beta(double a, double b) noexcept nogil:
    if a < b:
        a, b = b, a
    if a < 20:
        return lgamma(a) + lgamma(b) - lgamma(a + b)
    # The two large logs of gamma would cancel.
    return lgamma(b) - (
        (a - 0.5) * log1p(b / a) + b * (log(a + b) - 1) + stirling_rest(a + b) - stirling_rest(a)
    )


cdef double log_probability(Counts counts, double k) noexcept nogil:
    """With leverages, it is adjusted as in Cox and Reid (1987),
    doi 10.1111/j.2517-6161.1987.tb01422.x."""
    cdef double y, mean, spread, total = 0.0
    cdef Index i
    for i in range(counts.count):
        y, mean = counts.y[i], at_least(counts.means[i], SMALLEST_MEAN)
        if k == INFINITY:
            total += y * log(mean) - mean - lgamma(y + 1)
            continue
        spread = log1p(mean / k)
        total -= log(y + k) + log_beta(k, y + 1) + k * spread + y * log1p(k / mean)
        if counts.leverages != NULL:
            # A weak prior keeps a fit that follows most of its rows from taking them for exact.
            total += counts.leverages[i] * (1 + 2.0 / counts.count) * spread / 2
    return total


cdef double likeliest_dispersion(Counts counts, Watch watch) noexcept nogil:
    """Infinite unless the counts are likelier under a finite k than under Poisson's law."""
    cdef double low = log(LEAST_K), high = log(MOST_K), tol = 4e-7
    # The best three logs of k so far, and their scores.
    cdef double best = low + GOLDEN * (high - low), second = best, third = best
    cdef double top = log_probability(counts, exp(best)), next_top = top, last_top = top
    cdef double middle, near, far, p, q, trial, score, step = 0.0, earlier = 0.0
    while max(best - low, high - best) > 2 * tol and not must_stop(watch, 30 * counts.count):
        middle = (low + high) / 2
        near, far = (best - second) * (top - last_top), (best - third) * (top - next_top)
        p, q = (best - third) * far - (best - second) * near, 2 * (near - far)
        if fabs(earlier) > tol and fabs(p) < fabs(q * earlier) / 2 and low < best + p / q < high:
            earlier, step = step, p / q
            if min(best + step - low, high - best - step) < 2 * tol:
                step = copysign(tol, middle - best)
        else:
            earlier = (high if best < middle else low) - best
            step = GOLDEN * earlier
        trial = best + copysign(max(fabs(step), tol), step)
        score = log_probability(counts, exp(trial))
        if score >= top:
            low, high = (low, best) if trial < best else (best, high)
            third, second, best = second, best, trial
            last_top, next_top, top = next_top, top, score
            continue
        low, high = (trial, high) if trial < best else (low, trial)
        if score >= next_top or second == best:
            third, second, last_top, next_top = second, trial, next_top, score
        elif score >= last_top or third == best or third == second:
            third, last_top = trial, score
    return exp(best) if top > log_probability(counts, INFINITY) + 1e-4 else INFINITY
