# COVID-19 among people with diabetes (Imken, Idrissi Fatmi and Elamari, doi 10.28919/cmbn/8264).

cdef struct State:
    real D, Dc, Dcp, H, R

cdef struct Controls:
    real u, v, w

cdef struct Parameters:
    real recruitment, mu, beta1, beta2, alpha1, alpha2, alpha3, alpha4, delta, sigma, lam

cdef struct Flows:
    real infections, deaths

cdef struct Rates:
    real beta1, beta2, admit_Dc, admit_Dcp, leave_Dc, leave_Dcp, leave_H, leave_R


cdef inline Shape dimensions(Shape given) noexcept nogil:
    return Shape(
        states=5, controls=3, flows=2, params=11, rates=8, parts=1, stepper=RK4, program=NULL
    )


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    if new_params:
        r.leave_H = p.alpha4 + p.delta + p.mu
        r.leave_R = p.sigma + p.mu
    r.beta1 = (1.0 - c.u) * p.beta1
    r.beta2 = (1.0 - c.u) * p.beta2
    r.admit_Dc = p.lam + c.v + c.w
    r.admit_Dcp = p.alpha3 + c.w
    r.leave_Dc = r.admit_Dc + p.alpha1 + p.alpha2 + p.mu
    r.leave_Dcp = r.admit_Dcp + p.mu


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    cdef real N = (x.D + x.Dc) + (x.Dcp + x.H + x.R)
    cdef real infection = x.D * (r.beta1 * x.Dc + r.beta2 * x.Dcp) / N
    dx.D = p.recruitment + p.sigma * x.R - p.mu * x.D - infection
    dx.Dc = infection - r.leave_Dc * x.Dc
    dx.Dcp = p.alpha2 * x.Dc - r.leave_Dcp * x.Dcp
    dx.H = r.admit_Dc * x.Dc + r.admit_Dcp * x.Dcp - r.leave_H * x.H
    dx.R = p.alpha1 * x.Dc + p.alpha4 * x.H - r.leave_R * x.R
    flows.infections = infection
    flows.deaths = p.delta * x.H


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    cdef real per_N = constant(1.0) / ((x.D + x.Dc) + (x.Dcp + x.H + x.R))
    cdef real force = (r.beta1 * x.Dc + r.beta2 * x.Dcp) * per_N
    cdef real infection_bar = dx_bar.Dc - dx_bar.D + flows_bar.infections
    cdef real contact_bar = infection_bar * (x.D * per_N)
    cdef real N_bar = -contact_bar * force
    cdef real admit_Dc_bar = (dx_bar.H - dx_bar.Dc) * x.Dc
    x_bar.D = N_bar + infection_bar * force - p.mu * dx_bar.D
    x_bar.Dc = (
        p.alpha2 * dx_bar.Dcp + r.admit_Dc * dx_bar.H + p.alpha1 * dx_bar.R - r.leave_Dc * dx_bar.Dc
        + contact_bar * r.beta1 + N_bar
    )
    x_bar.Dcp = r.admit_Dcp * dx_bar.H - r.leave_Dcp * dx_bar.Dcp + contact_bar * r.beta2 + N_bar
    x_bar.H = p.delta * flows_bar.deaths + p.alpha4 * dx_bar.R - r.leave_H * dx_bar.H + N_bar
    x_bar.R = p.sigma * dx_bar.D - r.leave_R * dx_bar.R + N_bar
    c_bar.u = c_bar.u - contact_bar * (p.beta1 * x.Dc + p.beta2 * x.Dcp)
    c_bar.v = c_bar.v + admit_Dc_bar
    c_bar.w = c_bar.w + admit_Dc_bar + (dx_bar.H - dx_bar.Dcp) * x.Dcp
