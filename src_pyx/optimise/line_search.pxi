# Backtracking along the projected path, until Armijo's condition holds: Nocedal and Wright,
# Numerical Optimization, chapter 3, doi 10.1007/978-0-387-40065-5.

cdef double SUFFICIENT_DECREASE = 1e-4
# Costs that differ by less than this share of their terms cannot be told apart.
cdef double COST_NOISE = 1e-12
# A cost of positive terms cannot fall by more than itself, so a first trial predicts at most this
# share of it.
cdef double LARGEST_DECREASE = 0.7
cdef double LEAST_FIRST_STEP = 1e-3
cdef double LEAST_STEP = 1e-30
# Of a step to the rejected one before it.
cdef double LEAST_RATIO = 0.2
cdef double LARGEST_RATIO = 0.5
cdef double FAILED_RUN_RATIO = 0.25  # a run that fails gives nothing to interpolate


cdef bint set_trial(Search* search) noexcept nogil:
    """Set a trial that lies downhill, or say that no step is left to try."""
    cdef Index i
    cdef Pack slope, moved
    while search.step > LEAST_STEP:
        slope = pack_of(0.0)
        for i in range(search.box.packs):
            moved = search.u[i] + search.step * search.direction[i]
            search.trial[i] = clipped(search.box, i, moved)
            slope = slope + search.g[i] * (search.trial[i] - search.u[i])
        search.slope = pack_sum(slope)
        if search.slope == 0.0:
            return False
        if -INFINITY < search.slope < 0.0:
            return True
        search.step *= LARGEST_RATIO
    return False


cdef double slope_at_trial(Search* search) noexcept nogil:
    cdef Index i
    cdef Pack slope = pack_of(0.0)
    for i in range(search.box.packs):
        slope = slope + search.trial_g[i] * (search.trial[i] - search.u[i])
    return pack_sum(slope)


cdef double merit_change(Search* search, double merit) noexcept nogil:
    """From the current point to the trial. Where rounding hides it, the trapezoid rule on the
    exact slopes gives it, as in Hager and Zhang (2005), doi 10.1137/030601880."""
    cdef double change = merit - search.merit, slope = slope_at_trial(search)
    if not isfinite(slope):
        return NAN
    if fabs(change) <= COST_NOISE * search.magnitude:
        return 0.5 * (search.slope + slope)
    return change


cdef bint backtrack(Search* search, double change) noexcept nogil:
    """Shorten the step by safeguarded quadratic interpolation."""
    cdef double ratio = FAILED_RUN_RATIO
    if isfinite(change):
        ratio = -0.5 * search.slope / (change - search.slope)
    search.step *= min(max(ratio, LEAST_RATIO), LARGEST_RATIO)
    return set_trial(search)
