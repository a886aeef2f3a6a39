# COVID-19 in n strains, with diabetes as a comorbidity (Casimir, Abibelaye and Somdouda, 2026).

cdef struct State:  # then I1..In, C and R
    real S, D, E

cdef struct Controls:
    real u1, u2

cdef struct Parameters:  # then the vectors phi, gamma_strain and mu_strain
    real Omega, alpha, beta, delta, mu, gamma, delta1, lam, delta2, immunised

cdef struct Flows:
    real infections, deaths, deaths_diabetic, deaths_other

cdef struct Strain:
    real onset, recovery, death, leave

cdef struct Rates:  # then one Strain a strain
    real beta, immunise, onset_C, leave_S, leave_D, leave_E, leave_C, leave_R


cdef inline Shape dimensions(Shape given) noexcept nogil:
    cdef Index n = given.parts
    return Shape(
        states=5 + n, controls=2, flows=4, params=10 + 3 * n, rates=8 + 4 * n, parts=n,
        stepper=RK4, program=NULL,
    )


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    cdef Index j, n = shape.parts
    cdef const real* phi = <const real*> (p + 1)
    cdef Strain* strain
    cdef real Phi = constant(0.0)
    if new_params:
        for j in range(n):
            strain = <Strain*> (r + 1) + j
            strain.onset = p.alpha * phi[j]
            strain.recovery, strain.death = phi[n + j], phi[2 * n + j]
            strain.leave = strain.death + strain.recovery + p.mu
            Phi = Phi + phi[j]
        r.onset_C = (1.0 - p.alpha) * Phi
        r.leave_E = p.mu + Phi
        r.leave_C = p.mu + p.delta1 + p.gamma
        r.leave_R = p.delta + p.mu
    r.beta = (1.0 - c.u1) * p.beta
    r.immunise = p.immunised * c.u2
    r.leave_S = p.mu + p.lam + c.u2
    r.leave_D = p.delta2 + p.mu + c.u2


cdef inline real infectious_of(Index n, const State* x) noexcept nogil:
    """C + sum_j I_j"""
    cdef const real* I = <const real*> (x + 1)
    cdef real total = I[n]
    cdef Index j
    for j in range(n):
        total = total + I[j]
    return total


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    cdef Index j, n = shape.parts
    cdef const Strain* strain
    cdef const real* I = <const real*> (x + 1)
    cdef real* dI = <real*> (dx + 1)
    cdef real C = I[n], R = I[n + 1], infectious = infectious_of(n, x)
    cdef real force = r.beta * infectious / (x.S + x.D + (x.E + R) + infectious)
    cdef real infection = force * (x.S + x.D)
    cdef real dR = r.immunise * (x.S + x.D) - r.leave_R * R, deaths_other = constant(0.0)
    dx.S = p.Omega + p.delta * R - r.leave_S * x.S - force * x.S
    dx.D = p.lam * x.S + p.gamma * C - r.leave_D * x.D - force * x.D
    dx.E = infection - r.leave_E * x.E
    for j in range(n):
        strain = <Strain*> (r + 1) + j
        dI[j] = strain.onset * x.E - strain.leave * I[j]
        dR = dR + strain.recovery * I[j]
        deaths_other = deaths_other + strain.death * I[j]
    dI[n] = r.onset_C * x.E - r.leave_C * C
    dI[n + 1] = dR
    flows.infections = infection
    flows.deaths_diabetic = p.delta1 * C
    flows.deaths_other = deaths_other
    flows.deaths = flows.deaths_diabetic + deaths_other


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    cdef Index j, n = shape.parts
    cdef const Strain* strain
    cdef const real* dI_bar = <const real*> (dx_bar + 1)
    cdef real* I_bar = <real*> (x_bar + 1)
    cdef real dC_bar = dI_bar[n], dR_bar = dI_bar[n + 1], R = (<const real*> (x + 1))[n + 1]
    cdef real infectious = infectious_of(n, x)
    cdef real per_N = constant(1.0) / (x.S + x.D + (x.E + R) + infectious)
    cdef real force = r.beta * infectious * per_N
    cdef real infection_bar = dx_bar.E + flows_bar.infections
    cdef real infect_S_bar = infection_bar - dx_bar.S, infect_D_bar = infection_bar - dx_bar.D
    cdef real contact_bar = infect_S_bar * (x.S * per_N) + infect_D_bar * (x.D * per_N)
    cdef real N_bar = -contact_bar * force
    cdef real infectious_bar = contact_bar * (r.beta - force)
    cdef real deaths_other_bar = flows_bar.deaths + flows_bar.deaths_other
    cdef real E_bar = r.onset_C * dC_bar - r.leave_E * dx_bar.E
    x_bar.S = (
        p.lam * dx_bar.D + r.immunise * dR_bar - r.leave_S * dx_bar.S + force * infect_S_bar + N_bar
    )
    x_bar.D = r.immunise * dR_bar - r.leave_D * dx_bar.D + force * infect_D_bar + N_bar
    for j in range(n):
        strain = <Strain*> (r + 1) + j
        E_bar = E_bar + strain.onset * dI_bar[j]
        I_bar[j] = (
            strain.death * deaths_other_bar + strain.recovery * dR_bar - strain.leave * dI_bar[j]
            + infectious_bar
        )
    x_bar.E = E_bar + N_bar
    I_bar[n] = (
        p.delta1 * (flows_bar.deaths + flows_bar.deaths_diabetic) + p.gamma * dx_bar.D
        - r.leave_C * dC_bar + infectious_bar
    )
    I_bar[n + 1] = p.delta * dx_bar.S - r.leave_R * dR_bar + N_bar
    c_bar.u1 = c_bar.u1 - contact_bar * (p.beta * infectious)
    c_bar.u2 = c_bar.u2 + (p.immunised * (x.S + x.D) * dR_bar - x.S * dx_bar.S - x.D * dx_bar.D)
