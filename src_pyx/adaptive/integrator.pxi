# Runs under error control. Each lane chooses its own steps, so no member affects another.
#
# Control of each step's error does not bound that of a run, which an epidemic's growth amplifies.
# So a member is run at one tolerance and again at a tighter one, until two passes agree.
# The choice of steps follows Hairer, Norsett and Wanner, section II.4,
# doi 10.1007/978-3-540-78862-1.

cdef enum Ending:
    ACCURATE, INACCURATE, NEGATIVE, COLLAPSED, EXHAUSTED, STIFF, RUNNING

ENDINGS = ("accurate", "inaccurate", "negative", "collapsed", "exhausted")


cdef enum Care:
    # How troughs are followed. Passes that disagree start again with more care.
    LENIENT, STRICT, DEEP


cdef double DEEPEST_TROUGH = 1e-22  # as a share of the peak; with most care, down to underflow
cdef double UNDERFLOW = 1e-280
cdef double LOOSEST = 1e-4  # tolerance of a first pass
cdef double TIGHTEST = 1e-14
cdef double TIGHTENING = 32.0  # halves the steps
cdef double MOST_TIGHTENING = 1e4
cdef double MOST_LENIENCY = 1e4
cdef double LOOSEST_IN_TROUGHS = 1e-2
# The least size by which a state is judged, as a share of a peak that lies between checkpoints.
# Whoever saves many times reads the peak from those, and so gets the second.
cdef double UNSEEN_PEAK = 1e-2
cdef double UNSAVED_PEAK = 1e-5
# A pass's error is about TIGHTENING times less than its distance from the pass before. This much of
# that gain is trusted.
cdef double TRUSTED_GAIN = 4.0
# A disagreement below this that a tighter pass does not halve is the formulas' own rounding.
cdef double ROUNDING_NOISE = 1e-7

cdef double SAFETY = 0.85
cdef double MOST_GROWTH = 5.0
cdef double MOST_SHRINKAGE = 0.2
cdef double SHORTEST_STEP = 1e-15  # as a share of the time

# The floor of a state that starts at 0, as a share of the least of the others.
cdef double FIRST_FLOOR = 1e-7
# A state that a shorter step hardly helps is all rounding, or is just leaving 0. Its floor then
# rises, up to a share of its peak or to the rounding of the largest state.
cdef double FLOOR_GROWTH = 100.0
cdef double HIGHEST_FLOOR = 1e-3
cdef double STATE_ROUNDING = 1e-15

# A state that is about to turn negative first falls by this share a step, to that of its peak.
cdef double APPROACH = 0.9
cdef double NEAR_ZERO = 1e-14

# A member is stiff if its step times its fastest rate is over the first, and the explicit steps
# that are left would cost more than so many implicit ones.
cdef double STIFF_PRODUCT = 0.8
cdef double IMPLICIT_STEPS = 1000.0

cdef enum:
    REVIEW = 128  # attempts between tests for stiffness
    MANY_TIMES = 32
    MOST_STIFF_STATES = 2000
    SPARE_ATTEMPTS = 1000000  # of one pass, beside some for each interval and step of the grid
    ATTEMPTS_A_STEP = 50
    FUTILE_REJECTIONS = 32  # in one pass, before rounding is blamed; a stiff start has up to 15
    MOST_SLOWING = 40  # of a pass over the one before; more is the doing of rounding


cdef struct Progress:
    Index member, attempts, most_attempts, rejections, futile, passes, saved, checked
    Ending ending
    Care care
    double step, least  # the next step's length, and the least state that is sound
    double earlier_tol  # of the pass before, if that ran to the end, or else 0
    double excess  # of the last disagreement over what is allowed
    double rejected_step, rejected_ratio
    bint underflowed  # so that no tolerance can tell when an infection returns
    bint saving  # in this pass
    bint settling  # for a pass that is known to finish, as tighter ones do not


