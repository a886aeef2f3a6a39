# The primal-dual interior-point method: when mu falls, when the penalty rises, and when to stop.
# It follows Wächter and Biegler (2006), doi 10.1007/s10107-004-0559-y.

# Shares of mu times the barrier's weight. Below the first, the decrement shows a central point.
# With much added curvature it understates the distance, and must be below the second.
cdef double CENTRED = 1.0
cdef double CENTRED_DESPITE_DAMPING = 1e-5
cdef double MUCH_DAMPING = 10.0  # times mu
cdef double LARGEST_MU_FACTOR = 0.2
cdef double LEAST_MU_FACTOR = 0.01
# Of mu as a share of one step's cost. Below the first, rounding may hide that a point is central.
cdef double ROUNDING_MU = 1e-9
cdef double LAST_MU = 1e-16
cdef double POLISHING_MU = 0.1  # times the tolerance
cdef double LEAST_COMPLIANCE = 1e-14  # more curvature than this would swamp the rest in rounding
cdef double CORRECTED_BELOW = 0.9  # a step that is cut shorter than this gets Mehrotra's correction
cdef double SHORT_STEP = 1e-2
cdef double HIGH_PRESSURE = 0.9
cdef double RESTORING_MU = 0.1  # the barrier's share of the penalty term, as restoration begins
cdef double PENALTY_GROWTH = 1e3
cdef double MOST_PENALTY = 1e14  # in steps' costs
# A problem is infeasible if its violation costs this much more than any policy does, and stays.
cdef double HOPELESS = 1e5

cdef enum:
    MOST_TRIES = 10  # at one mu, where rounding matters
    MOST_SHORT_STEPS = 5  # in a row
    MOST_RESTORATIONS = 12
    MOST_RETURNS = 3  # from restoration, after which the method stays in it
    MOST_HOPELESS_STEPS = 25


cdef struct Progress:
    Index tries  # steps at this mu
    Index short_steps, restorations, last_raise, hopeless_steps
    double paid  # for the violations
    double pressure
    double relative  # mu, as a share of one step's cost
    bint broken, hopeless
    bint nonconvex  # at this mu


def minimise(
    NewtonSystem system not None, Optimality test not None, const double[::1] guess not None,
    const double[::1] multipliers, double tol, double allowance, Index max_iter,
    double penalty_factor, Start start, double to_beat, callback,
):
    cdef Iterate state = Iterate(system, test)
    cdef Shooting nlp = system.nlp
    cdef Index i
    cdef Outcome outcome
    cdef bint warm = multipliers is not None
    require(guess.shape[0] == nlp.levels and max_iter >= 0, "guess")
    require(not warm or multipliers.shape[0] == nlp.value_count, "multipliers")
    for i in range(nlp.levels):
        state.point.unknowns[i] = guess[i]
    for i in range(nlp.value_count if warm else 0):
        state.multipliers[i] = multipliers[i]
    state.tol, state.allowance, state.max_iter = tol, allowance, max_iter
    state.history, state.residual = zeros(max_iter + 1), NAN
    state.start, state.to_beat = start, to_beat
    nlp.team.watch = Watch(callback)
    with nogil:
        outcome = judge_guess(state, warm)
        if outcome == UNDECIDED:
            outcome = iterate(state) if begin(state, warm, penalty_factor) else BLOCKED
            if start == SHORT_OF_RIDGE and not (warm or nlp.team.watch.stopped):
                try_steady_policies(state)
    nlp.team.watch.finish()
    cdef double cost = NAN if outcome == BAD_START else nlp.cost_of(&state.point, False)
    for i in range(nlp.unknowns - nlp.levels):
        nlp.move_ceiling(&state.point, i, -state.point.unknowns[nlp.levels + i])
    return (
        (cost, state.residual, <int> outcome, state.iterations, state.evaluations),
        as_array(state.point.unknowns, nlp.levels),
        state.history.base[:state.iterations + 1],
        as_array(nlp.costates, nlp.costate_at(nlp.draws, 0) - nlp.costates),
        as_array(state.point.values, nlp.value_count),
        as_array(state.multipliers, nlp.value_count),
        test.magnitude,
        state.point.sound and test.violation(&state.point) <= 1.0,
        (state.incumbent_cost, as_array(state.incumbent, nlp.levels))
        if state.incumbent_cost < INFINITY else None,
        state.ridge,
    )


