# COVID-19 in three forms, DR Congo (Ndondo and others, doi 10.1016/j.rinp.2021.104096).

cdef struct State:
    real s, e
    real[3] i
    real r, d

cdef struct Controls:
    real xi1, xi2

cdef struct Parameters:
    real a, beta, mu
    real[3] rho, gamma, death, gamma_star

cdef struct Flows:
    real infections, deaths

cdef struct Rates:
    real beta, leave_e
    real[3] cure, leave_i


cdef inline Shape dimensions(Shape given) noexcept nogil:
    return Shape(
        states=7, controls=2, flows=2, params=15, rates=8, parts=3, stepper=RK4, program=NULL
    )


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    cdef Index k
    r.beta = p.beta * (1.0 - c.xi1)
    r.leave_e = p.mu + p.rho[0] + p.rho[1] + p.rho[2]
    for k in range(3):
        r.cure[k] = p.gamma[k] + p.gamma_star[k] * c.xi2
        r.leave_i[k] = p.mu + r.cure[k] + p.death[k]


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    cdef Index k
    cdef real infection = r.beta * x.s * (x.i[0] + x.i[1] + x.i[2])
    dx.s = p.a - p.mu * x.s - infection
    dx.e = infection - r.leave_e * x.e
    for k in range(3):
        dx.i[k] = p.rho[k] * x.e - r.leave_i[k] * x.i[k]
    dx.r = r.cure[0] * x.i[0] + r.cure[1] * x.i[1] + r.cure[2] * x.i[2] - p.mu * x.r
    dx.d = p.death[0] * x.i[0] + p.death[1] * x.i[1] + p.death[2] * x.i[2]
    flows.infections = infection
    flows.deaths = dx.d


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    cdef Index k
    cdef real infected = x.i[0] + x.i[1] + x.i[2]
    cdef real infection_bar = dx_bar.e - dx_bar.s + flows_bar.infections
    cdef real deaths_bar = dx_bar.d + flows_bar.deaths
    x_bar.s = infection_bar * (r.beta * infected) - p.mu * dx_bar.s
    x_bar.e = -r.leave_e * dx_bar.e
    for k in range(3):
        x_bar.e = x_bar.e + p.rho[k] * dx_bar.i[k]
        x_bar.i[k] = (
            r.cure[k] * dx_bar.r + p.death[k] * deaths_bar - r.leave_i[k] * dx_bar.i[k]
            + infection_bar * (r.beta * x.s)
        )
        c_bar.xi2 = c_bar.xi2 + p.gamma_star[k] * x.i[k] * (dx_bar.r - dx_bar.i[k])
    x_bar.r = -p.mu * dx_bar.r
    x_bar.d = constant(0.0)
    c_bar.xi1 = c_bar.xi1 - infection_bar * (p.beta * x.s * infected)
