# Residuals that are linear in the unknowns, or in the logs of those that are `logged`.

cdef double LEAST_LOGGED = 1e-300


@cython.final
cdef class Penalty:
    cdef const double[:, ::1] matrix  # (residuals, unknowns)
    cdef const double[::1] target
    cdef const unsigned char[::1] logged
    cdef Index count, unknowns

    def __cinit__(
        self, const double[:, ::1] matrix not None, const double[::1] target not None,
        const unsigned char[::1] logged not None,
    ):
        self.matrix, self.target, self.logged = matrix, target, logged
        self.count, self.unknowns = matrix.shape[0], matrix.shape[1]
        require(target.shape[0] == self.count and logged.shape[0] == self.unknowns > 0, "penalty")

    cdef void set_residuals(
        self, const double* values, double* places, double* roots
    ) noexcept nogil:
        cdef Index i
        for i in range(self.unknowns):
            places[i] = log(at_least(values[i], LEAST_LOGGED)) if self.logged[i] else values[i]
        for i in range(self.count):
            roots[i] = dot(&self.matrix[i, 0], places, self.unknowns) - self.target[i]

    cdef void set_slopes(self, Index unknown, double value, double* slopes) noexcept nogil:
        cdef double divisor = at_least(value, LEAST_LOGGED) if self.logged[unknown] else 1.0
        cdef Index i
        for i in range(self.count):
            slopes[i] = self.matrix[i, unknown] / divisor

    def residuals(self, const double[:, ::1] values not None):
        cdef list memory = []
        cdef double* places = doubles(memory, self.unknowns)
        cdef Watch watch = Watch(None)
        cdef Index i
        require(values.shape[1] == self.unknowns, "values")
        result = empty((values.shape[0], self.count))
        cdef double[:, ::1] roots = result
        with nogil:
            for i in range(values.shape[0] if self.count else 0):
                self.set_residuals(&values[i, 0], places, &roots[i, 0])
                if must_stop(watch, self.count * self.unknowns):
                    break
        watch.finish()
        return result

    def slopes(self, const double[::1] values not None):
        cdef Index j
        require(values.shape[0] == self.unknowns, "values")
        result = empty((self.unknowns, self.count))
        cdef double[:, ::1] slopes = result
        for j in range(self.unknowns if self.count else 0):
            self.set_slopes(j, values[j], &slopes[j, 0])
        return result