cdef Outcome judge_guess(Iterate state, bint warm) noexcept nogil:
    cdef Index i
    cdef bint steerable = False
    if not state.evaluate(&state.point, None):
        return BAD_START
    state.nlp.lower_ceilings(&state.point)
    state.record()
    for i in range(state.nlp.levels):
        steerable |= state.system.free[i]
    if not (warm and steerable):
        weigh_peaks(state)
    state.nlp.differentiate(&state.point, state.multipliers, state.gradient)
    state.test.cost_scale = cost_scale(state, warm)
    cdef bint stationary = state.passes(&state.point, state.multipliers, state.gradient)
    if not steerable:
        return CONVERGED if state.test.violation(&state.point) <= 1.0 else INFEASIBLE
    # Any other stationary guess may be a saddle, which the method would leave.
    if stationary and (warm or state.nlp.is_effort_alone()):
        return CONVERGED
    return UNDECIDED if state.max_iter else OUT_OF_ITERATIONS


cdef Outcome iterate(Iterate state) noexcept nogil:
    cdef Progress progress = Progress(0, 0, 0, 0, 0, 0.0, 0.0, 0.0, False, False, False)
    cdef Outcome outcome = UNDECIDED
    while outcome == UNDECIDED and not state.nlp.team.watch.stopped:
        state.barrier.gather_multipliers(state.multipliers)
        state.system.linearise(&state.point, state.multipliers, state.gradient)
        take_stock(state, &progress)
        if state.iterations >= state.max_iter:
            outcome = OUT_OF_ITERATIONS
        elif progress.relative < POLISHING_MU * state.tol and not progress.hopeless and (
            polish(state, False) or (progress.relative < ROUNDING_MU and polish(state, True))
        ):
            return CONVERGED
        else:
            outcome = step(state, &progress)
    state.barrier.gather_multipliers(state.multipliers)
    state.nlp.differentiate(&state.point, state.multipliers, state.gradient)
    if state.passes(&state.point, state.multipliers, state.gradient):
        return outcome if outcome == OUT_OF_ITERATIONS else CONVERGED
    return INFEASIBLE if outcome == STALLED and progress.hopeless else outcome


cdef void take_stock(Iterate state, Progress* progress) noexcept nogil:
    progress.paid = state.barrier.penalty * state.barrier.violations(&progress.pressure)
    progress.broken = state.test.violation(&state.point) > state.allowance
    state.test.measure_magnitude(&state.point, state.multipliers)
    cdef double scale = max(state.test.magnitude, VANISHED_COST_SCALE * state.test.cost_scale)
    if progress.broken and progress.pressure > 0.5:
        scale = max(scale, progress.paid)
    progress.relative = state.barrier.mu * state.nlp.steps / scale
    progress.hopeless &= progress.broken and progress.paid > 0.1 * HOPELESS * state.test.cost_scale
    state.barrier.compliance = LEAST_COMPLIANCE * state.nlp.steps / scale


cdef bint is_centred(Iterate state, Progress* progress) noexcept nogil:
    cdef double barrier = state.barrier.mu * state.barrier.total_weight
    if progress.tries > MOST_TRIES and (progress.relative < ROUNDING_MU or progress.hopeless):
        return True
    if state.decrement > CENTRED * barrier:
        return False
    return state.damping * state.step_cost < MUCH_DAMPING * state.barrier.mu or (
        progress.tries > 2 and state.decrement <= CENTRED_DESPITE_DAMPING * barrier
    )


