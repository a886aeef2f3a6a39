# One explicit step of an embedded pair in every lane, and the measure of a step's error.
#
# A state's error is relative to its present size, far below its peak too, since an epidemic grows
# back from whatever is left in a trough. Most never do, so the first passes are lenient there.

cdef inline inlined read_slopes(
    Simulator model, Attempt* attempt, const double* x, double* slopes
) noexcept nogil:
    """At `attempt.stage_t`."""
    if attempt.following:
        set_scheduled(attempt)
        model.precompute(attempt.params, attempt.controls, attempt.rates)
    model.slopes(attempt.stage_t, x, attempt.params, attempt.rates, slopes)


cdef inline outlined set_scheduled(Attempt* attempt) noexcept nogil:
    cdef Index column, j, power, packs = attempt.width // WIDTH
    cdef const double* polynomial
    cdef real place, value
    for column in range(attempt.scheduled_count):
        polynomial = attempt.polynomials + column * attempt.powers
        for j in range(packs):
            place = ((<real*> attempt.stage_t)[j] - attempt.middle) * attempt.per_half
            value = constant(polynomial[attempt.powers - 1])
            for power in range(attempt.powers - 2, -1, -1):
                value = value * place + polynomial[power]
            (<real*> attempt.params)[attempt.scheduled[column] * packs + j] = value


cdef inline real weighted_stages(
    Attempt* attempt, const double* weights, Index count, Index at
) noexcept nogil:
    cdef Index stage
    cdef real total = weights[0] * (<real*> attempt.stages[0])[at]
    for stage in range(1, count):
        total = total + weights[stage] * (<real*> attempt.stages[stage])[at]
    return total


cdef inline inlined explicit_stage(
    Simulator model, Attempt* attempt, Index stage, Index packs
) noexcept nogil:
    cdef bint last = stage == PAIR_STAGES - 1
    cdef real* target = <real*> (attempt.x_next if last else attempt.stage_x)
    cdef const real* x = <real*> attempt.x
    cdef const real* h = <real*> attempt.h
    cdef Attempt local = attempt[0]  # which no store can alias
    cdef double[PAIR_STAGES] weights
    cdef Index i, j, at
    for j in range(stage):
        weights[j] = local.pair.matrix[stage][j]
    for i in range(local.size if last else local.states):
        for j in range(packs):
            at = i * packs + j
            target[at] = x[at] + h[j] * weighted_stages(&local, weights, stage, at)
    for j in range(packs):
        (<real*> local.stage_t)[j] = (<real*> local.t)[j] + local.pair.nodes[stage] * h[j]
    read_slopes(model, attempt, <double*> target, local.stages[stage])


cdef inline outlined explicit_step(Simulator model, Attempt* attempt) noexcept nogil:
    """From the slopes at the start, which are the first stage."""
    cdef Index packs = 1 if WIDTH == 1 else attempt.width // WIDTH
    # Written out, so that each sum over the stages is unrolled.
    explicit_stage(model, attempt, 1, packs)
    explicit_stage(model, attempt, 2, packs)
    explicit_stage(model, attempt, 3, packs)
    explicit_stage(model, attempt, 4, packs)
    explicit_stage(model, attempt, 5, packs)
    explicit_stage(model, attempt, 6, packs)
    measure_error(attempt, attempt.h)


cdef inline real error_scale(Attempt* attempt, Index at, Index pack) noexcept nogil:
    cdef real before = (<real*> attempt.x)[at], after = (<real*> attempt.x_next)[at]
    cdef real size = greater(absolute(before), absolute(after)), peak = (<real*> attempt.peak)[at]
    # A trough begins at this share of the peak.
    size = greater(lesser((<real*> attempt.leniency)[pack] * size, 1e-2 * peak), size)
    return size + ((<real*> attempt.floor)[at] + (<real*> attempt.depth)[pack] * peak)


cdef inline outlined measure_error(Attempt* attempt, const double* factor) noexcept nogil:
    """The stages are slopes if `factor` is the step, and increments if it is 1."""
    cdef Index i, j, at, packs = attempt.width // WIDTH
    cdef real error, worst, poison, least
    for j in range(packs):
        worst = poison = least = constant(0.0)
        for i in range(attempt.states):
            at = i * packs + j
            error = weighted_stages(attempt, attempt.pair.error, PAIR_STAGES, at)
            worst = greater(absolute(error) / error_scale(attempt, at, j), worst)
            poison = poison + (error - error)
            least = lesser((<real*> attempt.x_next)[at], least)
        (<real*> attempt.margin)[j] = least
        # A maximum would skip a NaN, and these keep one.
        for i in range(attempt.size):
            error = (<real*> attempt.x_next)[i * packs + j]
            poison = poison + (error - error)
        (<real*> attempt.ratio)[j] = (
            worst * (<real*> factor)[j] / (<real*> attempt.tol)[j] + poison
        )


cdef inline outlined note_extremes(Attempt* attempt) noexcept nogil:
    cdef Index i, j, at, packs = attempt.width // WIDTH
    cdef real x, peak, least
    for j in range(packs):
        least = constant(0.0)
        for i in range(attempt.states):
            at = i * packs + j
            x = (<real*> attempt.x)[at]
            peak = greater(absolute(x), (<real*> attempt.peak)[at])
            (<real*> attempt.peak)[at] = peak
            least = lesser(x + (<real*> attempt.tol)[j] * peak, least)
        (<real*> attempt.margin)[j] = least
