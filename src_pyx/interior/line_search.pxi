# The filter line search of Wächter and Biegler (2006), doi 10.1007/s10107-004-0559-y. A trial must
# lower the merit or the constraints' residual. Feedback does the work of a second-order correction.

cdef double ARMIJO = 1e-4
cdef double FILTER_MARGIN = 1e-5
cdef double SMALL_RESIDUAL = 1e-4  # a step: below this, a step that promises much must deliver it
cdef double SHORTEST_STEP = 1e-9  # as a share of the longest
cdef double MERIT_ROUNDING = 1e-13
# An unstable run amplifies its rounding, so the merit cannot judge a step that promises less.
cdef double AMPLIFIED_ROUNDING = 1e-10


cdef Entry entry_of(Iterate state, const Point* point, Measure measure) noexcept nogil:
    cdef Index i
    cdef double merit = point.cost + measure.penalty_term - state.barrier.mu * measure.logs
    for i in range(state.nlp.unknowns - state.nlp.levels):
        merit += state.nlp.ceiling_weight(i) * point.unknowns[state.nlp.levels + i]
    return Entry(measure.residual, merit)


cdef bint acceptable(Iterate state, Entry now, Entry new, double gain) noexcept nogil:
    """`gain` is the fall of the merit that the step predicts."""
    cdef Index i
    cdef double size = fabs(now.merit) + state.test.magnitude
    cdef double merit = new.merit - size * (
        AMPLIFIED_ROUNDING if fabs(gain) < AMPLIFIED_ROUNDING * size else MERIT_ROUNDING
    )
    if not (new.residual <= state.most_residual and isfinite(merit)):
        return False
    for i in range(state.entries):
        if new.residual >= state.filter[i].residual and merit > state.filter[i].merit:
            return False
    if state.barrier.restoring or (
        now.residual <= SMALL_RESIDUAL * state.nlp.steps and gain > state.step_cost * now.residual
    ):
        return merit <= now.merit - ARMIJO * gain
    if not (
        new.residual <= (1.0 - FILTER_MARGIN) * now.residual
        or merit <= now.merit - FILTER_MARGIN * state.step_cost * now.residual
    ):
        return False
    state.entries = min(state.entries + 1, <Index> FILTER_SIZE)
    state.filter[state.entries - 1] = now
    return True


cdef double line_search(Iterate state) noexcept nogil:
    """Take a step and return its length, or 0 if none will do."""
    cdef Entry now = entry_of(state, &state.point, state.measure)
    cdef Measure measure
    cdef double length = state.barrier.primal_length, shortest = SHORTEST_STEP * length
    cdef double slope = (
        state.along(state.gradient) + state.barrier.slope_along(state.move, state.value_moves)
    )
    state.set_ranges(0.5 * (1.0 - FRACTION_TO_BOUNDARY))
    state.blocked = False
    while length > shortest and not state.nlp.team.watch.stopped:
        if not state.try_step(length):
            state.blocked, length = True, 0.25 * length
            continue
        measure = state.barrier.measure(&state.trial, length)
        if acceptable(state, now, entry_of(state, &state.trial, measure), -length * slope):
            state.measure = measure
            state.barrier.advance(&state.trial, length)
            state.accept_trial()
            return length
        length *= 0.5
    return 0.0
