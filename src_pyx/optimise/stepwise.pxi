# A problem seen one step at a time, for Newton's method.
#
# A step's input is z and its controls, where z is the states, the cumulative flows if formulas
# read them, and what each budget has spent. Its output is the next z, then its limits' values.

@cython.final
cdef class Stepwise:
    cdef Evaluation job
    cdef readonly Index size  # of z
    cdef readonly double magnitude
    cdef double floor
    cdef Index states, carried  # the latter with the flows
    cdef Index inputs, outputs
    cdef double[::1] start

    def __cinit__(self, Kernel kernel not None, Transcription nlp not None, Members member=None):
        cdef Evaluation job = new_evaluation(kernel.adjoint, nlp, 1, False)
        cdef Index i
        member = Members() if member is None else member
        member.check(job.shape)
        load_lane(job, 0)
        self.job, job.fixed_multipliers = job, True
        self.floor = member.place(0, nlp.ivp, job.params, &job.stages[0, 0], 1)
        self.states = self.carried = job.shape.states
        if nlp.limit_count or nlp.endings is not None:
            self.carried += job.shape.flows
        self.size = self.carried + nlp.budget_count
        self.inputs, self.outputs = self.size + job.shape.controls, self.size + nlp.limit_count
        self.start = zeros(self.size)
        for i in range(self.carried):
            self.start[i] = (
                job.stages[0, i] if i < self.states else nlp.ivp.counts0[i - self.states]
            )

    cdef void step(self, Index k, const double* given, double* result, double* bar) noexcept nogil:
        """With `bar`, also turn the adjoint of the next z into that of the input."""
        cdef Index i, n = self.states, flows = self.carried - n, controls = self.inputs - self.size
        cdef Index limits = self.job.nlp.limit_count
        self.job.first = k * self.job.nlp.substeps
        self.job.last = self.job.first + self.job.nlp.substeps
        scalar.copy(&self.job.stages[self.job.first, 0], given, n)
        scalar.copy(self.job.counts, given + n, flows)
        scalar.copy(&self.job.controls[k, 0], given + self.size, controls)
        if bar != NULL:
            scalar.copy(&self.job.costate[0, 0], bar, n)
            scalar.copy(self.job.counts_bar, bar + n, flows)
        evaluate(self.job, bar != NULL)
        scalar.copy(result, &self.job.stages[self.job.last, 0], n)
        scalar.copy(result + n, self.job.counts, flows)
        for i in range(self.carried, self.size):
            result[i] = (
                given[i] + self.job.values[self.job.nlp.constraint_count - self.size + i, 0]
            )
        for i in range(limits):
            result[self.size + i] = self.job.values[k * limits + i, 0]
        if bar != NULL:
            scalar.copy(bar, &self.job.costate[0, 0], n)
            scalar.copy(bar + n, self.job.counts_bar, flows)
            scalar.copy(bar + self.size, &self.job.gradient[k, 0], controls)

    cdef int check(self, const double[:, ::1] values, Index columns) except -1:
        return require(
            values is not None and values.shape[0] == self.job.nlp.steps
            and values.shape[1] == columns, "steps",
        )

    def roll_out(
        self, const double[:, ::1] target, const double[:, :, ::1] gains not None,
        const double[:, ::1] low, const double[:, ::1] high,
    ):
        cdef Index k, i, j, steps = self.job.nlp.steps, controls = self.inputs - self.size
        self.check(target, self.inputs)
        self.check(low, controls)
        self.check(high, controls)
        require_block(gains, steps, controls, self.size, "gains")
        cdef double[:, ::1] given = empty((steps, self.inputs))
        cdef double[:, ::1] results = empty((steps, self.outputs))
        cdef double u, cost = 0.0
        self.magnitude, self.job.watch = 0.0, Watch(None)
        with nogil:
            for k in range(steps):
                scalar.copy(&given[k, 0], &results[k - 1, 0] if k else &self.start[0], self.size)
                for j in range(controls):
                    u = target[k, self.size + j]
                    for i in range(self.size):
                        u += gains[k, j, i] * (given[k, i] - target[k, i])
                    given[k, self.size + j] = min(max(u, low[k, j]), high[k, j])
                self.step(k, &given[k, 0], &results[k, 0], NULL)
                cost += self.job.cost[0]
                self.magnitude += self.job.magnitude[0]
                if (
                    self.job.watch.stopped or turned_negative(self.job, 0, self.floor, True)
                    or not all_finite(&results[k, 0], self.outputs, 1)
                ):
                    cost = NAN
                    break
        self.job.watch.finish()
        return cost, given.base, results.base

    def expand(
        self, const double[:, ::1] given, const double[::1] multipliers not None,
        const double[:, ::1] difference_steps=None,
    ):
        cdef Index k, steps = self.job.nlp.steps, size = self.size, inputs = self.inputs
        cdef bint curved = difference_steps is not None
        self.check(given, inputs)
        if curved:
            self.check(difference_steps, inputs)
        fix_multipliers(self.job, multipliers)
        cdef double[:, ::1] bars = zeros((steps + 1, inputs))
        cdef double[:, :, ::1] jacobian = zeros((steps if curved else 1, self.outputs, inputs))
        cdef double[:, :, ::1] hessian = zeros((steps if curved else 1, inputs, inputs))
        cdef double[::1] work = empty(3 * inputs + 2 * self.outputs)
        self.job.watch = Watch(None)
        with nogil:
            for k in range(steps - 1, -1, -1):
                if curved:
                    self.differences(
                        k, &given[k, 0], &difference_steps[k, 0], &bars[k + 1, 0], &work[0],
                        &jacobian[k, 0, 0], &hessian[k, 0, 0],
                    )
                scalar.copy(&bars[k, 0], &bars[k + 1, 0], size)
                self.step(k, &given[k, 0], &work[0], &bars[k, 0])
                if self.job.watch.stopped:
                    break
        self.job.watch.finish()
        return bars.base[:steps, size:], jacobian.base, hessian.base

    cdef void differences(
        self, Index k, const double* given, const double* deltas, const double* next_bar,
        double* point, double* jacobian, double* hessian,
    ) noexcept nogil:
        """Central differences of a step and of its exact adjoint. They only steer the search."""
        cdef Index i, j, side, inputs = self.inputs
        cdef double* bars = point + inputs
        cdef double* results = bars + 2 * inputs
        cdef double lower
        scalar.copy(point, given, inputs)
        for j in range(inputs):
            if self.carried <= j < self.size:
                jacobian[j * inputs + j] = 1.0  # what is spent only adds up
                continue
            if deltas[j] == 0.0:
                continue
            # A root or a power may not take a value below zero.
            lower = max(given[j] - deltas[j], 0.0) if given[j] >= 0.0 else given[j] - deltas[j]
            for side in range(2):
                point[j] = lower + 2.0 * side * deltas[j]
                scalar.copy(bars + side * inputs, next_bar, self.size)
                self.step(k, point, results + side * self.outputs, bars + side * inputs)
            point[j] = given[j]
            for i in range(self.outputs):
                jacobian[i * inputs + j] = (
                    (results[self.outputs + i] - results[i]) / (2.0 * deltas[j])
                )
            for i in range(inputs):
                hessian[i * inputs + j] = (bars[inputs + i] - bars[i]) / (2.0 * deltas[j])
