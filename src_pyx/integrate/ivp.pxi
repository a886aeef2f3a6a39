# Making and checking an initial value problem.

@cython.final
cdef class InitialValueProblem:
    def __init__(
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

    def on_grid(self, double origin, double h, Index first_step, Index steps):
        """A copy shares the arrays' views, which take longer to make than a short run does."""
        cdef InitialValueProblem copy = InitialValueProblem.__new__(InitialValueProblem)
        require(steps > 0 < self.steps and not self.scheduled_count, "steps")
        copy.x0, copy.counts0, copy.params = self.x0, self.counts0, self.params
        copy.origin, copy.h, copy.first_step, copy.steps = origin, h, first_step, steps
        copy.signed_states = self.signed_states
        return copy

    cdef int check(self, Shape shape) except -1:
        require(self.steps > 0, "steps")
        require(self.x0.shape[0] == shape.states, "x0")
        require(self.counts0.shape[0] == shape.flows, "flows")
        return require(self.params.shape[0] == shape.params, "params")
