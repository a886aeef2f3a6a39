# A run's time, cut wherever an input changes. No step crosses a cut.

@cython.final
cdef class Intervals:
    cdef const double[::1] edges
    cdef const Index[::1] rows  # by interval: the step of the grid, whose controls hold in it
    cdef const double[:, :, ::1] polynomials  # (intervals, scheduled, powers), over -1 to 1
    cdef Index count
    cdef double longest_step  # finite if the equations read the time

    def __cinit__(
        self, const double[::1] edges not None, const Index[::1] rows not None,
        const double[:, :, ::1] polynomials not None, double longest_step,
    ):
        self.edges, self.rows, self.polynomials = edges, rows, polynomials
        self.count, self.longest_step = rows.shape[0], longest_step
        require(0 < self.count == edges.shape[0] - 1 == polynomials.shape[0], "intervals")
        require(polynomials.shape[2] > 0 and longest_step > 0.0, "intervals")

    cdef int check(self, InitialValueProblem ivp) except -1:
        cdef Index i
        for i in range(self.count):
            require(0 <= self.rows[i] < ivp.steps and self.edges[i] < self.edges[i + 1], "edges")
        return require(self.polynomials.shape[1] == ivp.scheduled_count, "polynomials")

    cdef void enter(self, Index interval, Batch* b) noexcept nogil:
        cdef Index i
        b.middle = 0.5 * (self.edges[interval] + self.edges[interval + 1])
        b.per_half = 2.0 / (self.edges[interval + 1] - self.edges[interval])
        b.powers, b.following = self.polynomials.shape[2], False
        if b.scheduled_count:
            b.polynomials = &self.polynomials[interval, 0, 0]
            for i in range(b.scheduled_count * b.powers):
                b.following |= i % b.powers != 0 and b.polynomials[i] != 0.0
