# One step forward, by classical RK4 or by a map, for the model above.

cdef struct Frame:
    # What a step reads besides the state. Blocks of members follow one another in each array.
    Shape shape
    double t, h
    const real* params
    real* rates
    real* spill  # `spill_size` values a block, for a model too large for the stack


cdef inline void hold(
    Shape shape, const real* params, const real* controls, real* rates, bint new_params
) noexcept nogil:
    combine(
        shape, <const Parameters*> params, <const Controls*> controls, <Rates*> rates, new_params
    )


cdef inline void derivative(
    Frame* frame, Index stage, Index block, const real* x, real* slope, real* flow_rates
) noexcept nogil:
    rhs(
        frame.shape, frame.t + stage_offset(stage) * frame.h, <const State*> x,
        <const Parameters*> (frame.params + block * frame.shape.params),
        <Rates*> (frame.rates + block * frame.shape.rates), <State*> slope, <Flows*> flow_rates,
    )


cdef inline void take_slope(
    Frame* frame, Index stage, Index count, const piece* start, const piece* slope, piece* probe,
    piece* total, piece* end,
) noexcept nogil:
    """Add a stage's share to the step, and find where the next stage reads, if `probe` is given."""
    cdef Index i
    cdef double weight = frame.h * stage_weight(frame.shape, stage)
    cdef double reach = frame.h * stage_offset(stage + 1)
    cdef piece here, rate, so_far
    for i in range(count * PIECES):
        here, rate = start[i], slope[i]
        so_far = (total[i] if stage else here) + weight * rate
        if stage == stages_of(frame.shape) - 1:
            end[i] = so_far
        else:
            total[i] = so_far
            if probe != NULL:
                probe[i] = here + reach * rate


cdef inline void block_stage(
    Frame* frame, Index stage, Index block, real* work, const real* x, real* x_next, real* counts,
    real* kept_states, real* kept_rates,
) noexcept nogil:
    cdef Index n = frame.shape.states, m = frame.shape.flows
    cdef real* slope = work
    cdef real* probe = slope + n + m + block * (2 * n + m)
    cdef real* total = probe + n
    cdef real* counted = total + n
    if frame.shape.program != NULL:  # work in a tape's own registers, which hold one block
        slope, probe = frame.rates + frame.shape.program.results, frame.rates + 1
    cdef real* flow_rates = slope + n
    x, x_next = x + block * n, x_next + block * n
    derivative(frame, stage, block, <const real*> probe if stage else x, slope, flow_rates)
    if frame.shape.discrete:
        copy(x_next, slope, n)
    else:
        take_slope(
            frame, stage, n, <const piece*> x, <piece*> slope, <piece*> probe, <piece*> total,
            <piece*> x_next,
        )
    if counts != NULL:
        counts += block * m
        take_slope(
            frame, stage, m, <piece*> counts, <piece*> flow_rates, NULL, <piece*> counted,
            <piece*> counts,
        )
    if kept_states != NULL and stage < stages_of(frame.shape) - 1:
        copy(kept_states + (stage + 1) * n, probe, n)
    if kept_rates != NULL:
        copy(kept_rates + stage * m, flow_rates, m)


cdef inline void forward_stage(
    Frame* frame, Index stage, Index blocks, real* work, const real* x, real* x_next,
    real* counts, real* kept_states, real* kept_rates,
) noexcept nogil:
    # No loop, which compilers decline to unroll for the larger models.
    block_stage(frame, stage, 0, work, x, x_next, counts, kept_states, kept_rates)
    if blocks == 2:
        block_stage(frame, stage, 1, work, x, x_next, counts, NULL, NULL)


cdef inline void step_forward(
    Frame* frame, Index blocks, const real* x, real* x_next, real* counts, real* kept_states,
    real* kept_rates,
) noexcept nogil:
    """Advance x to x_next, which may be the same array.

    Each of the last three may be NULL: `counts` are cumulative flows to add to, and the others
    receive each later stage's state and each stage's flow rates.
    """
    cdef real[5 * SMALL * BLOCKS] stack
    cdef real* work = frame.spill
    if is_small(frame.shape):
        work = stack
    forward_stage(frame, 0, blocks, work, x, x_next, counts, kept_states, kept_rates)
    if not frame.shape.discrete:
        forward_stage(frame, 1, blocks, work, x, x_next, counts, kept_states, kept_rates)
        forward_stage(frame, 2, blocks, work, x, x_next, counts, kept_states, kept_rates)
        forward_stage(frame, 3, blocks, work, x, x_next, counts, kept_states, kept_rates)
