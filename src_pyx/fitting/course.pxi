# Runs on steps that end at every knot, and the means and slopes that they give.

from numpy import uint8

cdef double TANGENT_STEP = 1e-100
cdef double LANE_STEP = 3e-7  # of a value
cdef Index MOST_SAVED = 10000000  # values, by the members that run together


cdef Index common_divisor(Index a, Index b) noexcept nogil:
    while b:
        a, b = b, a % b
    return a


cdef object held_rows(
    const double[:, ::1] given, InitialValueProblem grid, const double[::1] edges
):
    """By step: the row that holds at its middle."""
    cdef Index k, j, row
    result = empty((edges.shape[0] - 1, given.shape[1]))
    cdef double[:, ::1] held = result
    for k in range(held.shape[0]):
        row = <Index> max(0.0, min((edges[k] + edges[k + 1]) / 2 / grid.h, grid.steps - 1.0))
        require(0 <= row < given.shape[0], "steps")
        for j in range(held.shape[1]):
            held[k, j] = given[row, j]
    return result


@cython.final
cdef class Course:
    cdef list memory
    cdef object kernel
    cdef Readout readout
    cdef Ranges differenced  # or None for exact slopes
    cdef InitialValueProblem ivp
    cdef const double[:, :, ::1] controls
    cdef const double[:, ::1] spans
    cdef double[::1] edges
    cdef Index* rows  # by knot: the one that is saved
    cdef Index every
    cdef readonly Index steps, saved
    cdef readonly double longest

    def __cinit__(
        self, kernel, InitialValueProblem ivp not None, const double[:, :, ::1] controls not None,
        const double[:, ::1] spans, Readout readout not None, double h, Index cuts,
        Ranges differenced=None,
    ):
        self.memory, self.kernel, self.readout, self.spans = [], kernel, readout, spans
        self.differenced = differenced
        require(differenced is None or differenced.count == readout.unknowns, "unknowns")
        require(h > 0 and cuts > 0 and readout.knots.shape[0] > 1, "steps")
        require(ivp.steps > 0 and controls.shape[0] == 1, "controls")
        require_table(controls[0], ivp.steps, controls.shape[2], "controls")
        self.lay_out(readout.knots, h, cuts)
        self.controls = controls
        if controls.shape[1] > 1:
            self.controls = held_rows(controls[0], ivp, self.edges)[None]
        # Sharing the arrays' views is far quicker than making them again.
        cdef InitialValueProblem own = InitialValueProblem.__new__(InitialValueProblem)
        own.x0, own.counts0, own.params = ivp.x0, ivp.counts0, ivp.params
        own.h, own.steps, own.signed_states = ivp.h, self.steps, ivp.signed_states
        if ivp.scheduled_count:
            own.scheduled, own.scheduled_count = ivp.scheduled, ivp.scheduled_count
            own.schedule = held_rows(ivp.schedule, ivp, self.edges)
        self.ivp = own

    cdef int lay_out(self, const double[::1] knots, double h, Index cuts) except -1:
        cdef Index i, k, count = knots.shape[0]
        cdef Index* ends = indices(self.memory, count)
        cdef double length, steps
        ends[0] = 0
        for i in range(1, count):
            length = knots[i] - knots[i - 1]
            steps = ceil(length * ((1 - 1e-9) / h)) * cuts
            require(length > 0 and 1 <= steps < 1e12 - ends[i - 1], "knots")
            ends[i] = ends[i - 1] + <Index> steps
            self.longest = max(self.longest, length / steps)
            self.every = common_divisor(ends[i], self.every)
        self.steps = ends[count - 1]
        self.saved, self.edges = self.steps // self.every + 1, empty(self.steps + 1)
        for i in range(1, count):
            length = (knots[i] - knots[i - 1]) / (ends[i] - ends[i - 1])
            for k in range(ends[i] - ends[i - 1]):
                self.edges[ends[i - 1] + k] = knots[i - 1] + k * length
        self.edges[self.steps] = knots[count - 1]
        for i in range(count):
            ends[i] //= self.every
        self.rows = ends
        return 0

    def means(self, const double[:, ::1] values not None):
        cdef Index count = values.shape[0]
        require(values.shape[1] == self.readout.unknowns, "values")
        result = empty((count, self.readout.observations))
        cdef double[:, ::1] means = result
        cdef Runs runs = new_runs(self, False, count, Watch(None))
        if count:
            with nogil:
                runs.means(&values[0, 0], count, &means[0, 0])
        runs.job.watch.finish()
        return result

    def point(self, const double[::1] values not None):
        require(values.shape[0] == self.readout.unknowns, "values")
        result = empty(self.readout.observations), empty((len(values), self.readout.observations))
        cdef double[::1] means = result[0]
        cdef double[:, ::1] slopes = result[1]
        cdef Runs runs = runs_for_points(self, Watch(None))
        cdef bint sound
        with nogil:
            sound = runs.point(&values[0], &means[0], &slopes[0, 0])
        runs.job.watch.finish()
        return result if sound else None