cdef bint seems_beaten(Iterate state, Progress* progress) noexcept nogil:
    """At a central point, which is within about the barrier of the optimum that it leads to."""
    cdef double least = state.history[state.iterations]
    least -= 2.0 * state.barrier.mu * state.barrier.total_weight
    if progress.broken:
        return progress.pressure > 0.5 and least + progress.paid > state.to_beat
    return not state.damping and least > state.to_beat


cdef Outcome step(Iterate state, Progress* progress) noexcept nogil:
    cdef double barrier = state.barrier.mu * state.barrier.total_weight, reach
    if not state.factor():
        return STALLED
    if (
        progress.relative < state.tol and state.damping < 1e-3
        and state.passes(&state.point, state.multipliers, state.gradient)
    ):
        return CONVERGED
    state.find_direction(False)
    progress.tries += 1
    progress.nonconvex |= state.damping > 0.0
    progress.hopeless_steps = progress.hopeless_steps + 1 if progress.hopeless else 0
    if progress.hopeless_steps > MOST_HOPELESS_STEPS and barrier < 0.1 * progress.paid:
        return INFEASIBLE
    if is_centred(state, progress):
        if seems_beaten(state, progress):
            return STALLED
        if progress.hopeless and barrier < 1e-6 * progress.paid:
            return INFEASIBLE
        if progress.broken and progress.pressure > 0.5 and progress.paid > barrier:
            if raise_penalty(state, progress):
                return UNDECIDED
        if progress.relative < LAST_MU:
            return STALLED
        # Where there may be many optima, a path that is followed closely ends at a better one.
        state.barrier.mu *= LARGEST_MU_FACTOR if progress.nonconvex else max(
            min(LARGEST_MU_FACTOR, sqrt(progress.relative)), LEAST_MU_FACTOR
        )
        progress.tries, progress.nonconvex = 0, False
        if state.barrier.restoring:
            state.restart_filter()
        state.entries = 0
        state.find_direction(False)
    reach = state.barrier.primal_length * state.barrier.dual_length
    if reach < CORRECTED_BELOW and not state.barrier.restoring:
        state.find_direction(True)
        if not state.barrier.primal_length * state.barrier.dual_length >= reach:
            state.find_direction(False)
    reach = line_search(state)
    return after_step(state, progress, reach)


cdef bint raise_penalty(Iterate state, Progress* progress) noexcept nogil:
    """At a central point at which a violation pays. False if that is of no more use."""
    if progress.hopeless or (
        progress.paid > HOPELESS * state.test.cost_scale
        or state.barrier.penalty > MOST_PENALTY * state.step_cost
    ):
        progress.hopeless = True
        return False
    if state.iterations < progress.last_raise + 2:
        return False
    state.barrier.raise_penalty(PENALTY_GROWTH)
    state.last_damping *= PENALTY_GROWTH
    state.restart_filter()
    progress.tries, progress.last_raise = 0, state.iterations
    return True


cdef Outcome after_step(Iterate state, Progress* progress, double length) noexcept nogil:
    """Begin restoration where steps fail or a constraint gives way, and end it once all hold."""
    cdef double pressure, paid
    progress.short_steps = progress.short_steps + 1 if length < SHORT_STEP else 0
    cdef bint stuck = length == 0.0 or progress.short_steps >= MOST_SHORT_STEPS
    if state.barrier.restoring and not stuck:
        state.barrier.restoring = progress.broken or progress.restorations >= MOST_RETURNS
        return UNDECIDED
    if not stuck and not (progress.broken and progress.pressure > HIGH_PRESSURE):
        return UNDECIDED
    progress.restorations, progress.short_steps = progress.restorations + 1, 0
    if progress.restorations > MOST_RESTORATIONS:
        return BLOCKED if state.blocked else STALLED
    if progress.restorations <= MOST_RETURNS:
        paid = state.barrier.penalty * state.barrier.violations(&pressure)
        state.barrier.mu = max(state.barrier.mu, RESTORING_MU * paid / state.barrier.total_weight)
    state.barrier.restoring = True
    state.barrier.refit(True)
    state.restart_filter()
    state.most_residual *= 0.1
    return UNDECIDED
