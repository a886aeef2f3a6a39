# Standard errors and degrees of freedom, from the singular values of the weighted slopes.

cdef double LEAST_STRENGTH = 1e-12  # of a direction, beside the strongest: below it is rounding


cdef (double, double) noise_allowance(
    Scatter scatter, const double* shares, const double* spare
) noexcept nogil:
    """An unknown's variance factor and degrees of freedom, from the series' `shares` in it.

    Residuals understate the noise, since the fit has used some up, and the series are weighted by
    noises that are themselves estimates: Meier's factor, raised where the series are many, and
    Satterthwaite's degrees of freedom allow for that. For one series they give the usual
    n / (n - p) and n - p.
    """
    # How many series there are, in effect.
    cdef double sharing = at_least(1 / dot(shares, shares, scatter.series), 2.0)
    cdef double left, reduced, weighting = 1.0, factor = 0.0, scarcity = 0.0
    cdef Index s
    for s in range(scatter.series):
        left = at_least(spare[s], 1.0)
        reduced = at_least(left - 4 * (sharing - 2) / (sharing - 1), 1.0)
        weighting += 4 * shares[s] * (1 - shares[s]) / reduced
        factor += shares[s] * (scatter.firsts[s + 1] - scatter.firsts[s]) / left
        scarcity += shares[s] * shares[s] / left
    return weighting * factor, 1 / scarcity


@cython.final
@cython.internal
cdef class Curvature:
    cdef list memory
    cdef Objective objective
    cdef Point point
    cdef Index n, rank
    # By unknown. The norm of one that has no effect is 0, and a root is that of its inflation.
    cdef double* norms
    cdef double* sizes
    cdef double* roots
    cdef double* spare  # by series
    cdef double[:, ::1] spread  # (n, rank): the covariance is spread @ spread.T
    cdef const double[::1] strengths
    cdef const double[:, ::1] patterns  # (rank, residuals)

    cdef object scaled_slopes(self):
        cdef Index i, j
        self.objective.scatter.set_deviations(self.point.means, self.point.weights)
        for i in range(self.objective.observations):
            self.point.weights[i] = 1 / self.point.weights[i]
        result = empty((self.n, self.objective.residuals))
        cdef double[:, ::1] scaled = result
        for j in range(self.n):
            self.objective.set_slopes(&self.point, j, &scaled[j, 0])
        return result

    cdef int decompose(self, const double[:, ::1] scaled) except -1:
        cdef Index i, j, m = scaled.shape[1]
        cdef double length
        matrix = zeros((self.n, m))
        cdef double[:, ::1] unit = matrix
        for j in range(self.n):
            length = norm(&scaled[j, 0], m)
            self.sizes[j] = size_at(self.objective.ranges.of[j], self.point.values[j])
            # An effect too small to show beside rounding would give a direction that is only noise.
            self.norms[j] = length if length * self.sizes[j] > 1e-9 and length < INFINITY else 0.0
            for i in range(m if self.norms[j] else 0):
                unit[j, i] = scaled[j, i] / length
        self.spread, self.strengths, self.patterns = singular_values(matrix)
        self.rank = self.strengths.shape[0]
        for j in range(self.n):
            for i in range(self.rank):
                if fabs(self.spread[j, i]) < 1e-10:  # or a flat direction would tar every unknown
                    self.spread[j, i] = 0.0
                self.spread[j, i] /= max(self.strengths[i], LEAST_STRENGTH)
            self.roots[j] = norm(&self.spread[j, 0], self.rank)
        return 0

    cdef object correlation(self):
        cdef Index i, j
        result = empty((self.n, self.n))
        cdef double[:, ::1] table = result
        for j in range(self.n):
            for i in range(j + 1):
                table[i, j] = table[j, i] = (
                    dot(&self.spread[i, 0], &self.spread[j, 0], self.rank)
                    / self.roots[i] / self.roots[j]
                )
        return result

    cdef int set_spare(self, Scatter scatter, list taken) except -1:
        cdef Index s, i, j, first, count
        cdef bint telling
        for s in range(scatter.series):
            first, count = scatter.firsts[s], scatter.firsts[s + 1] - scatter.firsts[s]
            self.spare[s] = -taken[s]
            for i in range(first, first + count):
                # A row from which the model's start was copied says nothing of the noise.
                telling = self.point.means[i] != scatter.y[i]
                for j in range(0 if telling else self.n):
                    telling |= self.point.slopes[j * scatter.count + i] != 0
                self.spare[s] += telling
            for j in range(self.rank):
                if self.strengths[j] > LEAST_STRENGTH:
                    self.spare[s] -= dot(&self.patterns[j, first], &self.patterns[j, first], count)
        return 0

    cdef void set_shares(self, Scatter scatter, Index j, double* shares) noexcept nogil:
        """Of each series in one unknown's variance."""
        cdef double* pulls = self.point.roots
        cdef Index k, s, first
        if scatter.series == 1:
            shares[0] = 1.0
            return
        clear(pulls, scatter.count)
        for k in range(self.rank):
            add_multiple(
                pulls, self.spread[j, k] / self.roots[j], &self.patterns[k, 0], scatter.count
            )
        for s in range(scatter.series):
            first = scatter.firsts[s]
            shares[s] = dot(pulls + first, pulls + first, scatter.firsts[s + 1] - first)


def information(Objective objective not None, point, list taken not None, bint noisy):
    cdef Curvature own = Curvature.__new__(Curvature)
    cdef Scatter scatter = objective.scatter
    cdef Index j, n = objective.unknowns
    cdef Watch watch = Watch(None)
    require(len(taken) == scatter.series, "series")
    require(not noisy or objective.penalty is None, "penalty")
    own.memory, own.objective, own.n = [], objective, n
    objective.allocate(&own.point, own.memory)
    objective.read(&own.point, point)
    own.norms = doubles(own.memory, 7 * n + 2 * scatter.series)
    own.sizes, own.roots, own.spare = own.norms + n, own.norms + 2 * n, own.norms + 7 * n
    cdef double* errors = own.norms + 3 * n
    cdef double* inflation = errors + n
    cdef double* correction = inflation + n
    cdef double* freedom = correction + n
    cdef double* shares = own.spare + scatter.series
    scaled = own.scaled_slopes()
    own.decompose(scaled)
    own.set_spare(scatter, taken)
    for j in range(n):
        errors[j] = own.roots[j] / own.norms[j] if own.norms[j] else INFINITY
        inflation[j] = own.roots[j] * own.roots[j] if own.norms[j] else 1.0
        correction[j], freedom[j] = 1.0, INFINITY
        if noisy:
            own.set_shares(scatter, j, shares)
            correction[j], freedom[j] = noise_allowance(scatter, shares, own.spare)
        if must_stop(watch, n * scatter.count):
            watch.finish()
    return (
        scaled, as_vector(errors, n), own.correlation(), as_vector(inflation, n),
        as_vector(own.sizes, n), as_vector(own.spare, scatter.series), as_vector(correction, n),
        as_vector(freedom, n),
    )
