# A compiled model: the machine code of its tape, which `epicore._native` writes.

include "tape/registers.pxi"
include "tape/as_model.pxi"


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    cdef const NativeSection* sections = shape.program.native[<bint> (WIDTH > 1)]
    if new_params:
        load_parameters(shape.program, p, r)
        sections[<int> OF_PARAMETERS](<double*> r)
    copy(r + 1 + shape.states, c, shape.controls)
    sections[<int> OF_CONTROLS](<double*> r)


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    rhs_along(shape, t, x, NULL, 0.0, r, dx, flows)


cdef inline bint rhs_along(
    Shape shape, double t, const State* x, const State* slope, double offset, Rates* r, State* dx,
    Flows* flows,
) noexcept nogil:
    cdef NativeRates rates = shape.program.rates if slope == NULL else shape.program.rates_along
    load_time(shape.program, t, r)
    return rates(<double*> r, <double*> x, <double*> slope, offset, <double*> dx, <double*> flows)


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    load_time(shape.program, t, r)
    shape.program.vjp(
        <double*> r, <double*> x, <double*> dx_bar, <double*> flows_bar, <double*> x_bar,
        <double*> c_bar,
    )
