# The loops see plain arrays of `real`. These functions pass them to the model as its structs.

cdef struct Frame:
    # What a step reads besides the state. Blocks of members follow one another in each array.
    Shape shape
    double t, h
    const real* params
    real* rates
    real* spill  # `spill_size` values a block, for a model too large for the stack


cdef inline inlined precompute(
    Shape shape, const real* params, const real* controls, real* rates, bint new_params
) noexcept nogil:
    combine(
        shape, <const Parameters*> params, <const Controls*> controls, <Rates*> rates, new_params
    )


cdef inline inlined derivative(
    Frame* frame, Index stage, Index block, const real* x, real* slope, real* flow_rates
) noexcept nogil:
    rhs(
        frame.shape, frame.t + stage_node(frame.shape, stage) * frame.h, <const State*> x,
        <const Parameters*> (frame.params + block * frame.shape.params),
        <Rates*> (frame.rates + block * frame.shape.rates), <State*> slope, <Flows*> flow_rates,
    )


cdef inline inlined pull_back(
    Frame* frame, Index stage, const real* x, const real* slope_bar, const real* flows_bar,
    real* x_bar, real* controls_bar,
) noexcept nogil:
    vjp(
        frame.shape, frame.t + stage_node(frame.shape, stage) * frame.h, <const State*> x,
        <const Parameters*> frame.params, <Rates*> frame.rates, <const State*> slope_bar,
        <const Flows*> flows_bar, <State*> x_bar, <Controls*> controls_bar,
    )


cdef inline Shape shape_of(Shape given) noexcept nogil:
    """The model's sizes. As far as they are constants here, the compiler unrolls the loops."""
    if FIXED_PARTS:
        given.parts = FIXED_PARTS
    return dimensions(given)


cdef inline inlined slopes_by_lane(
    Shape shape, const real* t, const real* x, const real* params, real* rates, real* slopes
) noexcept nogil:
    """The states' and then the flows' rates, with a time for each lane."""
    cdef Frame frame = Frame(shape, NAN, 0.0, params, rates, NULL)
    if shape.program != NULL and shape.program.reads_time:  # as no built-in model does
        copy(rates, t, 1)
    derivative(&frame, 0, 0, x, slopes, slopes + shape.states)
