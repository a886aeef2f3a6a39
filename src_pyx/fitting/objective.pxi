# The residuals of a fit, with those of any penalty last, and their slopes by the unknowns.

cdef struct Point:
    double* values
    double* means
    double* slopes  # of the means: (unknowns, observations)
    double* roots  # the residuals
    double* weights  # the derivatives of the observations' residuals by their means
    double deviance


@cython.final
cdef class Objective:
    cdef Ranges ranges
    cdef Scatter scatter
    cdef Penalty penalty
    cdef Index unknowns, observations, residuals

    def __cinit__(self, Ranges ranges not None, Scatter scatter not None, Penalty penalty):
        self.ranges, self.scatter, self.penalty = ranges, scatter, penalty
        self.unknowns, self.observations = ranges.count, scatter.count
        self.residuals = scatter.count
        if penalty is not None:
            require(penalty.unknowns == ranges.count, "penalty")
            self.residuals += penalty.count

    cdef int allocate(self, Point* point, list memory) except -1:
        cdef Index n = self.unknowns, m = self.observations
        point.values = doubles(memory, 2 * n + (n + 2) * m + self.residuals)
        point.means = point.values + 2 * n  # after room for the penalty's logs
        point.slopes = point.means + m
        point.weights = point.slopes + n * m
        point.roots = point.weights + m
        return 0

    cdef int read(self, Point* point, given) except -1:
        """Copy values, means and slopes."""
        cdef const double[:, :] slopes
        cdef Index i, j, m = self.observations
        values, means, slopes = given
        take(point.values, values, self.unknowns, "values")
        take(point.means, means, m, "means")
        require(slopes is not None, "slopes")
        require(slopes.shape[0] == self.unknowns and slopes.shape[1] == m, "slopes")
        for j in range(self.unknowns):
            for i in range(m):
                point.slopes[j * m + i] = slopes[j, i]
        return 0

    cdef tuple written(self, const Point* point):
        cdef Index n = self.unknowns, m = self.observations
        slopes = empty((n, m))
        cdef double[:, ::1] view = slopes
        memcpy(&view[0, 0], point.slopes, n * m * sizeof(double))
        return as_vector(point.values, n), as_vector(point.means, m), slopes

    cdef void score(self, Point* point) noexcept nogil:
        self.scatter.set_residuals(point.means, point.roots, point.weights)
        if self.residuals > self.observations:
            self.penalty.set_residuals(
                point.values, point.values + self.unknowns, point.roots + self.observations
            )
        point.deviance = dot(point.roots, point.roots, self.residuals)

    cdef void set_slopes(self, const Point* point, Index j, double* slopes) noexcept nogil:
        """Of the residuals, by one unknown."""
        cdef Index i, m = self.observations
        for i in range(m):
            slopes[i] = point.slopes[j * m + i] * point.weights[i]
        if self.residuals > m:
            self.penalty.set_slopes(j, point.values[j], slopes + m)

    cdef int side(self, const Point* point, Index j, double* effects) noexcept nogil:
        """-1 or 1 for an unknown that is, as far as the data can tell, on its low or high bound."""
        cdef Range own = self.ranges.of[j]
        cdef double value = point.values[j], gap = min(value - own.low, own.high - value)
        cdef Index i, m = self.observations
        if not gap <= 1e-4 * size_at(own, value):
            return 0
        if gap != 0:
            self.scatter.set_deviations(point.means, effects)
            for i in range(m):
                effects[i] = point.slopes[j * m + i] / effects[i]
            if not gap * norm(effects, m) <= 1e-3:
                return 0
        return -1 if value - own.low <= own.high - value else 1

    def sides(self, given):
        cdef list memory = []
        cdef Point point
        self.allocate(&point, memory)
        self.read(&point, given)
        return [self.side(&point, j, point.weights) for j in range(self.unknowns)]
