# The augmented Lagrangian that holds limits and budgets, for the member in one lane: Birgin and
# Martinez (2014), doi 10.1137/1.9781611973365. An outer iteration minimises it over the controls,
# and then updates the multipliers.

cdef double FIRST_PENALTY_PARAMETER = 10.0
cdef double LAST_PENALTY_PARAMETER = 1e13
# A limit weighs as much as a budget when it is broken on this share of the steps.
cdef double BINDING_SHARE = 0.5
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
    double* scale  # by constraint
    const double* group_scale  # for bounds of 0
    double penalty_parameter  # without units: it weighs scaled violations against `cost_scale`
    double cost_scale
    double gap  # the largest relative violation, or the lesser of a slack and its multiplier
    double violation
    Index stagnant  # outer iterations in a row


cdef void rescale(Evaluation job, Index lane, Lagrangian* state) noexcept nogil:
    find_scales(job.nlp, &job.values[0, lane], job.width, state.group_scale, state.scale)


cdef bint constraints_met(Evaluation job, Index lane, Lagrangian* state) noexcept nogil:
    cdef Index c
    cdef double value, slack
    for c in range(job.nlp.constraint_count):
        value = job.values[c, lane]
        slack = slack_of(job.nlp, c, value)
        if slack < 0.0 and -slack > MET_TOLERANCE * (
            bound_size(job.nlp, c, value) or state.scale[c]
        ):
            return False
    return True


cdef bint breaks_sizeless_bound(Evaluation job, Index lane) noexcept nogil:
    """By however little. Whether that matters depends on a scale that was measured elsewhere."""
    cdef Index c
    cdef double value
    for c in range(job.nlp.constraint_count):
        value = job.values[c, lane]
        if (
            slack_of(job.nlp, c, value) < 0.0 and bound_size(job.nlp, c, value) == 0.0
            and not near_floor(job.nlp, c, value)
        ):
            return True
    return False


cdef void measure_gap(
    Evaluation job, Index lane, Lagrangian* state, double magnitude
) noexcept nogil:
    cdef Index c
    cdef double value, scale, slack, multiplier
    rescale(job, lane, state)
    state.gap = state.violation = 0.0
    for c in range(job.nlp.constraint_count):
        value, multiplier = job.values[c, lane], job.multipliers[c, lane]
        scale, slack = state.scale[c], slack_of(job.nlp, c, value)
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
        total += fabs(job.multipliers[c, lane]) * state.scale[c]
    return total


cdef double penalty_offset(Evaluation job, Index lane) noexcept nogil:
    """What the penalty terms come to where every constraint with a multiplier just holds."""
    cdef Index c
    cdef double total = 0.0
    for c in range(job.nlp.constraint_count):
        total += 0.5 * job.curvature[c, lane] * job.shift[c, lane] * job.shift[c, lane]
    return total


cdef void update_multipliers(
    Evaluation job, Index lane, Lagrangian* state, double tol
) noexcept nogil:
    """Shift each penalty term by the multiplier that the last outer iteration estimated."""
    cdef Index c, group
    cdef double curvature, scale
    for c in range(job.nlp.constraint_count):
        group = group_at(job.nlp, c)
        scale = state.scale[c]
        curvature = state.penalty_parameter * state.cost_scale / (scale * scale)
        if group < job.nlp.limit_count:
            curvature /= BINDING_SHARE * job.nlp.steps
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
