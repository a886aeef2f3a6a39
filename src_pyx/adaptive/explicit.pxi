# The stages of an explicit pair. The first is the slope at the step's start, which is known.

cdef inline inlined explicit_stage(
    Simulator model, Batch* b, Pair pair, Index stage
) noexcept nogil:
    if stage > end_of(pair):
        return
    cdef Index end = end_of(pair), j, at, stop, span = b.span, stride = b.stride
    cdef Index length = stride * (b.size_packs if stage == end else b.state_packs)
    cdef double* target = b.x_next if stage == end else b.stage_x
    cdef const double* x = b.x
    cdef double* stages = b.stages
    cdef const Bundle* bundle
    cdef double node
    cdef Pack h, slope
    read_nodes(pair, stage, &node)
    for j in range(b.moving_count):
        bundle = b.moving[j]
        at, stop, h = bundle.at, bundle.at + length, spread(b, bundle.h)
        store(b.stage_t + at, bundle.t + node * h)
        while True:
            weigh_matrix(pair, stage, stages + at, span, &slope)
            store(target + at, load(x + at) + h * slope)
            at += stride
            if at == stop:
                break
    read_slopes(model, b, target, stages + stage * span)


cdef inline inlined explicit_step(Simulator model, Batch* b, Pair pair) noexcept nogil:
    # Written out, so that each stage gets its own sum.
    explicit_stage(model, b, pair, 1)
    explicit_stage(model, b, pair, 2)
    explicit_stage(model, b, pair, 3)
    explicit_stage(model, b, pair, 4)
    explicit_stage(model, b, pair, 5)
    explicit_stage(model, b, pair, 6)
    explicit_stage(model, b, pair, 7)
    explicit_stage(model, b, pair, 8)
    explicit_stage(model, b, pair, 9)
