# Projected L-BFGS on one member's controls. With no memory it is the forward-backward sweep, with
# a spectral step. The caller evaluates `trial`, so that several searches can share a vector pass.

cdef enum:
    MEMORY = 10
    UNROLLED = 4  # vectors hold a multiple of this many packs
    SEARCH_VECTORS = 7 + 2 * MEMORY

# An effort weight counts as at least this share of the cost, so that 0 can be divided by.
cdef double LEAST_EFFORT = 1e-2
# A cost of positive terms cannot fall by more than itself, so a first trial promises less.
cdef double BOLDEST_PROMISE = 0.7
cdef double SUFFICIENT_DECREASE = 1e-4
# Costs that differ by less than this share of their terms cannot be told apart.
cdef double COST_NOISE = 1e-12


cdef struct Box:
    # What all members share, one value a step and control, padded with fixed controls.
    Index packs, steps, memory
    const Pack* low
    const Pack* high
    const Pack* effort  # times the step length
    const Pack* unit  # a control's usual size


cdef struct Search:
    const Box* box
    Pack* u
    Pack* g
    Pack* trial
    Pack* trial_g
    Pack* direction
    Pack* free  # 1 for a control that the memory steers, 0 for one bound for its bound
    Pack* metric
    Pack* pairs  # the last changes of u and g, in a ring
    double[MEMORY] curvature  # of each pair, along the free controls
    Index stored, newest
    double merit, magnitude, residual
    double gain  # of the metric, as the last step measured it
    double step, slope


cdef void lay_out(Search* search, const Box* box, Pack* block) noexcept nogil:
    search.box = box
    search.u, search.g = block, block + box.packs
    search.trial, search.trial_g = block + 2 * box.packs, block + 3 * box.packs
    search.direction, search.free = block + 4 * box.packs, block + 5 * box.packs
    search.metric, search.pairs = block + 6 * box.packs, block + 7 * box.packs


cdef inline Pack clipped(const Box* box, Index i, Pack value) noexcept nogil:
    return pack_min(box.high[i], pack_max(box.low[i], value))


cdef inline Index slot_at(Search* search, Index age) noexcept nogil:
    return (search.newest - age + MEMORY) % MEMORY


cdef inline Pack* pair_at(Search* search, Index age) noexcept nogil:
    return search.pairs + 2 * search.box.packs * slot_at(search, age)


cdef void forget(Search* search) noexcept nogil:
    search.stored = search.newest = 0
    search.gain = 1.0


cdef void adopt(Search* search, double merit) noexcept nogil:
    """Make the trial the current point."""
    search.u, search.trial = search.trial, search.u
    search.g, search.trial_g = search.trial_g, search.g
    search.merit = merit


cdef void stay(Search* search) noexcept nogil:
    """Ask for the current point again."""
    memcpy(search.trial, search.u, search.box.packs * sizeof(Pack))


cdef void measure(Search* search, double magnitude) noexcept nogil:
    """Set the metric, and the residual: the longest projected step, in each control's unit."""
    cdef const Box* box = search.box
    cdef Index i
    cdef double share = max(magnitude / box.steps, 1e-150)
    cdef Pack u, unit, per_unit, least_curvature, move
    cdef Pack longest = pack_of(0.0), total = pack_of(0.0)
    for i in range(box.packs):
        u = search.u[i]
        unit = pack_max(box.unit[i], pack_min(box.high[i] - box.low[i], pack_max(u, -u)))
        per_unit = pack_of(1.0) / unit
        least_curvature = LEAST_EFFORT * share * per_unit * per_unit
        search.metric[i] = pack_of(1.0) / pack_max(box.effort[i], least_curvature)
        move = clipped(box, i, u - search.metric[i] * search.g[i]) - u
        # A control so dear that a small one would outweigh the whole cost has a smaller unit.
        longest = pack_max(move * box.effort[i] * (move * (1e-4 / share)), longest)
        move = move * per_unit
        longest = pack_max(move * move, longest)
        total = total + move
    search.magnitude = magnitude
    # A maximum would skip a NaN, and an overflow must not pass for convergence.
    search.residual = sqrt(pack_largest(longest)) if isfinite(pack_sum(total) + share) else INFINITY


