# The last step, which has no barrier: Newton's, on the bounds and constraints that seem active. It
# puts levels on their bounds exactly, and leaves slack constraints with no multiplier.

cdef double PINNED = 1e8  # the curvature that holds a level on its bound, over its own
cdef double RELEASED = 1e-3  # the share of a slack bound's curvature that stays, to steady the step
cdef double KEPT_SLACK = 0.1  # of an active constraint, so that it still holds after the step
# A level with no slope at its bound has a dual of its margin times its curvature, to rounding.
cdef double PRESSING = 0.98


cdef bint factor_active_set(Iterate state, bint floored) noexcept nogil:
    cdef Index i
    cdef Bound* b
    cdef Constraint* c
    cdef double curvature, per_step = state.test.magnitude / state.nlp.steps
    state.set_ranges(0.0)
    scalar.copy(state.damped, state.nlp.effort, state.nlp.levels)
    for i in range(state.nlp.levels if floored else 0):
        state.damped[i] = state.test.curvature_at(&state.point, i)
    scalar.copy(state.slope, state.gradient, state.nlp.unknowns)
    for i in range(state.barrier.bound_count):
        b = state.barrier.bounds + i
        curvature = state.test.curvature_at(&state.point, b.level)
        if b.dual * b.per_margin > PRESSING * curvature:
            curvature = max(PINNED * curvature, b.dual * b.per_margin)
            state.least[b.level] = state.most[b.level] = b.bound
            state.damped[b.level] += curvature
            state.slope[b.level] += b.sign * (b.dual - curvature / b.per_margin)
        else:
            state.damped[b.level] += RELEASED * b.dual * b.per_margin
    state.barrier.clear_values(state.sigma)
    state.barrier.clear_values(state.pull)
    for i in range(state.barrier.constraint_count):
        c = state.barrier.constraints + i
        c.sigma, c.pull = 0.0, -c.multiplier
        if c.kind == EQUALITY or c.dual > per_step * c.weight * c.slack:
            c.sigma = 1.0 / (c.slack / c.dual + c.excess / c.headroom + state.barrier.compliance)
            c.pull = c.sigma * (c.violation + KEPT_SLACK * c.slack * (c.kind != EQUALITY))
        state.sigma[c.value] += c.slope * c.slope * c.sigma
        state.pull[c.value] += c.slope * c.pull
    state.system.weigh(state.sigma)
    return state.system.factor(state.damped)


cdef bint predict_multipliers(Iterate state) noexcept nogil:
    """Says whether all that seemed active still press."""
    cdef Index i
    cdef Constraint* c
    cdef double multiplier
    cdef bint pressing = True
    state.barrier.clear_values(state.trial_multipliers)
    for i in range(state.barrier.constraint_count):
        c = state.barrier.constraints + i
        multiplier = c.multiplier + c.pull + c.sigma * c.slope * state.value_moves[c.value]
        if c.sigma and (multiplier > 0.0 or c.kind == EQUALITY):
            state.trial_multipliers[c.value] += c.factor * multiplier
        elif c.sigma:
            pressing = False
    return pressing


cdef double newton_residual(Iterate state) noexcept nogil:
    """The residual with the true curvature: how far the step moved a level, or would have moved one
    that it pinned. Where a run is unstable, rounding swamps the gradient but not this."""
    cdef Index i
    cdef double move, worst = 0.0, gain = 0.0
    for i in range(state.nlp.levels):
        move = state.move[i]
        if state.system.free[i] and state.least[i] == state.most[i]:
            move = PINNED * (move - (state.least[i] - state.point.unknowns[i]))
            move = max(move, 0.0) if state.least[i] == state.test.low[i] else min(move, 0.0)
        elif state.system.free[i]:
            gain += state.slope[i] * move
        worst = max(worst, fabs(move) / state.test.unit_at(&state.point, i))
    return max(worst, fabs(gain) / state.test.magnitude) if isfinite(gain) else INFINITY


cdef bint polish(Iterate state, bint floored) noexcept nogil:
    """If that step ends at an optimum, go there. If `floored`, each level has the least curvature
    that the residual gives it, so that one which hardly matters hardly moves."""
    if not factor_active_set(state, floored):
        return False
    state.system.solve(state.slope, state.pull, state.move, state.value_moves)
    if not state.try_step(1.0) or state.test.violation(&state.trial) > state.allowance:
        return False
    cdef bint pressing = predict_multipliers(state)
    state.nlp.differentiate(&state.trial, state.trial_multipliers, state.trial_gradient)
    if not state.passes(&state.trial, state.trial_multipliers, state.trial_gradient):
        state.residual = max(newton_residual(state), state.test.gap)
        if not (pressing and state.residual <= state.tol):
            return False
    state.multipliers, state.trial_multipliers = state.trial_multipliers, state.multipliers
    state.accept_trial()
    return True
