# The first iterate: inside the bounds, near the guess, and inside the constraints if that is easy.

cdef double BOUND_PUSH = 0.1  # how far a guess is moved off its bounds, in its units
cdef double STEADY_PUSH = 0.02
cdef double FIRST_SLACK = 0.5
cdef double FIRST_PENALTY = 1e4  # in steps' costs, for a violation of a constraint's own scale
cdef double FIRST_MU = 0.3  # as a share of one step's cost
cdef double WARM_MU = 1e-3  # times the residual at the guess
cdef double LEAST_WARM_MU = 1e-9
# The push differs between levels by up to this share, so that no symmetry lasts. Multiples of the
# golden ratio never repeat.
cdef double UNEVEN = 0.1
cdef double GOLDEN = 0.6180339887498949

cdef enum:
    MOST_PUSHES = 7  # each a tenth of the last
    BISECTIONS = 3
    STEADY_POLICIES = 6


cdef double cost_scale(Iterate state, bint warm) noexcept nogil:
    """The size of the cost or, if that is more, a tenth of what the controls could change."""
    cdef Index i
    cdef double unit, reach = 0.0, magnitude = state.nlp.cost_of(&state.point, True)
    for i in range(state.nlp.levels):
        if state.system.free[i]:
            unit = state.test.units[i]
            reach += 0.1 * unit * (
                0.5 * state.nlp.effort[i] * unit + fabs(finite_or_zero(state.gradient[i]))
            )
    if not magnitude:
        return reach or 1.0
    return magnitude if warm else max(magnitude, min(reach, 1e6 * magnitude))


cdef void place_start(
    Iterate state, double push, double steady, double share, bint warm
) noexcept nogil:
    """As the trial: the point, moved by a share of the way to a steady policy (0 is low and 1 is
    high), and pushed off its bounds."""
    cdef Index i
    cdef double low, high, margin, level
    for i in range(state.nlp.levels):
        low, high, level = state.test.low[i], state.test.high[i], state.point.unknowns[i]
        margin = min(state.test.units[i], high - low)
        level += share * (
            (1.0 - steady) * max(low - level, -margin) + steady * min(high - level, margin)
        )
        margin *= push
        if warm and state.gradient[i]:
            margin = min(margin, state.barrier.mu * state.nlp.span[i] / fabs(state.gradient[i]))
        margin = min(max(margin, 1e-14 * fabs(level)), 0.25 * (high - low))
        level = min(max(level, low + margin), high - (1.0 + UNEVEN) * margin)
        if not warm:
            level += UNEVEN * margin * (i * GOLDEN - <Index> (i * GOLDEN))
        state.trial.unknowns[i] = level


cdef double try_start(
    Iterate state, double push, double steady, double share, bint warm
) noexcept nogil:
    """Returns its worst inequality."""
    place_start(state, push, steady, share, warm)
    if not state.evaluate(&state.trial, None):
        return INFINITY
    return state.barrier.worst_inequality(&state.trial, False)


cdef void try_steady_policies(Iterate state) noexcept nogil:
    """No result is then worse than these. One is skipped if its effort alone rules it out."""
    cdef Index i
    cdef bint positive = state.point.cost == state.point.magnitude
    for i in range(STEADY_POLICIES):
        place_start(state, 0.0, (i + 1.0) / STEADY_POLICIES, 1.0, False)
        if positive and state.nlp.effort_of(&state.trial) >= state.incumbent_cost:
            continue
        if state.evaluate(&state.trial, None):
            state.keep_if_best(&state.trial)


cdef bint is_uphill(Iterate state, const Point* point, double* lowest) noexcept nogil:
    """Whether it breaks the constraints, or the heaviest alone, further than an earlier point."""
    cdef Index heaviest
    cdef double worst
    cdef bint uphill = False
    for heaviest in range(2 * point.sound):
        worst = state.barrier.worst_inequality(point, heaviest)
        uphill |= worst > max(lowest[heaviest], 0.0)
        lowest[heaviest] = min(lowest[heaviest], worst)
    return uphill


