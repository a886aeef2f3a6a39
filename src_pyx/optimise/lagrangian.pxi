# The augmented Lagrangian that holds limits and budgets, for the member in one lane: Birgin and
# Martinez (2014), doi 10.1137/1.9781611973365. An outer iteration minimises it over the controls,
# and then updates the multipliers. A group is one limit over all steps, or one budget.

cdef double FIRST_PENALTY_PARAMETER = 10.0
cdef double LAST_PENALTY_PARAMETER = 1e13
# The penalty parameter grows unless an outer iteration cuts the gap to this share.
cdef double GAP_PROGRESS = 0.25
cdef double PENALTY_GROWTH = 10.0
# An outer iteration is stagnant if it leaves more than this share of the violation. A few of those
# in a row, under a large penalty parameter, end the solve.
cdef double VIOLATION_PROGRESS = 0.95
cdef Index STAGNANT_OUTER_LIMIT = 3
cdef double LARGE_PENALTY_PARAMETER = 1e7
# A population may not end just below zero, so an active floor aims this many tolerances above it.
cdef double FLOOR_MARGIN = 0.5
cdef double LEAST_MAGNITUDE = 1e-300  # so that a cost of 0 can be divided by


cdef struct Lagrangian:
    double* scale  # by group: the size of its values
    const double* least_scale
    double penalty_parameter  # without units: it weighs scaled violations against `cost_scale`
    double cost_scale
    double gap  # the largest relative violation, or the lesser of a slack and its multiplier
    double violation
    Index stagnant  # outer iterations in a row


cdef inline Index groups_of(Transcription nlp) noexcept nogil:
    return nlp.limit_count + nlp.budget_count


cdef inline Index group_at(Transcription nlp, Index constraint) noexcept nogil:
    cdef Index limits = nlp.constraint_count - nlp.budget_count
    return constraint % nlp.limit_count if constraint < limits else (
        nlp.limit_count + constraint - limits
    )


cdef inline bint is_floor(Transcription nlp, Index group) noexcept nogil:
    return group < nlp.limit_count and nlp.floors[group] >= 0


cdef void rescale(Evaluation job, Index lane, Lagrangian* state) noexcept nogil:
    """A group's scale is the largest value that it takes within its limits."""
    cdef Index c, group
    cdef double value
    clear(state.scale, 2 * groups_of(job.nlp))
    cdef double* beyond = state.scale + groups_of(job.nlp)
    for c in range(job.nlp.constraint_count):
        group, value = group_at(job.nlp, c), job.values[c, lane]
        beyond[group] = max(beyond[group], fabs(value))
        value = max(min(value, job.nlp.high[c]), job.nlp.low[c])
        state.scale[group] = max(state.scale[group], fabs(value))
    for group in range(groups_of(job.nlp)):
        state.scale[group] = max(state.scale[group], state.least_scale[group])
        if state.scale[group] == 0.0:
            state.scale[group] = beyond[group] if beyond[group] > 0.0 else 1.0


cdef void measure_gap(
    Evaluation job, Index lane, Lagrangian* state, double magnitude
) noexcept nogil:
    cdef Index c
    cdef double value, scale, slack, multiplier
    rescale(job, lane, state)
    state.gap = state.violation = 0.0
    for c in range(job.nlp.constraint_count):
        value, multiplier = job.values[c, lane], job.multipliers[c, lane]
        scale = state.scale[group_at(job.nlp, c)]
        slack = min(job.nlp.high[c] - value, value - job.nlp.low[c])
        state.violation = max(state.violation, -slack / scale)
        if multiplier != 0.0:
            slack = job.nlp.high[c] - value if multiplier > 0.0 else value - job.nlp.low[c]
            state.gap = max(
                state.gap,
                min(slack / scale, fabs(multiplier) * scale * job.nlp.steps / magnitude),
            )
    state.gap = max(state.gap, state.violation)


cdef double constraint_magnitude(Evaluation job, Index lane, Lagrangian* state) noexcept nogil:
    """The size of the constraints' terms in the Lagrangian."""
    cdef Index c
    cdef double total = 0.0
    for c in range(job.nlp.constraint_count):
        if job.multipliers[c, lane] != 0.0:
            total += fabs(job.multipliers[c, lane]) * state.scale[group_at(job.nlp, c)]
    return total


cdef void update_multipliers(
    Evaluation job, Index lane, Lagrangian* state, double tol
) noexcept nogil:
    """Shift each penalty term by the multiplier that the last outer iteration estimated."""
    cdef Index c, group
    cdef double curvature, scale
    for c in range(job.nlp.constraint_count):
        group = group_at(job.nlp, c)
        scale = state.scale[group]
        curvature = state.penalty_parameter * state.cost_scale / (scale * scale)
        if group < job.nlp.limit_count:
            curvature /= job.nlp.steps
        job.curvature[c, lane] = curvature
        job.shift[c, lane] = job.multipliers[c, lane] / curvature
        if is_floor(job.nlp, group) and job.multipliers[c, lane] < 0.0:
            job.shift[c, lane] -= FLOOR_MARGIN * tol * scale


cdef bint raise_penalty(Lagrangian* state, double last_violation) noexcept nogil:
    """Raise the penalty parameter, and say whether that may still reduce the violation."""
    cdef double tried = state.penalty_parameter
    cdef bint stagnant = state.violation > VIOLATION_PROGRESS * last_violation
    state.stagnant = state.stagnant + 1 if stagnant else 0
    state.penalty_parameter *= PENALTY_GROWTH
    return tried < LAST_PENALTY_PARAMETER and (
        state.stagnant < STAGNANT_OUTER_LIMIT or tried <= LARGE_PENALTY_PARAMETER
    )
