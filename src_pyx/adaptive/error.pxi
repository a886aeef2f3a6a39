# The measure of a step's error.
#
# A state's error is relative to its present size, far below its peak too, since an epidemic grows
# back from whatever is left in a trough. Most never do, so the first passes are lenient there.

cdef inline Pack error_scale(const Batch* b, Index at) noexcept nogil:
    cdef Pack size = pack_max(pack_abs(load(b.x + at)), pack_abs(load(b.x_next + at)))
    cdef Pack peak = load(b.peak + at)
    # A trough begins at this share of the peak.
    size = pack_max(pack_min(b.leniency * size, 1e-2 * peak), size)
    return size + (load(b.floor + at) + b.depth * peak)


cdef inline double scale_of_state(const Batch* b, Index at) noexcept nogil:
    return lane_of(error_scale(b, at - at % PACK_WIDTH), at % PACK_WIDTH)


cdef double error_of_state(const Batch* b, Index at, double h) noexcept nogil:
    cdef Pack error
    weigh_error(b.pair, b.stages + at - at % PACK_WIDTH, b.span, &error)
    return fabs(lane_of(error, at % PACK_WIDTH)) * (1.0 if b.pair == RODAS else h)


cdef inline inlined measure_error(const Batch* b, Bundle* bundle, Pair pair) noexcept nogil:
    cdef Index _, at = bundle.at, span = b.span, last = end_of(pair) * span
    cdef Pack error, x_next, worst = pack_of(0.0), lowest = worst
    # A maximum skips a NaN, and this keeps one: in a state, its error or its interpolant.
    cdef Pack poison = worst
    for _ in range(b.state_packs):
        x_next = load(b.x_next + at)
        weigh_error(pair, b.stages + at, span, &error)
        worst = pack_max(pack_abs(error) / error_scale(b, at), worst)
        lowest = pack_min(x_next, lowest)
        poison = poison + 0.0 * (x_next + error + load(b.stages + last + at))
        at += b.stride
    for _ in range(b.size_packs - b.state_packs):
        poison = poison + 0.0 * (load(b.x_next + at) + load(b.stages + last + at))
        at += b.stride
    if b.lone:
        worst, poison = pack_of(pack_largest(worst)), pack_of(pack_sum(poison))
        lowest = pack_of(-pack_largest(-lowest))
    if pair != RODAS:  # whose stages are changes, not slopes
        worst = worst * bundle.h
    bundle.lowest, bundle.ratio = lowest, worst / bundle.tol + poison