cdef double free_dot(Search* search, const Pack* a, const Pack* b) noexcept nogil:
    # Four sums at once, since each addition waits for the one before.
    cdef Index i, j, at, packs = search.box.packs
    cdef const Pack* free = search.free
    cdef Pack[UNROLLED] sums
    for j in range(UNROLLED):
        sums[j] = pack_of(0.0)
    for i in range(packs // UNROLLED):
        for j in range(UNROLLED):
            at = UNROLLED * i + j
            sums[j] = sums[j] + (free[at] * a[at]) * b[at]
    return pack_sum((sums[0] + sums[1]) + (sums[2] + sums[3]))


cdef double add_and_dot(
    Search* search, double scale, const Pack* added, const Pack* other
) noexcept nogil:
    """Add to the direction's free part, and multiply the result with `other`, in one pass."""
    cdef Index i, j, at, packs = search.box.packs
    cdef Pack* q = search.direction
    cdef const Pack* free = search.free
    cdef Pack[UNROLLED] sums
    cdef Pack value
    for j in range(UNROLLED):
        sums[j] = pack_of(0.0)
    for i in range(packs // UNROLLED):
        for j in range(UNROLLED):
            at = UNROLLED * i + j
            value = q[at] + scale * (free[at] * added[at])
            q[at] = value
            sums[j] = sums[j] + value * other[at]
    return pack_sum((sums[0] + sums[1]) + (sums[2] + sums[3]))


cdef void recurse(Search* search, bint same_free) noexcept nogil:
    """The two-loop recursion, which turns the free part of the gradient into a direction."""
    cdef Index i, age, slot, used = 0, packs = search.box.packs
    cdef Pack* q = search.direction
    cdef const Pack* s[MEMORY]
    cdef double[MEMORY] share, curvature
    cdef double gain = search.gain, along
    for age in range(search.stored):
        slot, s[used] = slot_at(search, age), pair_at(search, age)
        if age == 0 or not same_free:
            search.curvature[slot] = free_dot(search, s[used], s[used] + packs)
        curvature[used] = search.curvature[slot]
        used += curvature[used] > 0.0
    if used:
        for i in range(packs):
            q[i] = search.metric[i] * s[0][packs + i]
        # This estimate dwells on the stiffest directions; in the rest, effort alone curves.
        gain = curvature[0] / free_dot(search, q, s[0] + packs)
        gain = min(max(gain, min(1.5 * gain, 1.0)), 1e6 * search.gain)
    for i in range(packs):
        q[i] = -search.free[i] * search.g[i]
    along = free_dot(search, s[0], q) if used else 0.0
    for i in range(used):
        share[i] = along / curvature[i]
        along = add_and_dot(search, -share[i], s[i] + packs, s[min(i + 1, used - 1)])
    for i in range(packs):
        q[i] = gain * search.metric[i] * q[i]
    along = free_dot(search, s[used - 1] + packs, q) if used else 0.0
    for i in range(used - 1, -1, -1):
        along = add_and_dot(search, share[i] - along / curvature[i], s[i], s[max(i - 1, 0)] + packs)


cdef void aim(Search* search) noexcept nogil:
    """Steer by memory the controls that a gradient step leaves inside their bounds."""
    cdef const Box* box = search.box
    cdef Index i, packs = box.packs
    cdef Pack* q = search.direction
    cdef Pack* free = search.free
    cdef Pack target, inside, along, changes = pack_of(0.0)
    for i in range(packs):
        target = search.u[i] - search.gain * search.metric[i] * search.g[i]
        inside = pack_below(box.low[i], target) * pack_below(target, box.high[i])
        changes = pack_max(pack_max(inside - free[i], free[i] - inside), changes)
        free[i] = inside
    recurse(search, pack_sum(changes) == 0.0)
    along = pack_of(0.0)
    for i in range(packs):
        q[i] = q[i] - (1.0 - free[i]) * (search.gain * search.metric[i] * search.g[i])
        along = along - search.g[i] * (clipped(box, i, search.u[i] + q[i]) - search.u[i])
    search.step = 1.0
    if pack_sum(along) > BOLDEST_PROMISE * search.magnitude > 0.0:
        search.step = max(BOLDEST_PROMISE * search.magnitude / pack_sum(along), 1e-3)


cdef bint propose(Search* search) noexcept nogil:
    """Set a trial that lies downhill, or say that no step is left to try."""
    cdef Index i
    cdef Pack slope, moved
    while search.step > 1e-30:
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
        search.step *= 0.5
    return False


cdef double slope_at_trial(Search* search) noexcept nogil:
    cdef Index i
    cdef Pack slope = pack_of(0.0)
    for i in range(search.box.packs):
        slope = slope + search.trial_g[i] * (search.trial[i] - search.u[i])
    return pack_sum(slope)


cdef double rise_to_trial(Search* search, double merit) noexcept nogil:
    """The change of cost; where rounding hides it, the trapezoid rule on the exact slopes."""
    cdef double rise = merit - search.merit, slope = slope_at_trial(search)
    if not isfinite(slope):
        return NAN
    if fabs(rise) <= COST_NOISE * search.magnitude:
        return 0.5 * (search.slope + slope)
    return rise


cdef bint retreat(Search* search, double rise) noexcept nogil:
    """Shorten the step to the least of a parabola, within limits."""
    cdef double shrink = -0.5 * search.slope / (rise - search.slope) if isfinite(rise) else 0.25
    search.step *= min(max(shrink, 0.2), 0.5)
    return propose(search)


cdef void remember(Search* search) noexcept nogil:
    """Learn the curvature along an accepted step."""
    cdef Index i, packs = search.box.packs
    cdef Pack* s
    cdef Pack* y
    cdef Pack moved, curved = pack_of(0.0), spread = pack_of(0.0), zero = pack_of(0.0)
    if search.box.memory:
        search.newest = (search.newest + 1) % MEMORY
        search.stored = min(search.stored + 1, search.box.memory)
    s = pair_at(search, 0)
    y = s + packs
    for i in range(packs):
        s[i] = search.trial[i] - search.u[i]
        y[i] = search.trial_g[i] - search.g[i]
        moved = pack_below(zero, pack_max(s[i], -s[i]))
        curved = curved + s[i] * y[i]
        spread = spread + (moved * y[i]) * (y[i] * search.metric[i])
    if pack_sum(curved) > 0.0 and pack_sum(spread) > 0.0:
        search.gain = min(pack_sum(curved) / pack_sum(spread), 1e3 * search.gain)
    else:
        search.gain *= 4.0 * search.step
        search.stored = 0
    search.gain = min(max(search.gain, 1e-30), 1e30)
