# Making and checking an initial value problem.

@cython.final
cdef class InitialValueProblem:
    def __cinit__(
        self, const double[::1] x0 not None, const double[::1] counts0 not None,
        const double[::1] params not None, double origin, double h, Index first_step, Index steps,
        bint signed_states, const Index[::1] scheduled=None, const double[:, ::1] schedule=None,
    ):
        require(steps > 0, "steps")
        self.x0, self.counts0, self.params = x0, counts0, params
        self.origin, self.h, self.first_step, self.steps = origin, h, first_step, steps
        self.signed_states = signed_states
        if scheduled is not None:
            require_columns(scheduled, schedule, steps, params.shape[0], "schedule")
            self.scheduled, self.schedule = scheduled, schedule
            self.scheduled_count = scheduled.shape[0]

    cdef int check(self, Shape shape) except -1:
        require(self.x0.shape[0] == shape.states, "x0")
        require(self.counts0.shape[0] == shape.flows, "flows")
        return require(self.params.shape[0] == shape.params, "params")
