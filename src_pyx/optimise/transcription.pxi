# Making and checking a transcription.

@cython.final
cdef class Transcription:
    def __cinit__(
        self, InitialValueProblem ivp not None, const double[:, ::1] running not None,
        const double[::1] terminal not None, const double[:, ::1] effort not None,
        Tape integrands=None, const double[:, ::1] integrand_weights=None,
        Tape endings=None, const double[::1] ending_weights=None,
        Tape limits=None, const Index[::1] floors=None,
        const double[::1] low=None, const double[::1] high=None, Index substeps=1,
        const double[:, ::1] sizes=None, Tape starts=None,
    ):
        cdef Index i
        require(substeps > 0 and ivp.steps % substeps == 0, "substeps")
        self.steps, self.substeps = ivp.steps // substeps, substeps
        self.ivp, self.running, self.terminal, self.effort = ivp, running, terminal, effort
        self.integrands, self.endings, self.limits = integrands, endings, limits
        if integrands is not None:
            require(integrand_weights is not None, "running weights")
            self.integrand_weights = integrand_weights
            self.running_count = integrand_weights.shape[1]
            self.budget_count = integrands.program.outputs - self.running_count
            require_table(integrand_weights, ivp.steps, self.running_count, "running weights")
            require(self.budget_count >= 0, "running weights")
        if endings is not None:
            require(ending_weights is not None, "terminal weights")
            require(ending_weights.shape[0] == endings.program.outputs, "terminal weights")
            self.ending_weights = ending_weights
        if limits is not None:
            self.limit_count, self.starts = limits.program.outputs, starts
            if starts is not None:
                self.limit_count += starts.program.outputs
            require(floors is not None and floors.shape[0] == self.limit_count, "floors")
            for i in range(self.limit_count):
                require(-1 <= floors[i] < ivp.x0.shape[0], "floors")
            self.floors = floors
        self.constraint_count = self.steps * self.limit_count + self.budget_count
        if self.constraint_count:
            require(low is not None and low.shape[0] == self.constraint_count, "low")
            require(high is not None and high.shape[0] == self.constraint_count, "high")
            require(sizes is not None and sizes.shape[0] == 2, "sizes")
            require(sizes.shape[1] == self.constraint_count, "sizes")
            self.low, self.high, self.sizes = low, high, sizes

    cdef int check(self, Shape shape) except -1:
        cdef Tape tape
        self.ivp.check(shape)
        require_table(self.running, self.ivp.steps, shape.states, "running")
        require_table(self.effort, self.ivp.steps, shape.controls, "effort")
        require(self.terminal.shape[0] == shape.states, "terminal")
        for tape in (self.integrands, self.endings, self.limits, self.starts):
            if tape is not None:
                require(tape.program.variables == shape.states + shape.flows, "tape variables")
                require(tape.program.controls == shape.controls, "tape controls")
                require(tape.program.params == shape.params, "tape parameters")
        return 0
