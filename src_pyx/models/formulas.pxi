# A user's own model, whose tape is interpreted.

include "tape/interpreter.pxi"
include "tape/as_model.pxi"


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    tape_precompute(shape.program, p, c, r, new_params)


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    transfer(r + 1, x, shape.states)
    tape_run(shape.program, FORWARD, t, r)
    transfer(dx, r + shape.program.results, shape.states)
    transfer(flows, r + shape.program.results + shape.states, shape.flows)


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    copy(r + 1, x, shape.states)
    transfer(r + shape.program.seeds, dx_bar, shape.states)
    transfer(r + shape.program.seeds + shape.states, flows_bar, shape.flows)
    tape_run(shape.program, REVERSE, t, r)
    transfer(x_bar, r + shape.program.adjoints, shape.states)
    accumulate(c_bar, r + shape.program.adjoints + shape.states, shape.controls)