cdef double way_inside(Iterate state, double* steady) noexcept nogil:
    """The share of the way to a steady policy from which on the inequalities hold, or 0. The trial
    is the guess after its push."""
    cdef Index i
    cdef double near = 0.0, far = 0.0
    cdef double[2] lowest
    lowest[0] = lowest[1] = INFINITY
    is_uphill(state, &state.point, lowest)
    cdef bint uphill = is_uphill(state, &state.trial, lowest)
    for i in range(3):
        steady[0] = 1.0 - 0.5 * i
        if try_start(state, STEADY_PUSH, steady[0], 1.0, False) < 0.0:
            far = 1.0
            break
    for i in range(BISECTIONS if far else 0):
        if try_start(state, STEADY_PUSH, steady[0], 0.5 * (near + far), False) < 0.0:
            far = 0.5 * (near + far)
        else:
            near, uphill = 0.5 * (near + far), uphill | is_uphill(state, &state.trial, lowest)
    state.ridge = uphill and far > 0.0
    return far


cdef bint move_inside(Iterate state, bint warm) noexcept nogil:
    cdef Index i
    cdef double push = min(BOUND_PUSH, sqrt(state.barrier.mu / state.step_cost))
    cdef double worst = 0.0, least = INFINITY, best_push = push, far = 0.0, steady = 0.0
    cdef double at_guess = state.barrier.worst_inequality(&state.point, False)
    for i in range(MOST_PUSHES):
        worst = try_start(state, push, 0.0, 0.0, warm)
        if worst < least:
            least, best_push = worst, push
        # A smaller push is tried where this one breaks the run, or a constraint that had held.
        if worst < INFINITY and (warm or worst < 0.0 or at_guess > 0.1 * worst or i >= 2):
            break
        push *= 0.1
    if least == INFINITY:
        return False
    cdef bint searching = least >= 0.0 and state.start != AT_GUESS and not warm
    if searching:
        far = way_inside(state, &steady)
    if far:
        try_start(state, STEADY_PUSH, steady, far, False)
        if state.ridge and state.start == SHORT_OF_RIDGE:
            state.keep_if_best(&state.trial)
            state.to_beat, far = state.incumbent_cost, 0.0
    if not far and (searching or least != worst):
        try_start(state, best_push, 0.0, 0.0, warm)
    state.nlp.lower_ceilings(&state.trial)
    state.point, state.trial = state.trial, state.point
    return True


cdef void scale_peaks(Iterate state) noexcept nogil:
    """By their size at the start, and with a penalty that their weight cannot outbid."""
    cdef Index i, k, ceiling
    cdef Constraint* c
    cdef double size
    for i in range(state.barrier.constraint_count):
        c = state.barrier.constraints + i
        if c.kind != PEAK:
            continue
        ceiling = state.nlp.ceiling_of(c.value)
        size = fabs(state.point.unknowns[state.nlp.levels + ceiling])
        for k in range(0 if size else state.nlp.steps):
            size = max(size, fabs(state.point.values[state.nlp.peak_at(ceiling, k)]))
        c.factor = 1.0 / (size or 1.0)
        state.barrier.penalty = max(
            state.barrier.penalty, 100.0 * state.nlp.ceiling_weight(ceiling) / (c.factor * c.weight)
        )


cdef bint begin(Iterate state, bint warm, double penalty_factor) noexcept nogil:
    """From the guess, which has been judged. False if every push breaks the run."""
    cdef double relative = FIRST_MU
    if warm:
        relative = max(WARM_MU * min(state.residual, 1.0), LEAST_WARM_MU)
    state.step_cost = state.test.cost_scale / state.nlp.steps
    state.barrier.mu = relative * state.step_cost
    if not move_inside(state, warm):
        return False
    if not warm:
        state.step_cost = max(
            state.nlp.cost_of(&state.point, True) / state.nlp.steps, 1e-3 * state.step_cost
        )
    state.barrier.mu = relative * state.step_cost
    state.barrier.penalty = FIRST_PENALTY * penalty_factor * state.step_cost
    scale_peaks(state)
    state.barrier.begin(
        &state.point, sqrt(relative) if warm else FIRST_SLACK, state.multipliers if warm else NULL
    )
    state.restart_filter()
    state.most_residual = max(10.0 * state.measure.residual, <double> state.nlp.steps)
    return True


cdef void weigh_peaks(Iterate state) noexcept nogil:
    """Give each peak's weight, as a multiplier, to the first step that reaches its ceiling."""
    cdef Index i, k, at
    cdef double weight
    for i in range(state.nlp.draws * state.nlp.peaks):
        weight = state.nlp.ceiling_weight(i)
        for k in range(state.nlp.steps):
            at = state.nlp.peak_at(i, k)
            state.multipliers[at] = weight * (state.point.values[at] == 0.0)
            weight -= state.multipliers[at]