@cython.final
@cython.internal
cdef class Runs:
    # The memory of one call, so that threads can share a course.
    cdef list memory
    cdef Readout readout
    cdef Simulator simulator
    cdef Simulation job
    cdef double[:, ::1] inputs
    cdef const Index* rows
    # For differences: by member, its values, its means, and the unknown that it moves.
    cdef const Range* ranges
    cdef double* moved
    cdef double* results
    cdef Index* owners

    cdef double* inputs_of(self, Index slot) noexcept nogil:
        return &self.inputs[slot, 0] if self.readout.inputs else <double*> self.job.scratch

    cdef Member member(self, Index slot) noexcept nogil:
        cdef Member own = Member(self.inputs_of(slot), NULL, NULL, self.rows)
        own.states = &self.job.states[slot, 0, 0]
        if self.job.counting:
            own.counts = &self.job.counts[slot, 0, 0]
        return own

    cdef void means(self, const double* values, Index count, double* means) noexcept nogil:
        cdef Index slot, i, first = 0, n = self.readout.unknowns, m = self.readout.observations
        cdef double* own
        while first < count:
            self.job.members.count = min(self.inputs.shape[0], count - first)
            for slot in range(self.job.members.count):
                self.readout.set_inputs(values + (first + slot) * n, self.inputs_of(slot))
            self.simulator.run(self.job)
            if self.job.watch.stopped:
                return
            for slot in range(self.job.members.count):
                own = means + (first + slot) * m
                if self.job.ok[slot]:
                    self.readout.measure(self.member(slot), NULL, own)
                    self.readout.report(values + (first + slot) * n, own, NULL)
                else:
                    for i in range(m):
                        own[i] = NAN
            first += self.job.members.count

    cdef bint point(self, const double* values, double* means, double* slopes) noexcept nogil:
        """False if the run turns negative or non-finite."""
        if self.ranges == NULL:
            return self.by_tangents(values, means, slopes)
        return self.by_differences(values, means, slopes)

    cdef void move(self, Index member, Index j, double size) noexcept nogil:
        cdef Index n = self.readout.unknowns
        cdef double step = LANE_STEP * size
        memcpy(self.moved + member * n, self.moved, n * sizeof(double))
        self.moved[member * n + j] += -step if self.moved[j] + step > self.ranges[j].high else step
        self.owners[member] = j

    cdef bint by_differences(
        self, const double* values, double* means, double* slopes
    ) noexcept nogil:
        """On steps that all members share, a difference is right to about 1e-6."""
        cdef Index i, j, k, n = self.readout.unknowns, m = self.readout.observations, count = 1 + n
        cdef double least, step
        cdef double* changes
        memcpy(self.moved, values, n * sizeof(double))
        for j in range(n):
            least = 1e-2 * self.ranges[j].size
            self.move(1 + j, j, max(fabs(values[j]), least))
            # A value far below its guess also gets a step of its own size, which may be lost in
            # rounding, but is the only right one if the value is all that starts the epidemic.
            if 0 < fabs(values[j]) < least:
                self.move(count, j, fabs(values[j]))
                count += 1
        self.means(self.moved, count, self.results)
        if self.job.watch.stopped or not isfinite(largest_size(self.results, count * m)):
            return False
        memcpy(means, self.results, m * sizeof(double))
        least = 1e-3 * LANE_STEP * largest_size(means, m)
        for k in range(1, count):
            j, changes = self.owners[k], self.results + k * m
            add_multiple(changes, -1.0, means, m)
            step = self.moved[k * n + j] - values[j]
            if k <= n or largest_size(changes, m) > least:
                for i in range(m):
                    slopes[j * m + i] = changes[i] / step
        return True

    cdef bint by_tangents(self, const double* values, double* means, double* slopes) noexcept nogil:
        cdef Index i, j, m = self.readout.observations
        cdef Member tangent = self.member(1)
        cdef bint measured = False, last
        self.readout.set_inputs(values, self.inputs_of(0))
        for j in range(self.readout.unknowns):
            last = j == self.readout.unknowns - 1
            # A reporting fraction needs no run of its own.
            if not self.readout.set_moves(j, TANGENT_STEP, self.inputs_of(1)):
                if measured or not last:
                    clear(slopes + j * m, m)
                    continue
            self.job.failures = 0
            self.simulator.run(self.job)
            if self.job.failures or self.job.watch.stopped:
                return False
            if not measured:
                self.readout.measure(self.member(0), NULL, means)
                measured = True
            self.readout.measure(self.member(0), &tangent, slopes + j * m)
            for i in range(m):
                slopes[j * m + i] *= 1 / TANGENT_STEP
        self.readout.report(values, means, slopes)
        return True


