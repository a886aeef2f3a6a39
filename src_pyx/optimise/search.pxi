# The state of one member's search within its bounds, and how far it is from stationary.
# The caller evaluates `trial`, so that several searches can share a vector pass.

cdef enum:
    MEMORY = 10  # curvature pairs
    UNROLLED = 4  # vectors hold a multiple of this many packs
    CLEARED_VECTORS = 6  # `u` to `free`, which start as zeros
    SEARCH_VECTORS = 7 + 2 * MEMORY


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
    Pack* free  # 1 for a control that a gradient step leaves inside its bounds, else 0
    Pack* metric  # the diagonal of the first inverse Hessian, before `scaling`
    Pack* pairs  # the last changes of u and g, in a ring
    double[MEMORY] curvature  # of each pair, along the free controls
    Index stored, newest
    double merit, magnitude, residual
    double scaling  # of the metric, as the last step measured it
    double step, slope


cdef void lay_out(Search* search, const Box* box, Pack* block) noexcept nogil:
    search.box = box
    search.u, search.g = block, block + box.packs
    search.trial, search.trial_g = block + 2 * box.packs, block + 3 * box.packs
    search.direction, search.free = block + 4 * box.packs, block + 5 * box.packs
    search.metric, search.pairs = block + 6 * box.packs, block + 7 * box.packs


cdef inline Pack clipped(const Box* box, Index i, Pack value) noexcept nogil:
    return pack_min(box.high[i], pack_max(box.low[i], value))


cdef void accept_trial(Search* search, double merit) noexcept nogil:
    """Make the trial the current point."""
    search.u, search.trial = search.trial, search.u
    search.g, search.trial_g = search.trial_g, search.g
    search.merit = merit


cdef void repeat_point(Search* search) noexcept nogil:
    """Ask for the current point again."""
    memcpy(search.trial, search.u, search.box.packs * sizeof(Pack))


cdef void measure_residual(Search* search, double magnitude) noexcept nogil:
    """Set the metric, and the residual: the longest projected step, in each control's unit."""
    cdef const Box* box = search.box
    cdef Index i
    cdef double per_step = max(magnitude / box.steps, LEAST_STEP_COST)
    cdef Pack u, unit, per_unit, least_curvature, move
    cdef Pack longest = pack_of(0.0), total = pack_of(0.0)
    for i in range(box.packs):
        u = search.u[i]
        unit = pack_max(box.unit[i], pack_min(box.high[i] - box.low[i], pack_max(u, -u)))
        per_unit = pack_of(1.0) / unit
        least_curvature = LEAST_EFFORT * per_step * per_unit * per_unit
        search.metric[i] = pack_of(1.0) / pack_max(box.effort[i], least_curvature)
        move = clipped(box, i, u - search.metric[i] * search.g[i]) - u
        longest = pack_max(
            move * box.effort[i] * (move * (COSTLY_UNIT_SQUARED / per_step)), longest
        )
        move = move * per_unit
        longest = pack_max(move * move, longest)
        total = total + move
    search.magnitude = magnitude
    # A maximum would skip a NaN, and an overflow must not pass for convergence.
    cdef bint finite = isfinite(pack_sum(total) + per_step)
    search.residual = sqrt(pack_largest(longest)) if finite else INFINITY
