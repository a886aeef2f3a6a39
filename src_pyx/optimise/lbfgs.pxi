# The search direction of projected L-BFGS: the two-loop recursion of Nocedal (1980),
# doi 10.1090/S0025-5718-1980-0572855-7, within the two-metric projection of Bertsekas (1982),
# doi 10.1137/0320018. With no memory it is the forward-backward sweep, with the spectral step of
# Barzilai and Borwein (1988), doi 10.1093/imanum/8.1.141.

# The usual scaling reflects the directions of most curvature. In the rest only the effort curves,
# for which 1 is right, so a smaller scaling is raised by this factor.
cdef double SCALING_BOOST = 1.5
cdef double FREE_SCALING_LIMIT = 1e6  # of the free controls' scaling, over that of all controls
cdef double SCALING_GROWTH_LIMIT = 1e3  # in one iteration
cdef double NONCONVEX_GROWTH = 4.0  # of the step, after one with no positive curvature
cdef double LEAST_SCALING = 1e-30
cdef double LARGEST_SCALING = 1e30


cdef inline Index slot_at(Search* search, Index age) noexcept nogil:
    return (search.newest - age + MEMORY) % MEMORY


cdef inline Pack* pair_at(Search* search, Index age) noexcept nogil:
    return search.pairs + 2 * search.box.packs * slot_at(search, age)


cdef void reset_memory(Search* search) noexcept nogil:
    search.stored = search.newest = 0
    search.scaling = 1.0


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


cdef void two_loop_recursion(Search* search, bint same_free) noexcept nogil:
    """Turn the free part of the gradient into a quasi-Newton direction."""
    cdef Index i, age, slot, used = 0, packs = search.box.packs
    cdef Pack* q = search.direction
    cdef const Pack* s[MEMORY]
    cdef double[MEMORY] alpha, curvature
    cdef double scaling = search.scaling, along
    for age in range(search.stored):
        slot, s[used] = slot_at(search, age), pair_at(search, age)
        if age == 0 or not same_free:
            search.curvature[slot] = free_dot(search, s[used], s[used] + packs)
        curvature[used] = search.curvature[slot]
        used += curvature[used] > 0.0
    if used:
        for i in range(packs):
            q[i] = search.metric[i] * s[0][packs + i]
        scaling = curvature[0] / free_dot(search, q, s[0] + packs)
        scaling = max(scaling, min(SCALING_BOOST * scaling, 1.0))
        scaling = min(scaling, FREE_SCALING_LIMIT * search.scaling)
    for i in range(packs):
        q[i] = -search.free[i] * search.g[i]
    along = free_dot(search, s[0], q) if used else 0.0
    for i in range(used):
        alpha[i] = along / curvature[i]
        along = add_and_dot(search, -alpha[i], s[i] + packs, s[min(i + 1, used - 1)])
    for i in range(packs):
        q[i] = scaling * search.metric[i] * q[i]
    along = free_dot(search, s[used - 1] + packs, q) if used else 0.0
    for i in range(used - 1, -1, -1):
        along = add_and_dot(search, alpha[i] - along / curvature[i], s[i], s[max(i - 1, 0)] + packs)


cdef void search_direction(Search* search) noexcept nogil:
    """Quasi-Newton for the controls that a gradient step leaves inside their bounds, and that
    gradient step for the rest."""
    cdef const Box* box = search.box
    cdef Index i, packs = box.packs
    cdef Pack* q = search.direction
    cdef Pack* free = search.free
    cdef Pack target, inside, along, changes = pack_of(0.0)
    for i in range(packs):
        target = search.u[i] - search.scaling * search.metric[i] * search.g[i]
        inside = pack_below(box.low[i], target) * pack_below(target, box.high[i])
        changes = pack_max(pack_max(inside - free[i], free[i] - inside), changes)
        free[i] = inside
    two_loop_recursion(search, pack_sum(changes) == 0.0)
    along = pack_of(0.0)
    for i in range(packs):
        q[i] = q[i] - (1.0 - free[i]) * (search.scaling * search.metric[i] * search.g[i])
        along = along - search.g[i] * (clipped(box, i, search.u[i] + q[i]) - search.u[i])
    search.step = 1.0
    if pack_sum(along) > LARGEST_DECREASE * search.magnitude > 0.0:
        search.step = max(LARGEST_DECREASE * search.magnitude / pack_sum(along), LEAST_FIRST_STEP)


cdef void update_memory(Search* search) noexcept nogil:
    """Store an accepted step's curvature pair, and set the spectral step from it."""
    cdef Index i, packs = search.box.packs
    cdef Pack* s
    cdef Pack* y
    cdef Pack moved, sy = pack_of(0.0), yy = pack_of(0.0), zero = pack_of(0.0)
    if search.box.memory:
        search.newest = (search.newest + 1) % MEMORY
        search.stored = min(search.stored + 1, search.box.memory)
    s = pair_at(search, 0)
    y = s + packs
    for i in range(packs):
        s[i] = search.trial[i] - search.u[i]
        y[i] = search.trial_g[i] - search.g[i]
        moved = pack_below(zero, pack_max(s[i], -s[i]))
        sy = sy + s[i] * y[i]
        yy = yy + (moved * y[i]) * (y[i] * search.metric[i])
    if pack_sum(sy) > 0.0 and pack_sum(yy) > 0.0:
        search.scaling = min(
            pack_sum(sy) / pack_sum(yy), SCALING_GROWTH_LIMIT * search.scaling
        )
    else:
        search.scaling *= NONCONVEX_GROWTH * search.step
        search.stored = 0
    search.scaling = min(max(search.scaling, LEAST_SCALING), LARGEST_SCALING)