cdef Runs new_runs(Course course, bint tangent, Index count, Watch watch):
    """For so many members, or with `tangent` for a pair."""
    cdef Runs runs = Runs.__new__(Runs)
    cdef Readout readout = course.readout
    cdef Simulation job = Simulation()
    job.members = Members()
    job.members.columns, job.members.column_count = readout.varied, readout.inputs
    if course.spans is not None:
        require(course.spans.shape[0] <= readout.inputs and course.spans.shape[1] == 2, "spans")
        job.members.spans, job.members.switch_count = course.spans, course.spans.shape[0]
        job.members.column_count -= job.members.switch_count
    # An ensemble fills all its vector lanes, so one member is quicker alone.
    cdef Simulator simulator = <Simulator?> course.kernel.simulator(
        tangent, readout.counting, job.members if count > 1 else None, False
    )
    require(simulator is not None, "kernel")
    cdef Shape shape = simulator.shape
    course.ivp.check(shape)
    require(readout.states == shape.states and readout.flows == shape.flows, "readout")
    if not tangent:
        count = min(count, simulator.width * simulator.blocks)
        count = max(1, min(count, MOST_SAVED // (course.saved * (shape.states + shape.flows))))
    require_controls(course.controls, 1, course.steps, shape.controls)
    runs.memory = [course]  # whose rows and ranges it points to
    runs.readout, runs.simulator, runs.job = readout, simulator, job
    runs.inputs, runs.rows = empty((count, readout.inputs)), course.rows
    job.members.values, job.members.count = runs.inputs, count
    job.members.check(shape)
    job.ivp, job.controls, job.watch = course.ivp, course.controls, watch
    job.edges, job.uneven, job.every = course.edges, True, course.every
    job.states = empty((count, course.saved, shape.states))
    if readout.counting:
        job.counts, job.counting = empty((count, course.saved, shape.flows)), True
    if not tangent:
        job.ok, job.flagging = empty(count, uint8), True
    job.scratch = doubles(runs.memory, scratch_size(simulator))
    return runs


cdef Runs runs_for_points(Course course, Watch watch):
    cdef Index n = course.readout.unknowns, most = 1 + 2 * n
    if course.differenced is None:
        return new_runs(course, True, 2, watch)
    cdef Runs runs = new_runs(course, False, most, watch)
    runs.ranges, runs.owners = course.differenced.of, indices(runs.memory, most)
    runs.moved = doubles(runs.memory, most * n)
    runs.results = doubles(runs.memory, most * course.readout.observations)
    return runs
