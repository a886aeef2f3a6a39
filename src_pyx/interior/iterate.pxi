# The state of one solve: the point, a trial, the best feasible point so far, and Newton's step.

cdef enum:
    FILTER_SIZE = 64

# Curvature is added where the problem is not convex.
cdef double DAMPING_UP = 8.0
cdef double DAMPING_DOWN = 3.0
cdef double LEAST_DAMPING = 1e-14  # in steps' costs, for a move of one unit
cdef double MOST_DAMPING = 1e25
cdef double LASTING_DAMPING = 100.0  # times mu: more than this is not dropped at once


cdef enum Start:
    # How far a guess that breaks a constraint may move towards a steady policy that meets all.
    AT_GUESS, SHORT_OF_RIDGE, BEYOND_RIDGE


cdef struct Entry:
    double residual, merit


@cython.final
cdef class Iterate:
    cdef Shooting nlp
    cdef NewtonSystem system
    cdef Barrier barrier
    cdef Optimality test
    cdef Point point, trial
    cdef Measure measure  # of the point
    # By unknown.
    cdef double* gradient
    cdef double* trial_gradient
    cdef double* slope
    cdef double* move
    cdef double* diagonal
    cdef double* damped
    cdef double* least
    cdef double* most
    cdef double* incumbent
    # By value.
    cdef double* multipliers
    cdef double* trial_multipliers
    cdef double* sigma
    cdef double* pull
    cdef double* value_moves
    cdef double[::1] history
    cdef Entry[FILTER_SIZE] filter
    cdef Index entries, iterations, evaluations, max_iter
    cdef double tol, allowance, residual, incumbent_cost
    cdef double step_cost, most_residual, damping, last_damping, decrement
    cdef bint blocked
    cdef Start start
    cdef bint ridge  # on the way from the guess to where the constraints hold, they get worse
    cdef double to_beat  # a cost that is known from elsewhere

    def __cinit__(self, NewtonSystem system not None, Optimality test not None):
        cdef Shooting nlp = system.nlp
        require(test.nlp is nlp, "problem")
        cdef Arena arena = nlp.arena
        cdef Index size = nlp.unknowns, count = nlp.value_count
        self.nlp, self.system, self.test, self.barrier = nlp, system, test, test.barrier
        self.point, self.trial = nlp.new_point(), nlp.new_point()
        self.gradient, self.slope = arena.numbers(size), arena.numbers(size)
        self.move, self.incumbent = arena.numbers(size), arena.numbers(size)
        self.diagonal, self.damped = arena.numbers(size), arena.numbers(size)
        self.least, self.most = arena.numbers(size), arena.numbers(size)
        self.multipliers, self.trial_multipliers = arena.numbers(count), arena.numbers(count)
        self.sigma, self.pull = arena.numbers(count), arena.numbers(count)
        self.value_moves, self.trial_gradient = arena.numbers(count), arena.numbers(size)
        system.least, system.most = self.least, self.most
        self.incumbent_cost = INFINITY

    cdef bint evaluate(self, Point* point, NewtonSystem feedback) noexcept nogil:
        self.evaluations += 1
        return self.nlp.evaluate(point, feedback)

    cdef void record(self) noexcept nogil:
        self.history[self.iterations] = self.keep_if_best(&self.point)

    cdef double keep_if_best(self, const Point* point) noexcept nogil:
        """Returns its cost."""
        cdef double cost = self.nlp.cost_of(point, False)
        if cost < self.incumbent_cost and self.test.violation(point) <= 1.0:
            self.incumbent_cost = cost
            scalar.copy(self.incumbent, point.unknowns, self.nlp.levels)
        return cost

    cdef void accept_trial(self) noexcept nogil:
        self.point, self.trial = self.trial, self.point
        self.iterations += 1
        self.record()

    cdef bint passes(
        self, const Point* point, const double* multipliers, const double* gradient
    ) noexcept nogil:
        self.residual = self.test.residual(point, multipliers, gradient)
        return self.residual <= self.tol and self.test.violation(point) <= self.allowance

    cdef void restart_filter(self) noexcept nogil:
        """After a change of the barrier function."""
        if self.barrier.restoring:
            self.barrier.refit(False)
        self.measure, self.entries = self.barrier.measure(&self.point, 0.0), 0

    cdef bint factor(self) noexcept nogil:
        """Newton's matrix, changed until it is positive definite."""
        cdef Index i
        cdef double unit
        scalar.copy(self.diagonal, self.nlp.effort, self.nlp.levels)
        self.barrier.add_curvature(self.sigma, self.diagonal)
        self.system.weigh(self.sigma)
        cdef bint lasting = self.damping * self.step_cost > LASTING_DAMPING * self.barrier.mu
        self.damping = self.last_damping / DAMPING_DOWN if lasting else 0.0
        while self.damping < MOST_DAMPING and not self.nlp.team.watch.stopped:
            for i in range(self.nlp.levels):
                unit = self.test.units[i]
                self.damped[i] = self.diagonal[i] + (
                    self.damping * self.step_cost * self.nlp.span[i] / (unit * unit)
                )
            if self.system.factor(self.damped):
                self.last_damping = self.damping or self.last_damping
                return True
            if self.damping:
                self.damping *= DAMPING_UP
            else:
                self.damping = max(
                    self.last_damping / DAMPING_DOWN or self.barrier.mu / self.step_cost,
                    LEAST_DAMPING,
                )
        return False

    cdef void find_direction(self, bint corrected) noexcept nogil:
        """Also the Newton decrement, squared: twice the merit's fall that the step predicts."""
        cdef Index i
        scalar.copy(self.slope, self.gradient, self.nlp.unknowns)
        self.barrier.add_slopes(self.slope, self.pull, self.move if corrected else NULL)
        self.system.solve(self.slope, self.pull, self.move, self.value_moves)
        self.decrement = -self.barrier.follow(self.move, self.value_moves) - self.along(self.slope)

    cdef double along(self, const double* gradient) noexcept nogil:
        """The slope along the move. That of a fixed level need not be finite."""
        cdef Index i
        cdef double slope = 0.0
        for i in range(self.nlp.unknowns):
            if self.move[i]:
                slope += gradient[i] * self.move[i]
        return slope

    cdef void set_ranges(self, double kept) noexcept nogil:
        """Feedback may take a level further than planned, but leaves this share of its margins."""
        cdef Index i
        cdef Bound* b
        cdef double nearest
        for i in range(self.nlp.unknowns):
            self.least[i] = self.test.low[i] if i < self.nlp.levels else -INFINITY
            self.most[i] = self.test.high[i] if i < self.nlp.levels else INFINITY
        for i in range(self.barrier.bound_count if kept else 0):
            b = self.barrier.bounds + i
            nearest = b.bound - b.sign * kept * margin_of(b, self.point.unknowns)
            (self.most if b.sign > 0.0 else self.least)[b.level] = (
                nearest if nearest != b.bound else self.point.unknowns[b.level]
            )

    cdef bint try_step(self, double length) noexcept nogil:
        cdef Index i
        for i in range(self.nlp.unknowns):
            self.trial.unknowns[i] = min(
                max(self.point.unknowns[i] + length * self.move[i], self.least[i]), self.most[i]
            )
        self.system.length = length
        if self.system.steers:
            return self.evaluate(&self.trial, self.system)
        return self.evaluate(&self.trial, None)
