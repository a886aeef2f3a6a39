# The inequalities, with their slacks and duals: Wächter and Biegler (2006),
# doi 10.1007/s10107-004-0559-y.
#
# A bound on a level is never crossed. A constraint is elastic: it may be violated by an excess that
# the cost pays for (Nocedal and Wright, 2006, section 17.2, doi 10.1007/978-0-387-40065-5). So
# every run is a feasible point of the barrier problem, and dependent constraints do no harm.
#
#     violation + slack - excess = 0        slack * dual = excess * headroom = mu * weight
#
# For an inequality the dual is the multiplier, and the headroom is the penalty less that. An
# equality pays for its slack too, so its dual is the penalty plus the multiplier.
#
# As a rule the slacks follow Newton's step, and the first equation holds only at the end. While
# `restoring`, they are fitted to each run, so that every step lowers one merit function.

from libc.math cimport asinh

cdef double FRACTION_TO_BOUNDARY = 0.995  # of its way to 0 that a slack or a dual goes in one step
cdef double DUAL_SPREAD = 1e8  # how far a bound's dual may stray from its central value


cdef enum Kind:
    INEQUALITY, EQUALITY, PEAK


cdef enum:
    # The rows of the table of constraints that Python passes.
    FACTOR_ROW, BOUND_ROW, WEIGHT_ROW, ALLOWED_ROW, CONSTRAINT_ROWS


cdef struct Constraint:
    Index value
    Kind kind
    bint fitted  # its slacks at the last trial
    double factor, bound  # the scaled difference from the bound is above 0 where it is broken
    double weight  # the steps that it stands for
    double allowed  # scaled
    double violation, slope, bend  # the last two are its derivatives by the value
    double slack, excess, multiplier, dual, headroom
    double per_dual, per_headroom, sigma, pull
    double slack_target, excess_target  # of the two products
    double slack_move, excess_move, dual_move
    double trial_slack, trial_excess, trial_violation


cdef struct Bound:
    Index level
    double sign, bound, weight, per_margin, dual, target, dual_move


cdef struct Measure:
    double residual  # of the constraints' equations, in the l1 norm
    double penalty_term
    double logs


cdef struct LogSum:
    # A weighted sum of logarithms, which takes one logarithm for many terms.
    double total, weight, product


cdef inline inlined add_log(LogSum* logs, double weight, double value) noexcept nogil:
    if weight != logs.weight or not 1e-150 < logs.product < 1e150:
        logs.total += logs.weight * log(logs.product)
        logs.weight, logs.product = weight, 1.0
    logs.product *= value


cdef inline double beyond_bound(const Constraint* c, const double* values) noexcept nogil:
    return c.factor * (values[c.value] - c.bound)


cdef inline double violation_of(const Constraint* c, const double* values) noexcept nogil:
    """A large violation counts by its logarithm, since an epidemic is exponential in a control."""
    cdef double beyond = beyond_bound(c, values)
    return asinh(beyond) if beyond > 1e-8 and c.kind == INEQUALITY else beyond


cdef inline double margin_of(const Bound* b, const double* unknowns) noexcept nogil:
    return b.sign * (b.bound - unknowns[b.level])


