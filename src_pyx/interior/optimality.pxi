# The test of a point: whether it meets the constraints, and its residual. docs/method.md defines
# that, and `optimise/search.pxi` measures the same where every step has a level of its own.

# Times the cost's, lest large multipliers loosen the test.
cdef double MOST_CONSTRAINT_MAGNITUDE = 1e3


@cython.final
cdef class Optimality:
    cdef Shooting nlp
    cdef Barrier barrier
    cdef double* low
    cdef double* high
    cdef double* units
    cdef double cost_scale  # how much the controls can change the cost
    cdef double magnitude  # of the Lagrangian, when it was last measured
    cdef double gap  # the constraints' part of the last residual

    def __cinit__(
        self, Shooting nlp not None, Barrier barrier not None, const double[::1] low,
        const double[::1] high, const double[::1] units,
    ):
        self.nlp, self.barrier = nlp, barrier
        self.low = nlp.arena.copy(low, nlp.levels, "bounds")
        self.high = nlp.arena.copy(high, nlp.levels, "bounds")
        self.units = nlp.arena.copy(units, nlp.levels, "units")

    cdef double violation(self, const Point* point) noexcept nogil:
        """The largest, as a multiple of what is allowed."""
        cdef const Constraint* c
        cdef Index i
        cdef double excess, worst = 0.0
        for i in range(self.barrier.constraint_count):
            c = self.barrier.constraints + i
            excess = beyond_bound(c, point.values)
            excess = fabs(excess) if c.kind == EQUALITY else excess
            if c.kind != PEAK and excess > worst * c.allowed:
                worst = excess / c.allowed
        return worst

    cdef void measure_magnitude(self, const Point* point, const double* multipliers) noexcept nogil:
        cdef const Constraint* c
        cdef Index i
        cdef double cost = self.nlp.cost_of(point, True), constraints = 0.0
        for i in range(self.barrier.constraint_count):
            c = self.barrier.constraints + i
            if c.kind == EQUALITY or (
                c.kind == INEQUALITY and multipliers[c.value] * c.factor > 0.0
            ):
                constraints += fabs(multipliers[c.value] / c.factor)
        self.magnitude = cost + min(
            constraints, MOST_CONSTRAINT_MAGNITUDE * (cost or self.cost_scale)
        )
        if self.magnitude < VANISHED_COST * self.cost_scale:
            self.magnitude = VANISHED_COST_SCALE * self.cost_scale
        self.magnitude = max(self.magnitude, LEAST_STEP_COST * self.nlp.steps)

    cdef inline double unit_at(self, const Point* point, Index i) noexcept nogil:
        return max(self.units[i], min(self.high[i] - self.low[i], fabs(point.unknowns[i])))

    cdef inline double curvature_at(self, const Point* point, Index i) noexcept nogil:
        cdef double unit = self.unit_at(point, i)
        return max(
            self.nlp.effort[i],
            LEAST_EFFORT * self.magnitude * self.nlp.span[i] / (self.nlp.steps * unit * unit),
        )

    cdef double residual(
        self, const Point* point, const double* multipliers, const double* gradient
    ) noexcept nogil:
        cdef const Constraint* c
        cdef Index i, levels = self.nlp.levels
        cdef double level, move, excess, multiplier, of_levels, worst = 0.0, total = 0.0, gap = 0.0
        self.measure_magnitude(point, multipliers)
        cdef double per_step = self.magnitude / self.nlp.steps
        for i in range(levels):
            if self.low[i] == self.high[i]:
                continue
            level, total = point.unknowns[i], total + gradient[i]
            move = level - gradient[i] / self.curvature_at(point, i)
            move = min(max(move, self.low[i]), self.high[i]) - level
            worst = max(
                worst, (move / self.unit_at(point, i)) ** 2,
                COSTLY_UNIT_SQUARED * move * move * self.nlp.effort[i]
                / (per_step * self.nlp.span[i]),
            )
        of_levels, worst = sqrt(worst), 0.0
        for i in range(self.nlp.unknowns - levels):
            worst = max(worst, fabs(gradient[levels + i]) / self.nlp.ceiling_weight(i))
            gap += self.nlp.ceiling_weight(i) * fabs(self.nlp.above_ceiling(point, i))
        for i in range(self.barrier.constraint_count):
            c = self.barrier.constraints + i
            excess, multiplier = beyond_bound(c, point.values), multipliers[c.value] / c.factor
            if c.kind == EQUALITY:
                worst = max(worst, fabs(excess))
            elif c.kind == PEAK:
                gap += fabs(multiplier * excess)
            else:
                worst = max(worst, excess, min(-excess, multiplier / per_step))
        self.gap = max(worst, gap / self.magnitude)
        return max(of_levels, self.gap) if isfinite(total) else INFINITY