@cython.final
cdef class Integrator:
    cdef InitialValueProblem ivp
    cdef Intervals intervals
    cdef Members members
    cdef Watch watch
    cdef const double[:, :, ::1] controls
    cdef const double[::1] times  # at which to save
    cdef double[:, :, ::1] states, counts
    cdef double[:, ::1] report  # by member: its ending, and the time that it reached
    cdef double rtol
    cdef Index checkpoints
    cdef bint counting

    cdef Simulator model
    cdef Rosenbrock implicit  # or None
    cdef Attempt attempt
    cdef Progress[WIDE_WIDTH] lanes
    cdef double[::1] scratch
    cdef double* earlier  # by checkpoint, lane and state: the last pass's values
    cdef double* distance  # by lane and state: the largest from those
    cdef double* seen  # by lane and state: its largest size at them
    cdef double* row  # of one lane's states
    cdef double* crossed  # by state: 1 once it has been seen to pass through 0

    cdef int use(self, Simulator model, Rosenbrock implicit) except -1:
        cdef Shape shape = model.shape
        cdef Attempt* a = &self.attempt
        cdef Index stage, w = model.width, n = shape.states, rows = n + shape.flows
        self.model, self.implicit = model, implicit
        self.scratch = zeros(8 + w * (
            8 + (3 + PAIR_STAGES) * rows + (6 + self.checkpoints) * n + shape.params
            + shape.controls + shape.rates
        ))
        a.pair = &DORMAND_PRINCE if implicit is None else &RODAS
        a.width, a.states, a.size = w, n, rows if self.counting else n
        a.scheduled_count = self.ivp.scheduled_count
        a.scheduled = &self.ivp.scheduled[0] if a.scheduled_count else NULL
        a.t = aligned(&self.scratch[0])
        a.h, a.stage_t, a.tol = a.t + w, a.t + 2 * w, a.t + 3 * w
        a.ratio, a.margin, a.leniency = a.t + 4 * w, a.t + 5 * w, a.t + 6 * w
        a.depth, a.x = a.t + 7 * w, a.t + 8 * w
        a.x_next, a.stage_x = a.x + rows * w, a.x + 2 * rows * w
        for stage in range(PAIR_STAGES):
            a.stages[stage] = a.x + (3 + stage) * rows * w
        a.peak = a.x + (3 + PAIR_STAGES) * rows * w
        a.floor, self.distance = a.peak + n * w, a.peak + 2 * n * w
        self.seen, self.earlier = a.peak + 3 * n * w, a.peak + 4 * n * w
        self.crossed = self.earlier + self.checkpoints * n * w
        self.row, a.params = self.crossed + n * w, self.crossed + 2 * n * w
        a.controls = a.params + shape.params * w
        a.rates = a.controls + shape.controls * w
        return 0

    cdef Index run(self) noexcept nogil:
        """Run every member, or with an implicit method the stiff ones. Count those left stiff."""
        cdef Index first = 0, lane, stiff = 0, count = self.members.count
        while first < count and not self.watch.stopped:
            if self.implicit is None or self.report[first, 0] == <int> STIFF:
                self.run_batch(first)
            for lane in range(min(self.attempt.width, count - first)):
                stiff += self.report[first + lane, 0] == <int> STIFF
            first += self.attempt.width
            if count > 1:
                self.watch.done = max(self.watch.done, min(first, count) - stiff - 1)
        return stiff

    cdef void run_batch(self, Index first) noexcept nogil:
        cdef Index lane, width = self.attempt.width
        cdef bint again = True
        for lane in range(width):
            self.lanes[lane].member = min(first + lane, self.members.count - 1)
            self.lanes[lane].ending = RUNNING if first + lane < self.members.count else ACCURATE
            self.begin_passes(lane, LENIENT)
        while again and not self.watch.stopped:
            self.run_pass()
            again = False
            for lane in range(width):
                if self.lanes[lane].attempts >= 0:
                    again |= self.judge(lane)

    cdef void begin_passes(self, Index lane, Care care) noexcept nogil:
        cdef Progress* own = &self.lanes[lane]
        own.saving, own.settling, own.earlier_tol = False, False, 0.0
        own.care, own.passes, own.underflowed = care, 0, False
        own.most_attempts, own.excess = self.most_attempts(), INFINITY
        self.attempt.tol[lane] = min(self.rtol, LOOSEST)
        self.attempt.leniency[lane] = min(
            MOST_LENIENCY if care == LENIENT else 1.0, LOOSEST_IN_TROUGHS / self.attempt.tol[lane]
        )
        self.attempt.depth[lane] = 0.0 if care == DEEP else DEEPEST_TROUGH

    cdef Index most_attempts(self) noexcept nogil:
        return SPARE_ATTEMPTS + ATTEMPTS_A_STEP * (self.intervals.count + self.ivp.steps)

    cdef double disagreement(self, Index lane) noexcept nogil:
        """Between the last two passes, as a share of each state's peak."""
        cdef Attempt* a = &self.attempt
        cdef Index i, at
        cdef double worst = 0.0, largest = 0.0, least
        cdef double unseen = UNSAVED_PEAK if self.times.shape[0] > MANY_TIMES else UNSEEN_PEAK
        for i in range(a.states):
            largest = max(largest, a.peak[i * a.width + lane])
        # A state that is 0 but for rounding has no relative error to speak of.
        for i in range(a.states):
            at = i * a.width + lane
            least = min(a.floor[at], max(STATE_ROUNDING * largest / self.rtol, 1e-300))
            least = max(self.seen[lane * a.states + i], unseen * a.peak[at], least)
            worst = max(worst, self.distance[lane * a.states + i] / least)
        return worst

    cdef bint judge(self, Index lane) noexcept nogil:
        """Report on a lane's pass, or set up its next one and say so."""
        cdef Progress* own = &self.lanes[lane]
        cdef double* tol = &self.attempt.tol[lane]
        cdef bint finished = own.ending == RUNNING, compared = finished and own.earlier_tol > 0.0
        cdef double excess = self.disagreement(lane) / (TRUSTED_GAIN * self.rtol)
        cdef bint failed = own.ending == NEGATIVE or own.ending == COLLAPSED
        own.passes += 1
        if own.settling and finished:
            own.ending = INACCURATE
        elif compared and excess <= 1.0:
            own.ending = ACCURATE
        elif compared and 0.5 * own.excess < excess < ROUNDING_NOISE / self.rtol:
            own.ending = INACCURATE
        elif compared and own.underflowed and own.passes > 2:
            own.ending = INACCURATE
        elif compared and own.care == LENIENT:
            self.begin_passes(lane, STRICT)
            return True
        elif own.care != DEEP and (
            failed or (compared and own.passes > 2 and excess > ROUNDING_NOISE / self.rtol)
        ):
            own.ending = RUNNING
            self.begin_passes(lane, DEEP)
            return True
        elif finished and own.saving and tol[0] <= TIGHTEST:
            own.ending = INACCURATE
        elif own.ending == EXHAUSTED and own.earlier_tol > 0.0 and not own.settling:
            own.ending, own.settling, tol[0] = RUNNING, True, own.earlier_tol
            return True
        elif own.ending == EXHAUSTED and self.implicit is None and self.may_be_stiff():
            own.ending = STIFF
        elif failed and not own.saving:
            own.ending = RUNNING  # the tolerance may be to blame
        if own.ending != RUNNING:
            self.report[own.member, 0] = <int> own.ending
            self.report[own.member, 1] = self.attempt.t[lane]
            self.save_failure(lane)
            return False
        if finished:
            own.most_attempts = min(MOST_SLOWING * (own.attempts + REVIEW), self.most_attempts())
        own.excess = excess if compared else INFINITY
        own.saving, own.earlier_tol = True, tol[0] if finished else 0.0
        excess = min(max(excess, TIGHTENING), MOST_TIGHTENING) if compared else TIGHTENING
        tol[0] = max(tol[0] / excess, TIGHTEST)
        return True

    cdef void start(self, Index lane) noexcept nogil:
        cdef Progress* own = &self.lanes[lane]
        cdef Attempt* a = &self.attempt
        cdef Index i, w = a.width
        cdef double least = INFINITY
        for i in range(self.ivp.params.shape[0]):
            a.params[i * w + lane] = self.ivp.params[i]
        for i in range(a.size):
            a.x[i * w + lane] = self.ivp.x0[i] if i < a.states else self.ivp.counts0[i - a.states]
        own.least = self.members.place(own.member, self.ivp, a.params + lane, a.x + lane, w)
        for i in range(a.states):
            a.peak[i * w + lane], self.distance[lane * a.states + i] = fabs(a.x[i * w + lane]), 0.0
            self.seen[lane * a.states + i], self.crossed[i * w + lane] = a.peak[i * w + lane], 0.0
            if a.x[i * w + lane] != 0.0:
                least = min(least, fabs(a.x[i * w + lane]))
        least = max(FIRST_FLOOR * (least if least < INFINITY else FIRST_FLOOR), 1e-300)
        for i in range(a.states):
            a.floor[i * w + lane] = least if a.x[i * w + lane] == 0.0 else 1e-300
        # Passes that began with the same steps would share their error there, and agree on it.
        a.t[lane], own.step = self.intervals.edges[0], self.ivp.h / (1 + own.passes)
        own.attempts = 0 if own.ending == RUNNING else -1
        own.rejections = own.futile = own.saved = own.checked = 0
        own.rejected_step = own.step
        if own.ending == RUNNING and self.times[0] <= a.t[lane]:
            self.save(lane, a.x, 0.0)

    cdef void run_pass(self) noexcept nogil:
        cdef Attempt* a = &self.attempt
        cdef Index interval, lane, j, row
        for lane in range(a.width):
            self.start(lane)
        for interval in range(self.intervals.count):
            self.intervals.enter(interval, a)
            row = row_at(self.controls.shape[1], self.intervals.rows[interval])
            for lane in range(a.width):
                a.stage_t[lane] = self.intervals.edges[interval]
                for j in range(self.controls.shape[2]):
                    a.controls[j * a.width + lane] = self.controls[
                        row_at(self.controls.shape[0], self.lanes[lane].member), row, j
                    ]
            self.members.switch(
                self.lanes[0].member, a.width, self.intervals.edges[interval], self.model.shape,
                a.params, a.controls,
            )
            if a.width == 1:
                scalar.set_scheduled(a)
            else:
                lanes.set_scheduled(a)
            self.model.precompute(a.params, a.controls, a.rates)
            self.model.slopes(a.stage_t, a.x, a.params, a.rates, a.stages[0])
            while self.take_step(self.intervals.edges[interval + 1]):
                if must_stop(self.watch, self.step_cost()):
                    return

    cdef bint take_step(self, double end) noexcept nogil:
        """Make one attempt in each lane that is short of `end`, and say whether any was."""
        cdef Attempt* a = &self.attempt
        cdef Index lane
        cdef double h, left
        cdef bint moving = False
        for lane in range(a.width):
            h, left = min(self.lanes[lane].step, self.intervals.longest_step), end - a.t[lane]
            # No sliver is left for a last step.
            h = left if 1.01 * h >= left else h
            a.h[lane] = h if self.lanes[lane].ending == RUNNING else 0.0
            moving |= a.h[lane] > 0.0
        if not moving:
            return False
        if self.implicit is not None:
            self.implicit.step(self.model, a, self.intervals.longest_step < INFINITY)
        elif a.width == 1:
            scalar.explicit_step(self.model, a)
        else:
            lanes.explicit_step(self.model, a)
        for lane in range(a.width):
            if a.h[lane] > 0.0:
                self.respond(lane, end)
        a.x, a.x_next = a.x_next, a.x
        a.stages[0], a.stages[PAIR_STAGES - 1] = a.stages[PAIR_STAGES - 1], a.stages[0]
        if a.width == 1:
            scalar.note_extremes(a)
        else:
            lanes.note_extremes(a)
        for lane in range(a.width):
            if self.lanes[lane].ending == RUNNING and a.margin[lane] < self.lanes[lane].least:
                self.lanes[lane].ending = NEGATIVE
        return True

    cdef void respond(self, Index lane, double end) noexcept nogil:
        """Accept or reject a lane's attempt, and choose its next step."""
        cdef Progress* own = &self.lanes[lane]
        cdef Attempt* a = &self.attempt
        cdef double h = a.h[lane], ratio = a.ratio[lane], t = a.t[lane]
        # The power -3/16 stands for -1/5, since roots are much quicker.
        cdef double root = sqrt(sqrt(sqrt(ratio))), factor = SAFETY / (root * sqrt(root))
        cdef double share = self.share_above_zero(lane) if a.margin[lane] < 0.0 else 1.0
        own.attempts += 1
        if own.attempts % REVIEW == 0:
            self.review(lane)
        if not ratio <= 1.0:
            self.reject(lane)
            own.step = h * (factor if factor > MOST_SHRINKAGE else MOST_SHRINKAGE)
            if ratio != ratio:
                self.flush(lane)
        elif share < 1.0:
            self.undo(lane)
            own.step = h * share
        else:
            a.t[lane] = end if h >= end - t else min(t + h, end)
            self.record(lane, t)
            if own.care == DEEP and own.least > -INFINITY:
                self.keep_sign(lane)
            factor = min(factor, 1.0 if own.rejections else MOST_GROWTH)
            # A step that was cut short at an edge says little of the next.
            own.step = max(h * factor, own.step if a.t[lane] == end and factor >= 1.0 else 0.0)
            own.rejections = 0
        if own.step <= max(SHORTEST_STEP * fabs(t), 1e-200) and own.ending == RUNNING:
            if own.rejections or a.t[lane] < end:
                own.ending = COLLAPSED
            own.step = 2.0 * SHORTEST_STEP * fabs(t)

    cdef double share_above_zero(self, Index lane) noexcept nogil:
        """Of a good step, if it is the first to take some state below 0.

        A rate such as x / (K + x) with a tiny K looks the same on both sides of 0, so no error
        estimate sees that the step should have stopped there.
        """
        cdef Attempt* a = &self.attempt
        cdef Index i, at
        cdef double part, share = 1.0, shortest = 1e2 * SHORTEST_STEP * fabs(a.t[lane])
        for i in range(a.states if a.ratio[lane] <= 1.0 else 0):
            at = i * a.width + lane
            if a.x_next[at] < 0.0 and a.x[at] > NEAR_ZERO * a.peak[at] and not self.crossed[at]:
                part = APPROACH * a.x[at] / (a.x[at] - a.x_next[at])
                if part * a.h[lane] > shortest:
                    share = min(share, part)
        for i in range(a.states if a.ratio[lane] <= 1.0 and share == 1.0 else 0):
            at = i * a.width + lane
            if a.x_next[at] < -NEAR_ZERO * a.peak[at]:
                self.crossed[at] = 1.0
        return share

    cdef void flush(self, Index lane) noexcept nogil:
        """After a NaN, end a decay that has underflowed: its root would keep every step short."""
        cdef Attempt* a = &self.attempt
        cdef Index i, at
        for i in range(a.states):
            at = i * a.width + lane
            if fabs(a.x_next[at]) < UNDERFLOW and fabs(a.stages[PAIR_STAGES - 1][at]) < 1e-250:
                a.x_next[at] = a.stages[PAIR_STAGES - 1][at] = 0.0

    cdef void keep_sign(self, Index lane) noexcept nogil:
        """A population that has underflowed may grow again, and must not do so below 0."""
        cdef Index i
        cdef double* x
        for i in range(self.attempt.states):
            x = &self.attempt.x_next[i * self.attempt.width + lane]
            if 0.0 < fabs(x[0]) < UNDERFLOW:
                x[0], self.lanes[lane].underflowed = fabs(x[0]), True

    cdef void reject(self, Index lane) noexcept nogil:
        cdef Attempt* a = &self.attempt
        cdef Index i, at, stage
        cdef Progress* own = &self.lanes[lane]
        cdef double error, scale, highest, largest = 0.0, shrinkage = a.h[lane] / own.rejected_step
        # A smooth error falls with the fourth power of the step or faster.
        cdef bint futile = own.rejections and a.ratio[lane] > own.rejected_ratio * shrinkage ** 2
        own.rejections += 1
        own.rejected_step, own.rejected_ratio = a.h[lane], a.ratio[lane]
        for i in range(a.states):
            at = i * a.width + lane
            largest = max(largest, a.peak[at])
            # Nor does the error of an unstable step fall, as a share of what it has blown up.
            futile &= fabs(a.x[at]) <= a.floor[at] or fabs(a.x_next[at]) <= 2.0 * fabs(a.x[at])
        own.futile += futile
        if own.futile < FUTILE_REJECTIONS and a.h[lane] > 1e3 * SHORTEST_STEP * fabs(a.t[lane]):
            largest = 0.0
        for i in range(a.states if futile else 0):
            at, error = i * a.width + lane, 0.0
            for stage in range(PAIR_STAGES):
                error += a.pair.error[stage] * a.stages[stage][at]
            scale = scalar.error_scale(a, at, lane)
            if fabs(error) * (a.h[lane] if self.implicit is None else 1.0) > a.tol[lane] * scale:
                highest = HIGHEST_FLOOR * a.peak[at] + STATE_ROUNDING * largest / a.tol[lane]
                if scale < highest:
                    a.floor[at] = min(FLOOR_GROWTH * scale, highest)
        self.undo(lane)

    cdef void undo(self, Index lane) noexcept nogil:
        cdef Attempt* a = &self.attempt
        cdef Index i, at
        # The arrays are about to change places.
        for i in range(a.size):
            at = i * a.width + lane
            a.x_next[at], a.stages[PAIR_STAGES - 1][at] = a.x[at], a.stages[0][at]

    cdef bint may_be_stiff(self) noexcept nogil:
        return self.attempt.states <= MOST_STIFF_STATES

    cdef Index implicit_cost(self) noexcept nogil:
        cdef Index n = self.attempt.states
        return step_work(self.model.shape) * (2 + n // 2) + n * n * (6 + n // 8)

    cdef Index step_cost(self) noexcept nogil:
        if self.implicit is not None:
            return self.implicit_cost()
        return step_work(self.model.shape) * (2 + self.attempt.width // 2)

    cdef void review(self, Index lane) noexcept nogil:
        """End a pass that has taken too long, or that an implicit method would finish sooner.

        The last two stages are at one time, so their difference tells the fastest rate.
        """
        cdef Progress* own = &self.lanes[lane]
        cdef Attempt* a = &self.attempt
        cdef Index i, at, intervals = self.intervals.count
        cdef double scale, slopes = 0.0, states = 0.0
        cdef double left = (self.intervals.edges[intervals] - a.t[lane]) / a.h[lane]
        cdef double needed = max(
            IMPLICIT_STEPS, <double> intervals, left * a.h[lane] / self.intervals.longest_step
        )
        if own.attempts > own.most_attempts:
            own.ending = EXHAUSTED
        if self.implicit is not None:
            return
        for i in range(a.states):
            at = i * a.width + lane
            scale = scalar.error_scale(a, at, lane)
            slopes = max(slopes, fabs(a.stages[6][at] - a.stages[5][at]) / scale)
            states = max(states, fabs(a.x_next[at] - a.stage_x[at]) / scale)
        if not a.h[lane] * slopes > STIFF_PRODUCT * states:
            return
        if not self.may_be_stiff():
            if left > own.most_attempts:
                own.ending = EXHAUSTED
        elif 2.0 * left * step_work(self.model.shape) > needed * self.implicit_cost():
            own.ending = STIFF

    cdef void record(self, Index lane, double start) noexcept nogil:
        """The checkpoints and the saved times that lie in the step just taken."""
        cdef Progress* own = &self.lanes[lane]
        cdef Attempt* a = &self.attempt
        cdef double[PAIR_STAGES] weights
        cdef double t, reached = a.t[lane], first = self.intervals.edges[0]
        cdef double last = self.intervals.edges[self.intervals.count]
        cdef double spacing = (last - first) / self.checkpoints
        cdef double* earlier
        cdef Index first_state = lane * a.states
        while own.checked < self.checkpoints:
            t = last - (self.checkpoints - 1 - own.checked) * spacing
            if t > reached:
                break
            self.weigh(lane, (t - start) / a.h[lane], weights)
            earlier = self.earlier + (own.checked * a.width + lane) * a.states
            interpolate(a, lane, weights, 0, a.states, self.row)
            compare(
                self.row, a.states, earlier, self.distance + first_state, self.seen + first_state
            )
            own.checked += 1
        while own.saving and own.saved < self.times.shape[0] and self.times[own.saved] <= reached:
            t = self.times[own.saved]
            if t == reached:
                self.save(lane, a.x_next, 0.0)
            else:
                self.save(lane, a.x, (t - start) / a.h[lane])
        if self.members.count == 1:
            self.watch.done = max(self.watch.done, own.saved - 2)

    cdef void weigh(self, Index lane, double share, double* weights) noexcept nogil:
        cdef Index stage
        cdef const double* c
        cdef double factor = share * (self.attempt.h[lane] if self.implicit is None else 1.0)
        for stage in range(PAIR_STAGES):
            c = self.attempt.pair.dense[stage]
            weights[stage] = factor * (c[0] + share * (c[1] + share * (c[2] + share * c[3])))

    cdef void save(self, Index lane, const double* x, double share) noexcept nogil:
        """The next row: `x`, moved on by a share of the step just taken."""
        cdef Progress* own = &self.lanes[lane]
        cdef Attempt* a = &self.attempt
        cdef double[PAIR_STAGES] weights
        cdef Index i, flows = a.size - a.states
        cdef double* states = &self.states[own.member, own.saved, 0]
        cdef double* counts = &self.counts[own.member, own.saved, 0] if flows else NULL
        if share > 0.0:
            self.weigh(lane, share, weights)
            interpolate(a, lane, weights, 0, a.states, states)
            interpolate(a, lane, weights, a.states, flows, counts)
        else:
            for i in range(a.states):
                states[i] = x[i * a.width + lane]
            for i in range(flows):
                counts[i] = x[(a.states + i) * a.width + lane]
        own.saved += 1

    cdef void save_failure(self, Index lane) noexcept nogil:
        """The rows that a run did not reach hold its last state."""
        while self.lanes[lane].saved < self.times.shape[0]:
            self.save(lane, self.attempt.x, 0.0)
