# The optimiser's loop. Each lane holds one member, and takes the next when its own is done.

cdef enum Outcome:
    CONVERGED, OUT_OF_ITERATIONS, STALLED, BLOCKED, INFEASIBLE, BAD_START, UNDECIDED

OUTCOMES = ("converged", "max_iter", "stalled", "blocked", "infeasible", "bad_start")
REPORT = ("cost", "residual", "outcome", "iterations", "evaluations")


cdef enum Phase:
    # Why a lane's trial is being evaluated.
    STARTING, TRYING, RESUMING, STUCK, LEAVING, IDLE


cdef enum:
    PATIENCE = 100  # iterations in which neither cost nor residual falls


cdef struct Lane:
    Index number, member, iterations, evaluations, idle
    Phase phase
    Outcome outcome
    Search search
    Multipliers multipliers
    Pack* refuge  # the last controls under which no population was negative
    bint has_refuge, blocked
    double floor, target, least_residual, first_magnitude, residual


@cython.final
cdef class Solver:
    cdef Evaluation job
    cdef Members members
    cdef Box box
    cdef Lane[PACK_WIDTH] lanes
    cdef const Pack* guess
    cdef double[:, ::1] shared, vectors, scales
    cdef double[:, ::1] controls, report  # a row a member
    cdef double[::1] history  # the cost after each iteration, of a lone member
    cdef Index size, max_iter, next_member
    cdef double tol, constraint_tol
    cdef bint recording, effortless

    cdef int prepare(
        self, const double[:, ::1] box, const double[::1] least_scales, Index memory
    ) except -1:
        """`box` has a row each for low, high, effort times step, unit and guess."""
        cdef Index i, row, padded, width = self.job.width
        self.size = self.job.setting.steps * self.job.shape.controls
        require(box.shape[0] == 5 and box.shape[1] == self.size, "box")
        require(0 <= memory <= MEMORY and self.max_iter >= 0, "options")
        padded = (self.size // (UNROLLED * PACK_WIDTH) + 1) * UNROLLED * PACK_WIDTH
        self.shared = table(5, padded, True)
        for row in range(5):
            fill_scalar(&self.shared[row, self.size], padded - self.size, 1.0 if row == 3 else 0.0)
            if self.size:
                copy_scalar(&self.shared[row, 0], &box[row, 0], self.size)
        self.box = Box(
            padded // PACK_WIDTH, self.job.setting.steps, memory, <Pack*> &self.shared[0, 0],
            <Pack*> &self.shared[1, 0], <Pack*> &self.shared[2, 0], <Pack*> &self.shared[3, 0],
        )
        self.guess = <Pack*> &self.shared[4, 0]
        self.effortless = True
        for i in range(self.size):
            self.effortless &= box[2, i] == 0.0
        self.vectors = table(width, (SEARCH_VECTORS + 1) * padded, True)
        self.scales = empty((width + 1, 2 * groups_of(self.job.task) + 1))
        require(least_scales.shape[0] == groups_of(self.job.task), "scales")
        for i in range(least_scales.shape[0]):
            self.scales[width, i] = least_scales[i]
        for i in range(width):
            # A gradient's padding is never written, and `free` is compared before it is set.
            clear(&self.vectors[i, 0], 6 * padded)
            self.lanes[i].number = i
            self.lanes[i].refuge = <Pack*> &self.vectors[i, SEARCH_VECTORS * padded]
            self.lanes[i].multipliers.scale = &self.scales[i, 0]
            self.lanes[i].multipliers.least_scale = &self.scales[width, 0]
            lay_out(&self.lanes[i].search, &self.box, <Pack*> &self.vectors[i, 0])
        return 0

    cdef void run(self) noexcept nogil:
        cdef Index i, width = self.job.width
        cdef Lane* lane
        for i in range(width):
            self.take_member(&self.lanes[i])
        while self.job.watch.done < self.members.count:
            self.exchange(True)
            evaluate(self.job, True)
            if self.job.watch.stop_after(self.size):
                return
            self.exchange(False)
            for i in range(width):
                lane = &self.lanes[i]
                if lane.phase != IDLE and self.respond(lane):
                    self.hand_in(lane)
                    if self.next_member < self.members.count:
                        self.take_member(lane)

    cdef void exchange(self, bint inward) noexcept nogil:
        """Move the trials into the lanes of the evaluation, or the gradients out of them."""
        cdef Index i, lane, size = self.size
        cdef double* packed = &self.job.controls[0, 0] if inward else &self.job.gradient[0, 0]
        cdef double* own[PACK_WIDTH]
        for lane in range(PACK_WIDTH):
            own[lane] = <double*> (
                self.lanes[lane].search.trial if inward else self.lanes[lane].search.trial_g
            )
        if self.job.width == 1:
            memcpy(
                packed if inward else own[0], own[0] if inward else packed, size * sizeof(double)
            )
        elif inward:
            for i in range(size):
                for lane in range(PACK_WIDTH):
                    packed[i * PACK_WIDTH + lane] = own[lane][i]
        else:
            for i in range(size):
                for lane in range(PACK_WIDTH):
                    own[lane][i] = packed[i * PACK_WIDTH + lane]

    cdef void take_member(self, Lane* lane) noexcept nogil:
        cdef Index i
        lane.phase = STARTING if self.next_member < self.members.count else IDLE
        lane.member = min(self.next_member, self.members.count - 1)
        self.next_member += 1
        load_lane(self.job, lane.number)
        lane.floor = self.members.place(
            lane.member, self.job.setting, self.job.params + lane.number,
            &self.job.stages[0, lane.number], self.job.width,
        )
        for i in range(self.box.packs):
            lane.search.trial[i] = clipped(&self.box, i, self.guess[i])
        forget(&lane.search)
        lane.iterations = lane.evaluations = lane.idle = 0
        lane.has_refuge = lane.blocked = False
        lane.target, lane.least_residual, lane.residual = self.tol, INFINITY, NAN

    cdef void hand_in(self, Lane* lane) noexcept nogil:
        cdef double* row = &self.report[lane.member, 0]
        if self.size:
            memcpy(&self.controls[lane.member, 0], lane.search.u, self.size * sizeof(double))
        row[0] = self.job.cost[lane.number] if lane.outcome != BAD_START else NAN
        row[1], row[2] = lane.residual, <int> lane.outcome
        row[3], row[4] = lane.iterations, lane.evaluations
        lane.phase = IDLE
        stay(&lane.search)
        self.job.watch.done += 1

    cdef bint respond(self, Lane* lane) noexcept nogil:
        """Act on an evaluation, and say whether the member is done. If so, it was of `search.u`."""
        cdef Search* search = &lane.search
        cdef double rise, merit = self.job.cost[lane.number] + self.job.penalty[lane.number]
        cdef bint valid = run_is_finite(self.job, lane.number) and not turned_negative(
            self.job, lane.number, lane.floor, True
        )
        lane.evaluations += 1
        if lane.phase == TRYING:
            rise = rise_to_trial(search, merit) if valid else NAN
            if not rise <= SUFFICIENT_DECREASE * search.slope:
                lane.blocked |= rise != rise
                if not retreat(search, rise):
                    self.try_afresh(lane)
                return False
            lane.blocked &= search.step < 1.0
            lane.idle = lane.idle + 1 if -rise <= COST_NOISE * search.magnitude else 0
            lane.iterations += 1
            remember(search)
        adopt(search, merit)
        if self.recording:
            self.history[lane.iterations] = self.job.cost[lane.number]
        if lane.phase == STARTING:
            if not (valid and all_finite(<double*> search.g, self.size, 1)):
                lane.outcome = BAD_START
                return True
            lane.first_magnitude = self.job.magnitude[lane.number]
        return self.go_on(lane)

    cdef bint go_on(self, Lane* lane) noexcept nogil:
        """From a point just adopted: take a step, begin a round, or leave."""
        cdef Search* search = &lane.search
        cdef bint constrained = self.job.task.constraint_count > 0
        cdef double magnitude = self.job.magnitude[lane.number]
        if constrained:
            if not turned_negative(self.job, lane.number, lane.floor, False):
                memcpy(lane.refuge, search.u, self.box.packs * sizeof(Pack))
                lane.has_refuge = True
            if lane.phase == STARTING:
                self.first_round(lane)
                if not self.job.forced:
                    self.next_round(lane)
                    return False
            magnitude += constraint_magnitude(self.job, lane.number, &lane.multipliers)
        if self.effortless and magnitude < 1e-16 * lane.first_magnitude:
            magnitude = 1e-4 * lane.first_magnitude  # a least cost of 0 gives no scale
        measure(search, magnitude)
        lane.residual = search.residual
        if search.residual < 0.9 * lane.least_residual:
            lane.least_residual, lane.idle = search.residual, 0
        if (
            search.residual > lane.target and lane.phase != STUCK and lane.phase != LEAVING
            and lane.iterations < self.max_iter and lane.idle < PATIENCE
        ):
            lane.phase = TRYING
            aim(search)
            if not propose(search):
                self.try_afresh(lane)
            return False
        if constrained:
            return self.end_round(lane)
        lane.outcome = CONVERGED if search.residual <= self.tol else self.shortfall(lane)
        return True

    cdef void try_afresh(self, Lane* lane) noexcept nogil:
        """After a failed line search, drop the memory; if there was none, give up."""
        if lane.search.stored or lane.search.gain != 1.0:
            forget(&lane.search)
            aim(&lane.search)
            if propose(&lane.search):
                return
        stay(&lane.search)
        lane.phase = STUCK

    cdef Outcome shortfall(self, Lane* lane) noexcept nogil:
        if lane.iterations >= self.max_iter:
            return OUT_OF_ITERATIONS
        return BLOCKED if lane.blocked else STALLED

    cdef void first_round(self, Lane* lane) noexcept nogil:
        cdef Multipliers* state = &lane.multipliers
        state.firmness, state.idle_rounds = FIRST_FIRMNESS, 0
        state.worth = self.worth(lane)
        rescale(self.job, lane.number, state)
        state.gap = state.violation = INFINITY
        lane.target = max(self.tol, 1e-2)

    cdef double worth(self, Lane* lane) noexcept nogil:
        """The size of the cost; where that is 0, what using the controls would cost."""
        cdef Index i
        cdef double worth = self.job.magnitude[lane.number]
        if worth == 0.0:
            for i in range(self.size):
                worth += 0.5 * self.shared[2, i] * self.shared[3, i] * self.shared[3, i]
        return worth if worth > 0.0 else 1.0

    cdef void next_round(self, Lane* lane) noexcept nogil:
        update(self.job, lane.number, &lane.multipliers, self.constraint_tol)
        stay(&lane.search)
        lane.phase, lane.idle, lane.least_residual = RESUMING, 0, INFINITY

    cdef bint end_round(self, Lane* lane) noexcept nogil:
        cdef Multipliers* state = &lane.multipliers
        cdef double gap = state.gap, violation = state.violation
        cdef bint negative = turned_negative(self.job, lane.number, lane.floor, False)
        cdef bint stuck = lane.search.residual > lane.target, met
        assess(self.job, lane.number, state, max(lane.search.magnitude, 1e-300))
        lane.residual = max(lane.search.residual, state.gap)
        if lane.phase == LEAVING:
            return True
        met = state.violation <= self.constraint_tol and state.gap <= self.tol and not negative
        if met and lane.search.residual <= self.tol:
            lane.outcome = CONVERGED
            return True
        lane.outcome = UNDECIDED
        if lane.iterations >= self.max_iter or (stuck and met):
            lane.outcome = self.shortfall(lane)
        elif not met and state.gap > 0.25 * gap:
            state.idle_rounds = state.idle_rounds + 1 if state.violation > 0.95 * violation else 0
            if state.firmness >= LAST_FIRMNESS or (state.idle_rounds >= 3 and state.firmness > 1e7):
                lane.outcome = (
                    INFEASIBLE if state.violation > self.constraint_tol and not lane.blocked
                    else self.shortfall(lane)
                )
            state.firmness *= 10.0
            lane.search.stored = 0
        if lane.outcome == UNDECIDED:
            lane.target = self.tol if met else max(self.tol, min(lane.target, state.gap))
            self.next_round(lane)
            return False
        if not (negative and lane.has_refuge):
            return True
        memcpy(lane.search.trial, lane.refuge, self.box.packs * sizeof(Pack))
        lane.phase = LEAVING
        return False