@cython.final
cdef class Barrier:
    cdef Arena arena
    cdef Constraint* constraints
    cdef Bound* bounds
    cdef Index constraint_count, bound_count
    cdef double mu, penalty, total_weight, most_weight
    cdef double compliance  # the reciprocal of the most curvature that a constraint gets
    cdef double primal_length, dual_length  # of the longest steps that keep everything positive
    cdef bint restoring

    def __cinit__(
        self, Shooting nlp not None, const double[::1] low not None,
        const double[::1] high not None, const Index[::1] values not None,
        const Index[::1] kinds not None, const double[:, ::1] table not None,
    ):
        cdef Index i, side
        cdef Constraint* c
        cdef double bound
        self.arena, self.constraint_count = Arena(), values.shape[0]
        require(low.shape[0] == high.shape[0] == nlp.levels, "bounds")
        require(table.shape[0] == CONSTRAINT_ROWS, "constraints")
        require(table.shape[1] == kinds.shape[0] == values.shape[0], "constraints")
        self.constraints = <Constraint*> self.arena.take(values.shape[0], sizeof(Constraint))
        self.bounds = <Bound*> self.arena.take(2 * nlp.levels, sizeof(Bound))
        for i in range(self.constraint_count):
            if not (0 <= values[i] < nlp.value_count and 0 <= kinds[i] <= <Index> PEAK) or (
                kinds[i] == PEAK and nlp.ceiling_of(values[i]) < 0
            ):
                require(False, "constraints")
            c = self.constraints + i
            c.value, c.kind = values[i], <Kind> kinds[i]
            c.factor, c.bound = table[FACTOR_ROW, i], table[BOUND_ROW, i]
            c.weight, c.allowed = table[WEIGHT_ROW, i], table[ALLOWED_ROW, i]
            self.total_weight += c.weight
            if c.kind == INEQUALITY and c.value < nlp.value_count - nlp.changes:
                self.most_weight = max(self.most_weight, c.weight)
        for i in range(nlp.levels):
            for side in range(2 if low[i] < high[i] else 0):
                bound = high[i] if side else low[i]
                if isfinite(bound):
                    self.bounds[self.bound_count] = Bound(
                        i, 2.0 * side - 1.0, bound, nlp.span[i], 0.0, 0.0, 0.0, 0.0
                    )
                    self.bound_count += 1
                    self.total_weight += nlp.span[i]
        self.total_weight = self.total_weight or nlp.steps

    cdef void read(self, const Point* point) noexcept nogil:
        cdef Constraint* c
        cdef Index i
        cdef double beyond, shrink
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.violation, c.slope, c.bend = c.trial_violation, c.factor, 0.0
            if c.violation > 0.0 and c.kind == INEQUALITY:
                beyond = min(beyond_bound(c, point.values), 1e150)
                shrink = 1.0 / sqrt(1.0 + beyond * beyond)
                c.slope = c.factor * shrink
                c.bend = -c.slope * c.slope * shrink * beyond
        for i in range(self.bound_count):
            self.bounds[i].per_margin = 1.0 / margin_of(self.bounds + i, point.unknowns)

    cdef void begin(
        self, const Point* point, double least_slack, const double* multipliers
    ) noexcept nogil:
        """On the central path but for the violations, and with the larger of any `multipliers`."""
        cdef Constraint* c
        cdef Index i
        cdef double mu, multiplier
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.trial_violation = violation_of(c, point.values)
            if multipliers != NULL:
                multiplier = fabs(multipliers[c.value] / c.factor)
                self.penalty = max(self.penalty, 10.0 * multiplier / c.weight)
        self.read(point)
        self.centre_bounds()
        for i in range(self.constraint_count):
            c = self.constraints + i
            mu = self.mu * c.weight
            multiplier = 0.0 if multipliers == NULL else multipliers[c.value] / c.factor
            if c.kind != EQUALITY:
                multiplier = max(
                    multiplier, mu / max(-c.violation, least_slack, 2.0 * self.mu / self.penalty)
                )
            c.multiplier, c.headroom = multiplier, self.penalty * c.weight - multiplier
            c.dual = multiplier + self.penalty * c.weight * (c.kind == EQUALITY)
            c.slack, c.excess = mu / c.dual, mu / c.headroom

    cdef void centre_bounds(self) noexcept nogil:
        cdef Index i
        for i in range(self.bound_count):
            self.bounds[i].dual = self.mu * self.bounds[i].weight * self.bounds[i].per_margin

    cdef void fit_slacks(self, Constraint* c) noexcept nogil:
        """To the trial's violation, so that the barrier is least."""
        cdef double width = self.mu / self.penalty * (0.5 if c.kind == EQUALITY else 1.0)
        cdef double half = 0.5 * fabs(c.trial_violation)
        cdef double lesser = width + width * width / (sqrt(width * width + half * half) + half)
        c.trial_slack = lesser + max(-c.trial_violation, 0.0)
        c.trial_excess = lesser + max(c.trial_violation, 0.0)

    cdef inline double central_multiplier(self, const Constraint* c) noexcept nogil:
        if c.kind == EQUALITY:
            return 0.5 * self.mu * c.weight * (1.0 / c.slack - 1.0 / c.excess)
        return self.mu * c.weight / c.slack

    cdef inline void centre_duals(self, Constraint* c) noexcept nogil:
        c.dual, c.headroom = self.mu * c.weight / c.slack, self.mu * c.weight / c.excess
        c.multiplier = self.central_multiplier(c)

    cdef void refit(self, bint duals_too) noexcept nogil:
        cdef Constraint* c
        cdef Index i
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.trial_violation = c.violation
            self.fit_slacks(c)
            c.slack, c.excess = c.trial_slack, c.trial_excess
            if duals_too:
                self.centre_duals(c)
        if duals_too:
            self.centre_bounds()

    cdef void raise_penalty(self, double factor) noexcept nogil:
        """With mu and the duals, which is the same as to make the cost count for less."""
        cdef Constraint* c
        cdef Index i
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.multiplier, c.dual = factor * c.multiplier, factor * c.dual
            c.headroom *= factor
        for i in range(self.bound_count):
            self.bounds[i].dual *= factor
        self.penalty, self.mu = factor * self.penalty, factor * self.mu

    cdef double violations(self, double* pressure) noexcept nogil:
        """Their weighted sum. The pressure is the largest multiplier, as a share of its penalty."""
        cdef Constraint* c
        cdef Index i
        cdef double total = 0.0, largest = 0.0
        for i in range(self.constraint_count):
            c = self.constraints + i
            total += c.weight * (fabs(c.violation) if c.kind == EQUALITY else max(c.violation, 0.0))
            if fabs(c.multiplier) > largest * c.weight:
                largest = fabs(c.multiplier) / c.weight
        pressure[0] = largest / self.penalty
        return total

    cdef double worst_inequality(self, const Point* point, bint heaviest) noexcept nogil:
        """The `heaviest` are those of the fewest steps, such as a limit at the end."""
        cdef Index i
        cdef const Constraint* c
        cdef double worst = -INFINITY
        for i in range(self.constraint_count):
            c = self.constraints + i
            if c.kind == INEQUALITY and c.weight >= heaviest * self.most_weight:
                worst = max(worst, beyond_bound(c, point.values))
        return worst

    cdef void clear_values(self, double* by_value) noexcept nogil:
        cdef Index i
        for i in range(self.constraint_count):
            by_value[self.constraints[i].value] = 0.0

    cdef void gather_multipliers(self, double* multipliers) noexcept nogil:
        cdef Constraint* c
        cdef Index i
        self.clear_values(multipliers)
        for i in range(self.constraint_count):
            c = self.constraints + i
            multipliers[c.value] += c.slope * c.multiplier

    cdef void add_curvature(self, double* sigma, double* diagonal) noexcept nogil:
        cdef Constraint* c
        cdef Index i
        self.clear_values(sigma)
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.per_dual, c.per_headroom = 1.0 / c.dual, 1.0 / c.headroom
            c.sigma = 1.0 / (c.slack * c.per_dual + c.excess * c.per_headroom + self.compliance)
            sigma[c.value] += c.slope * c.slope * c.sigma + c.multiplier * c.bend
        for i in range(self.bound_count):
            diagonal[self.bounds[i].level] += self.bounds[i].dual * self.bounds[i].per_margin

    cdef void add_slopes(self, double* slope, double* pull, const double* move) noexcept nogil:
        """Given the last `move`, with Mehrotra's (1992) correction, doi 10.1137/0802028."""
        cdef Constraint* c
        cdef Bound* b
        cdef Index i
        self.clear_values(pull)
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.slack_target = c.excess_target = self.mu * c.weight
            if move != NULL:
                c.slack_target -= c.slack_move * c.dual_move
                c.excess_target += c.excess_move * c.dual_move
            c.pull = self.central_multiplier(c) - c.multiplier if self.restoring else c.sigma * (
                c.violation + c.slack_target * c.per_dual - c.excess_target * c.per_headroom
            )
            pull[c.value] += c.slope * c.pull
        for i in range(self.bound_count):
            b = self.bounds + i
            b.target = self.mu * b.weight
            if move != NULL:
                b.target += b.sign * move[b.level] * b.dual_move
            slope[b.level] += b.sign * b.target * b.per_margin

    cdef double follow(self, const double* move, const double* value_moves) noexcept nogil:
        """Find the moves of slacks and duals, and the longest steps. Returns the pulls' work.

        An excess does not limit the step: one that would pass 0 is fitted to the run.
        """
        cdef Constraint* c
        cdef Bound* b
        cdef Index i
        cdef double primal = FRACTION_TO_BOUNDARY, dual = primal, closing, moved, work = 0.0
        for i in range(self.constraint_count):
            c = self.constraints + i
            moved = c.slope * value_moves[c.value]
            work += c.pull * moved
            c.dual_move = c.pull + c.sigma * moved
            c.slack_move = (c.slack_target - c.slack * c.dual_move) * c.per_dual - c.slack
            c.excess_move = (c.excess_target + c.excess * c.dual_move) * c.per_headroom - c.excess
            if -c.slack_move > primal * c.slack and c.kind != EQUALITY and not self.restoring:
                primal = -c.slack_move / c.slack
            dual = max(dual, -c.dual_move * c.per_dual, c.dual_move * c.per_headroom)
        for i in range(self.bound_count):
            b = self.bounds + i
            closing = b.sign * move[b.level] * b.per_margin
            b.dual_move = b.target * b.per_margin + b.dual * (closing - 1.0)
            primal = max(primal, closing)
            if -b.dual_move > dual * b.dual:
                dual = -b.dual_move / b.dual
        self.primal_length = FRACTION_TO_BOUNDARY / primal
        self.dual_length = FRACTION_TO_BOUNDARY / dual
        return work

    cdef double slope_along(self, const double* move, const double* value_moves) noexcept nogil:
        """That of the barrier function, less that of the Lagrangian."""
        cdef Constraint* c
        cdef Bound* b
        cdef Index i
        cdef double moved, slope = 0.0
        for i in range(self.constraint_count):
            c = self.constraints + i
            moved = c.slope * value_moves[c.value]
            slope += c.pull * moved if self.restoring else c.weight * (
                c.excess_move * (self.penalty - self.mu / c.excess)
                + c.slack_move * (self.penalty * (c.kind == EQUALITY) - self.mu / c.slack)
            ) - c.multiplier * moved
        for i in range(self.bound_count):
            b = self.bounds + i
            slope += self.mu * b.weight * b.sign * move[b.level] * b.per_margin
        return slope

    cdef Measure measure(self, const Point* trial, double length) noexcept nogil:
        """Of a run, with the slacks after a step of this length. A slack that is less than the room
        which the run leaves grows to that room."""
        cdef Constraint* c
        cdef Bound* b
        cdef Index i
        cdef double residual = 0.0, paid = 0.0, least = 0.2 * (1.0 - FRACTION_TO_BOUNDARY)
        cdef LogSum logs = LogSum(0.0, 0.0, 1.0)
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.trial_violation = violation_of(c, trial.values)
            c.trial_slack, c.trial_excess = c.slack, c.excess
            if length:
                c.trial_slack += length * c.slack_move
                c.trial_excess += length * c.excess_move
                c.fitted = self.restoring or (
                    c.trial_excess < least * c.excess or c.trial_slack < least * c.slack
                )
                if c.fitted:
                    self.fit_slacks(c)
                elif c.kind != EQUALITY:
                    c.trial_slack = max(c.trial_slack, c.trial_excess - c.trial_violation)
            residual += c.weight * fabs(c.trial_violation + c.trial_slack - c.trial_excess)
            paid += c.weight * (c.trial_excess + c.trial_slack * (c.kind == EQUALITY))
            add_log(&logs, c.weight, c.trial_slack * c.trial_excess)
        for i in range(self.bound_count):
            b = self.bounds + i
            add_log(&logs, b.weight, margin_of(b, trial.unknowns))
        add_log(&logs, 0.0, 1.0)
        return Measure(0.0 if self.restoring else residual, self.penalty * paid, logs.total)

    cdef void advance(self, const Point* trial, double length) noexcept nogil:
        """To the trial that was last measured. A few duals near 0 do not hold the others back."""
        cdef Constraint* c
        cdef Bound* b
        cdef Index i
        cdef double move, central, most = FRACTION_TO_BOUNDARY
        length = max(self.dual_length, sqrt(length))
        self.read(trial)
        for i in range(self.constraint_count):
            c = self.constraints + i
            c.slack, c.excess = c.trial_slack, c.trial_excess
            if c.fitted and not self.restoring:
                self.centre_duals(c)
                continue
            move = min(max(length * c.dual_move, -most * c.dual), most * c.headroom)
            c.multiplier, c.dual, c.headroom = c.multiplier + move, c.dual + move, c.headroom - move
        for i in range(self.bound_count):
            b = self.bounds + i
            b.dual += max(length * b.dual_move, -most * b.dual)
            central = self.mu * b.weight * b.per_margin
            b.dual = min(max(b.dual, central * (1.0 / DUAL_SPREAD)), central * DUAL_SPREAD)
