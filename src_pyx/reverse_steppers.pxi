# One step back: the exact adjoint of RK4 or of a map, for the model above.

cdef struct Seeds:
    # How the cost depends directly on one step's stages.
    const double* running  # by state, for each unit of time
    const real* states  # by stage and state, or NULL
    const real* flows  # by stage and flow rate, or NULL


cdef inline void pull_back(
    Frame* frame, Index stage, const real* x, const real* slope_bar, const real* flows_bar,
    real* x_bar, real* controls_bar,
) noexcept nogil:
    vjp(
        frame.shape, frame.t + stage_offset(stage) * frame.h, <const State*> x,
        <const Parameters*> frame.params, <Rates*> frame.rates, <const State*> slope_bar,
        <const Flows*> flows_bar, <State*> x_bar, <Controls*> controls_bar,
    )


cdef inline void backward_stage(
    Frame* frame, Index stage, real* work, const real* kept_states, Seeds* seeds,
    const real* next_bar, real* x_bar, real* controls_bar,
) noexcept nogil:
    cdef Index i, n = frame.shape.states, m = frame.shape.flows
    cdef real* slope_bar = work
    cdef real* probe_bar = slope_bar + n
    cdef real* total = probe_bar + n
    cdef real* flows_bar = total + n
    cdef double weight = frame.h * stage_weight(frame.shape, stage)
    cdef double reach = frame.h * stage_offset(stage + 1)
    cdef bint last = stage == stages_of(frame.shape) - 1
    if frame.shape.program != NULL:  # work in a tape's own registers
        slope_bar = frame.rates + frame.shape.program.seeds
        probe_bar, flows_bar = frame.rates + frame.shape.program.adjoints, slope_bar + n
    for i in range(n):
        if frame.shape.discrete:
            slope_bar[i] = next_bar[i]
            total[i] = constant(0.0)
        elif last:
            slope_bar[i] = weight * next_bar[i]
            total[i] = next_bar[i]
        else:
            slope_bar[i] = weight * next_bar[i] + reach * probe_bar[i]
    for i in range(m):
        # Adding -0.0 changes nothing, so the compiler drops the term; it must keep + 0.0.
        flows_bar[i] = seeds.flows[stage * m + i] if seeds.flows != NULL else constant(-0.0)
    pull_back(frame, stage, kept_states + stage * n, slope_bar, flows_bar, probe_bar, controls_bar)
    for i in range(n):
        probe_bar[i] = probe_bar[i] + weight * seeds.running[i]
        if seeds.states != NULL:
            probe_bar[i] = probe_bar[i] + seeds.states[stage * n + i]
        total[i] = total[i] + probe_bar[i]
    if stage == 0:
        copy(x_bar, total, n)


cdef inline void step_backward(
    Frame* frame, const real* kept_states, Seeds* seeds, const real* next_bar, real* x_bar,
    real* controls_bar,
) noexcept nogil:
    """The exact reverse of `step_forward`: from d cost / d x_next to d cost / d x, adding to the
    controls' adjoints."""
    cdef real[5 * SMALL] stack
    cdef real* work = frame.spill
    cdef real* sums
    cdef Index controls = frame.shape.controls
    if is_small(frame.shape):
        work = stack
    sums = work + 3 * frame.shape.states + frame.shape.flows
    copy(sums, controls_bar, controls)
    if not frame.shape.discrete:
        backward_stage(frame, 3, work, kept_states, seeds, next_bar, x_bar, sums)
        backward_stage(frame, 2, work, kept_states, seeds, next_bar, x_bar, sums)
        backward_stage(frame, 1, work, kept_states, seeds, next_bar, x_bar, sums)
    backward_stage(frame, 0, work, kept_states, seeds, next_bar, x_bar, sums)
    copy(controls_bar, sums, controls)
