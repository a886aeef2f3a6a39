# COVID-19 in Morocco, a daily map (Kada and others, doi 10.28919/jmcs/4817).

cdef struct State:
    real S, Iw, I, C, R

cdef struct Controls:
    real u, v, w

cdef struct Parameters:
    real Lambda1, Lambda2, Lambda3, mu, delta, alpha1, alpha2, alpha3, beta1, beta2
    real gamma1, gamma2, gamma3, N

cdef struct Flows:
    real infections, deaths

cdef struct Rates:
    real per_N, surface, beta1, beta2, cure_Iw, cure_I, cure_C, survive, stay_Iw, stay_I, stay_C


cdef inline Shape dimensions(Shape given) noexcept nogil:
    return Shape(
        states=5, controls=3, flows=2, params=14, rates=11, parts=1, stepper=MAP, program=NULL
    )


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    if new_params:
        r.per_N = constant(1.0) / p.N
        r.survive = 1.0 - p.mu
    r.surface = p.alpha3 * (1.0 - c.u)
    r.beta1 = (1.0 - c.v) * p.beta1 * r.per_N
    r.beta2 = (1.0 - c.v) * p.beta2 * r.per_N
    r.cure_Iw = p.gamma1 + c.w
    r.cure_I = p.gamma2 + c.w
    r.cure_C = p.gamma3 + c.w
    r.stay_Iw = r.survive - p.alpha1 - r.cure_Iw
    r.stay_I = r.survive - p.alpha2 - r.cure_I
    r.stay_C = r.survive - p.delta - r.cure_C


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* new, Flows* flows
) noexcept nogil:
    cdef real infection = x.S * (r.surface + r.beta1 * x.Iw + r.beta2 * x.I)
    new.S = p.Lambda1 + r.survive * x.S - infection
    new.Iw = p.Lambda2 + r.stay_Iw * x.Iw + infection
    new.I = p.Lambda3 + p.alpha1 * x.Iw + r.stay_I * x.I
    new.C = p.alpha2 * x.I + r.stay_C * x.C
    new.R = r.cure_Iw * x.Iw + r.cure_I * x.I + r.cure_C * x.C + r.survive * x.R
    flows.infections = infection
    flows.deaths = p.delta * x.C


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* new_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    cdef real force = r.surface + r.beta1 * x.Iw + r.beta2 * x.I
    cdef real infection_bar = new_bar.Iw - new_bar.S + flows_bar.infections
    cdef real force_bar = infection_bar * x.S
    x_bar.S = r.survive * new_bar.S + infection_bar * force
    x_bar.Iw = (
        r.stay_Iw * new_bar.Iw + p.alpha1 * new_bar.I + r.cure_Iw * new_bar.R + force_bar * r.beta1
    )
    x_bar.I = (
        r.stay_I * new_bar.I + p.alpha2 * new_bar.C + r.cure_I * new_bar.R + force_bar * r.beta2
    )
    x_bar.C = r.stay_C * new_bar.C + r.cure_C * new_bar.R + p.delta * flows_bar.deaths
    x_bar.R = r.survive * new_bar.R
    c_bar.u = c_bar.u - force_bar * p.alpha3
    c_bar.v = c_bar.v - force_bar * (p.beta1 * x.Iw + p.beta2 * x.I) * r.per_N
    c_bar.w = c_bar.w + (
        (new_bar.R - new_bar.Iw) * x.Iw + (new_bar.R - new_bar.I) * x.I
        + (new_bar.R - new_bar.C) * x.C
    )
