# The inputs and outputs of each kind of call, and the contracts that specialised code fulfils.

cdef class Setting:
    """A start, parameters and a time grid: all that a run needs but its controls."""

    cdef const double[::1] x0, counts0, params
    cdef const Index[::1] scheduled
    cdef const double[:, ::1] schedule  # (steps, scheduled)
    cdef Index scheduled_count, first_step, steps
    cdef double origin, h
    cdef bint signed_states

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


cdef inline double time_at(Setting setting, Index k) noexcept nogil:
    # Counting from one origin gives a resumed run the times that an unbroken one has.
    return setting.origin + (setting.first_step + k) * setting.h


@cython.final
cdef class Members:
    """What differs between members. A column indexes the parameters followed by the start."""

    cdef const Index[::1] columns
    cdef const double[:, ::1] values  # (members, columns)
    cdef Index count, column_count

    def __cinit__(self, const Index[::1] columns=None, const double[:, ::1] values=None):
        self.count = 1
        if columns is not None:
            require(values is not None and values.shape[0] > 0, "members")
            self.columns, self.values = columns, values
            self.count, self.column_count = values.shape[0], columns.shape[0]

    cdef int check(self, Shape shape) except -1:
        if self.column_count:
            require_columns(
                self.columns, self.values, self.count, shape.params + shape.states, "vary"
            )
        return 0

    cdef double place(
        self, Index member, Setting setting, double* params, double* x, Index width
    ) noexcept nogil:
        """Write a member's values into one lane, and return the least state that is sound."""
        cdef Index j, column, count = setting.params.shape[0]
        cdef double population = 0.0
        for j in range(self.column_count):
            column = self.columns[j]
            if column < count:
                params[column * width] = self.values[member, j]
            else:
                x[(column - count) * width] = self.values[member, j]
        if setting.signed_states:
            return -INFINITY
        for j in range(setting.x0.shape[0]):
            population += fabs(x[j * width])
        return -ROUNDING * population


@cython.final
cdef class Simulation:
    cdef Setting setting
    cdef Members members
    cdef Watch watch
    cdef const double[:, :, ::1] controls  # (members or 1, steps or 1, controls)
    cdef const double[::1] edges  # the steps' boundaries, where they are uneven
    cdef Index every  # save each so many steps and the last; 0 for the last alone
    cdef double[:, :, ::1] states, counts  # (members, saved, ...)
    cdef unsigned char[::1] ok
    cdef double[::1] scratch
    cdef bint uneven, counting, flagging
    cdef Index failures


cdef class Runner:
    """Simulates one model in one arithmetic."""

    cdef Shape shape
    cdef Index width, blocks

    cdef void bind(self, Shape given) noexcept:
        pass

    cdef void run(self, Simulation job) noexcept nogil:
        pass


@cython.final
cdef class Task:
    """A control problem. Tables have one row, or one a step.

    Weights on bare states go in `running` and `terminal`, which the steppers apply themselves.
    Formulas are tapes over the states and flows: the outputs of `integrands` are the running terms
    and then the budgets. Constraints are numbered by step and limit, and then by budget.
    """

    cdef Setting setting
    cdef const double[:, ::1] running, effort, integrand_weights
    cdef const double[::1] terminal, ending_weights, low, high
    cdef Tape integrands, endings, limits
    cdef const Index[::1] floors  # by limit: the state that it holds at or above 0, or -1
    cdef Index running_count, budget_count, limit_count, constraint_count

    def __cinit__(
        self, Setting setting not None, const double[:, ::1] running not None,
        const double[::1] terminal not None, const double[:, ::1] effort not None,
        Tape integrands=None, const double[:, ::1] integrand_weights=None,
        Tape endings=None, const double[::1] ending_weights=None,
        Tape limits=None, const Index[::1] floors=None,
        const double[::1] low=None, const double[::1] high=None,
    ):
        cdef Index i
        self.setting, self.running, self.terminal, self.effort = setting, running, terminal, effort
        self.integrands, self.endings, self.limits = integrands, endings, limits
        if integrands is not None:
            require(integrand_weights is not None, "running weights")
            self.integrand_weights = integrand_weights
            self.running_count = integrand_weights.shape[1]
            self.budget_count = integrands.program.outputs - self.running_count
            require_table(integrand_weights, setting.steps, self.running_count, "running weights")
            require(self.budget_count >= 0, "running weights")
        if endings is not None:
            require(ending_weights is not None, "terminal weights")
            require(ending_weights.shape[0] == endings.program.outputs, "terminal weights")
            self.ending_weights = ending_weights
        if limits is not None:
            self.limit_count = limits.program.outputs
            require(floors is not None and floors.shape[0] == self.limit_count, "floors")
            for i in range(self.limit_count):
                require(-1 <= floors[i] < setting.x0.shape[0], "floors")
            self.floors = floors
        self.constraint_count = setting.steps * self.limit_count + self.budget_count
        if self.constraint_count:
            require(low is not None and low.shape[0] == self.constraint_count, "low")
            require(high is not None and high.shape[0] == self.constraint_count, "high")
            self.low, self.high = low, high

    cdef int check(self, Shape shape) except -1:
        cdef Tape tape
        self.setting.check(shape)
        require_table(self.running, self.setting.steps, shape.states, "running")
        require_table(self.effort, self.setting.steps, shape.controls, "effort")
        require(self.terminal.shape[0] == shape.states, "terminal")
        for tape in (self.integrands, self.endings, self.limits):
            if tape is not None:
                require(tape.program.variables == shape.states + shape.flows, "tape variables")
                require(tape.program.controls == shape.controls, "tape controls")
                require(tape.program.params == shape.params, "tape parameters")
        return 0


cdef class Evaluation:
    """The workspace of a cost and its gradient. Lanes are innermost in every array.

    A pass covers the steps from `first` up to `last`. Where those are not the run's ends, it goes
    on from what `stages` and `counts` hold, and back from what `costate` and `counts_bar` hold.
    """

    cdef Task task
    cdef Setting setting
    cdef Sweeper sweeper
    cdef Watch watch
    cdef Shape shape
    cdef Index width, first, last
    cdef bint seeded  # formulas have a part in the cost
    cdef bint forced  # the constraints' forces are given, not found from a penalty
    cdef double[:, ::1] controls, gradient  # a row a step
    cdef double[:, ::1] stages  # a row a step with its stages' states, and one for the end
    cdef double[:, ::1] flow_rates, state_seeds, flow_seeds  # rows as in `stages`
    cdef double[:, ::1] costate
    cdef double[::1] scratch
    cdef double* params
    cdef double* rates
    cdef double* spill
    cdef double* lowest  # by state
    cdef double* counts  # cumulative flows, if a limit or a terminal formula may read them
    cdef double* counts_bar
    cdef double* cost
    cdef double* magnitude  # the cost with every term counted as positive
    cdef double* penalty
    # By constraint: the augmented Lagrangian's settings, then what it finds.
    cdef double[:, ::1] shift, stiffness, values, forces
    cdef double[::1] registers

    cdef void add_formulas(self, bint differentiate) noexcept nogil:
        pass


cdef class Sweeper:
    """The forward and backward passes of one model in one arithmetic."""

    cdef Shape shape

    cdef void bind(self, Shape given) noexcept:
        pass

    cdef void forward(self, Evaluation job) noexcept nogil:
        pass

    cdef void backward(self, Evaluation job) noexcept nogil:
        pass

    cdef void linearise(
        self, double t, const double* point, double* scratch, double[:, ::1] result
    ) noexcept nogil:
        pass
