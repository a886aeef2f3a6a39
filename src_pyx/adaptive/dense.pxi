# One lane's values within a step, and their distance from those of the pass before.

cdef inline void interpolate(
    Attempt* attempt, Index lane, const double* weights, Index first, Index count, double* result
) noexcept nogil:
    """So many rows from `first` on. A lone member's lie side by side, and fill vector registers."""
    cdef Attempt a = attempt[0]  # which no store can alias
    cdef double[PAIR_STAGES] w
    cdef Pack total
    cdef Index stage, at, i = 0
    scalar.copy(w, weights, PAIR_STAGES)
    while a.width == 1 and i + PACK_WIDTH <= count:
        total = w[0] * (<Pack*> (a.stages[0] + first + i))[0]
        for stage in range(1, PAIR_STAGES):
            total = total + w[stage] * (<Pack*> (a.stages[stage] + first + i))[0]
        (<Pack*> (result + i))[0] = (<Pack*> (a.x + first + i))[0] + total
        i += PACK_WIDTH
    while i < count:
        at = (first + i) * a.width + lane
        result[i] = a.x[at] + scalar.weighted_stages(&a, w, PAIR_STAGES, at)
        i += 1


cdef inline void compare(
    const double* values, Index count, double* earlier, double* distance, double* size
) noexcept nogil:
    """Raise each distance and size to that of the values, which then become the earlier ones."""
    cdef Index i, packs = count // PACK_WIDTH
    cdef Pack value
    for i in range(packs):
        value = (<const Pack*> values)[i]
        (<Pack*> distance)[i] = pack_max(
            lanes.absolute(value - (<Pack*> earlier)[i]), (<Pack*> distance)[i]
        )
        (<Pack*> size)[i] = pack_max(lanes.absolute(value), (<Pack*> size)[i])
        (<Pack*> earlier)[i] = value
    for i in range(packs * PACK_WIDTH, count):
        distance[i] = max(distance[i], fabs(values[i] - earlier[i]))
        earlier[i], size[i] = values[i], max(size[i], fabs(values[i]))
