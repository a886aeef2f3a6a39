# How observations scatter around their means. Each likelihood is a sum of squared residuals.

cdef enum:
    NORMAL
    COUNTS  # negative binomial, and Poisson where k is infinite
    RELATIVE

SCATTERS = {"normal": NORMAL, "counts": COUNTS, "relative": RELATIVE}

cdef double LEAST_SCATTER = 1e-7  # of a column's largest value: the steps are no more accurate
cdef double RELATIVE_MISS = 0.3
cdef double LOG_TAU = 1.8378770664093453


cdef inline double deviation_of(int kind, double mean, double noise) noexcept nogil:
    if kind == NORMAL:
        return noise
    if kind == RELATIVE:
        return RELATIVE_MISS * hypot(mean, noise)
    mean = at_least(mean, SMALLEST_MEAN)
    return sqrt(mean + mean * mean / noise)


cdef inline double count_deviance(double y, double mean, double k) noexcept nogil:
    cdef double excess = mean - y, base = max(y, 1.0)
    cdef double total = excess if k == INFINITY else (y + k) * log1p(excess / (y + k))
    if y != 0:
        # log1p keeps the digits of a near miss, and log those of a mean far below the count.
        total -= y * (log1p(excess / base) if excess > -base / 2 else log(mean / base))
    return fabs(2 * total)


cdef inline double residual_of(
    int kind, double y, double mean, double noise, double* slope
) noexcept nogil:
    """The signed root of the deviance, and its derivative by the mean."""
    cdef double root, pearson
    slope[0] = 1 / deviation_of(kind, mean, noise)
    if kind == NORMAL:
        return (mean - y) * slope[0]
    if kind == RELATIVE:
        return (asinh(mean / noise) - asinh(y / noise)) / RELATIVE_MISS
    mean = at_least(mean, SMALLEST_MEAN)
    pearson = (mean - y) * slope[0]
    if fabs(mean - y) < 1e-6 * y:
        return pearson
    root = copysign(sqrt(count_deviance(y, mean, noise)), mean - y)
    if root != 0:
        slope[0] *= pearson / root
    return root


@cython.final
cdef class Scatter:
    cdef list memory
    cdef int kind
    cdef const double[::1] y
    cdef Index* firsts  # by series, and then the number of observations
    cdef double* noise
    cdef Index count, series

    def __cinit__(
        self, str kind, const double[::1] y not None, list parts not None, list noise not None
    ):
        cdef Index s
        self.memory, self.kind, self.y = [], SCATTERS[kind], y
        self.count, self.series = y.shape[0], len(parts)
        require(len(noise) == self.series > 0, "noise")
        self.firsts = indices(self.memory, self.series + 1)
        self.noise = doubles(self.memory, self.series)
        self.firsts[0] = 0
        for s in range(self.series):
            self.firsts[s + 1], self.noise[s] = parts[s].stop, noise[s]
            require(self.firsts[s] < self.firsts[s + 1], "parts")
        require(self.firsts[self.series] == self.count, "parts")

    cdef void set_residuals(
        self, const double* means, double* roots, double* slopes
    ) noexcept nogil:
        cdef Index s, i
        cdef double noise
        for s in range(self.series):
            noise = self.noise[s]
            for i in range(self.firsts[s], self.firsts[s + 1]):
                roots[i] = residual_of(self.kind, self.y[i], means[i], noise, slopes + i)

    cdef void set_deviations(self, const double* means, double* deviations) noexcept nogil:
        cdef Index s, i
        for s in range(self.series):
            for i in range(self.firsts[s], self.firsts[s + 1]):
                deviations[i] = deviation_of(self.kind, means[i], self.noise[s])

    cdef const double* checked(self, const double[::1] values) except NULL:
        require(values is not None and values.shape[0] == self.count, "means")
        return &values[0]

    cdef Counts part(self, Index s, const double* means, const double* leverages) noexcept nogil:
        cdef Index first = self.firsts[s]
        if leverages != NULL:
            leverages += first
        return Counts(&self.y[first], means + first, leverages, self.firsts[s + 1] - first)

    def residuals(self, const double[::1] means):
        cdef list memory = []
        cdef double* roots = doubles(memory, 2 * self.count)
        self.set_residuals(self.checked(means), roots, roots + self.count)
        return as_vector(roots, self.count)

    def deviation(self, const double[::1] means):
        cdef list memory = []
        cdef double* deviations = doubles(memory, self.count)
        self.set_deviations(self.checked(means), deviations)
        return as_vector(deviations, self.count)

    def deviances(self, const double[:, ::1] means not None):
        cdef list memory = []
        cdef double* roots = doubles(memory, 2 * self.count)
        cdef double total
        cdef Index i
        cdef Watch watch = Watch(None)
        require(means.shape[1] == self.count, "means")
        result = empty(means.shape[0])
        cdef double[::1] totals = result
        with nogil:
            for i in range(means.shape[0]):
                self.set_residuals(&means[i, 0], roots, roots + self.count)
                total = dot(roots, roots, self.count)
                totals[i] = total if total == total else INFINITY
                if must_stop(watch, 10 * self.count):
                    break
        watch.finish()
        return result

    def log_likelihood(self, const double[::1] means):
        cdef const double* given = self.checked(means)
        cdef double root, slope, total = 0.0
        cdef Counts own
        cdef Index s, i
        for s in range(self.series):
            own = self.part(s, given, NULL)
            if self.kind == COUNTS:
                total += log_probability(own, self.noise[s])
                continue
            total -= own.count * (log(self.noise[s]) + LOG_TAU / 2)
            for i in range(own.count):
                root = residual_of(self.kind, own.y[i], own.means[i], self.noise[s], &slope)
                total -= root * root / 2
        return total

    def likeliest_noise(self, const double[::1] means, const double[::1] leverages=None):
        cdef const double* given = self.checked(means)
        cdef const double* taken = NULL
        cdef Watch watch = Watch(None)
        cdef list found = []
        cdef double noise
        cdef Index s
        if leverages is not None:
            taken = self.checked(leverages)
        for s in range(self.series):
            with nogil:
                if self.kind == COUNTS:
                    noise = likeliest_dispersion(self.part(s, given, taken), watch)
                else:
                    noise = likeliest_deviation(self.part(s, given, taken))
            watch.finish()
            found.append(noise)
        return found

    def streaks(self, const double[::1] means):
        cdef const double* given = self.checked(means)
        cdef double miss, before, worst, largest, lagged, squares
        cdef list found = []
        cdef Index s, i
        for s in range(self.series):
            before = worst = largest = lagged = squares = 0.0
            for i in range(self.firsts[s], self.firsts[s + 1]):
                miss = self.y[i] - given[i]
                worst, largest = max(worst, fabs(miss)), max(largest, fabs(self.y[i]))
                miss /= deviation_of(self.kind, given[i], self.noise[s])
                lagged, squares, before = lagged + miss * before, squares + miss * miss, miss
            found.append(lagged / squares if worst > 1e-4 * largest else 0.0)
        return found


cdef double likeliest_deviation(Counts own) noexcept nogil:
    cdef double squares = 0.0, largest = 0.0, freedom = own.count
    cdef Index i
    for i in range(own.count):
        squares += (own.means[i] - own.y[i]) * (own.means[i] - own.y[i])
        largest = max(largest, fabs(own.y[i]))
        if own.leverages != NULL:
            freedom -= own.leverages[i]
    return at_least(sqrt(squares / max(freedom, 1.0)), LEAST_SCATTER * (largest or 1.0))
