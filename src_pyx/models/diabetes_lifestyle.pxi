# Diabetes and lifestyle by age group, reconstructed from Kouidere, Khajji, Balatif and Rachik
# (doi 10.1007/s12190-020-01474-w).

ctypedef real State  # P, E, D and C, each with one entry a group
ctypedef real Parameters  # eight vectors in the order of Group, the matrix alpha, and N

cdef enum:
    LEAST_SHARED = 16  # groups

cdef struct Controls:
    real u, v, w

cdef struct Flows:
    real complications, deaths

cdef struct Group:
    real I1, I2, mu, beta1, beta2, beta3, gamma, delta
    real onset, leave_P, leave_C

cdef struct Rates:  # then one Group a group, and for many groups a `shared_matrix`
    real per_N, influence, treatment


cdef inline Shape dimensions(Shape given) noexcept nogil:
    cdef Index K = given.parts
    return Shape(
        states=4 * K, controls=3, flows=2, params=8 * K + K * K + 1, parts=K,
        rates=3 + 11 * K + (K * K // WIDTH + 2 if WIDTH > 1 and K >= LEAST_SHARED else 0),
        stepper=RK4, program=NULL,
    )


cdef inline double* shared_matrix(Index K, const Rates* r) noexcept nogil:
    """Plain doubles: the first lane's matrix, and then 1 if all lanes have the same."""
    return <double*> (<Group*> (r + 1) + K)


cdef inline outlined share_matrix(Index K, const Parameters* p, Rates* r) noexcept nogil:
    """A matrix for each lane would soon outgrow the cache."""
    cdef const double* alpha = lanes_of(p + 8 * K)
    cdef Index i, lane
    cdef bint same = True
    for i in range(K * K):
        shared_matrix(K, r)[i] = alpha[i * WIDTH]
        for lane in range(1, WIDTH):
            same &= alpha[i * WIDTH + lane] == alpha[i * WIDTH]
    shared_matrix(K, r)[K * K] = same


cdef inline inlined combine(
    Shape shape, const Parameters* p, const Controls* c, Rates* r, bint new_params
) noexcept nogil:
    cdef Index j, k, K = shape.parts
    cdef Group* g
    if new_params:
        r.per_N = constant(1.0) / p[8 * K + K * K]
        if not FIXED_PARTS and WIDTH > 1 and K >= LEAST_SHARED:
            share_matrix(K, p, r)
    r.influence = (1.0 - c.v) * r.per_N
    r.treatment = c.u
    for k in range(K):
        g = <Group*> (r + 1) + k
        if new_params:
            for j in range(8):
                (<real*> g)[j] = p[j * K + k]
            g.leave_P = g.mu + g.beta1 + g.beta3
        g.onset = g.gamma * (1.0 - c.w)
        g.leave_C = g.mu + g.delta + c.u


cdef inline real long_exposure(
    Index k, Index K, const Parameters* p, const Rates* r, const real* E
) noexcept nogil:
    """As four sums, so that none waits for its last term."""
    cdef const real* alpha = p + 8 * K + k * K
    cdef const double* common = shared_matrix(K, r) + k * K
    cdef real[4] sums
    cdef Index j, part
    fill(sums, 4, 0.0)
    if WIDTH > 1 and shared_matrix(K, r)[K * K]:
        for j in range(0, K - 3, 4):
            for part in range(4):
                sums[part] = sums[part] + constant(common[j + part]) * E[j + part]
    else:
        for j in range(0, K - 3, 4):
            for part in range(4):
                sums[part] = sums[part] + alpha[j + part] * E[j + part]
    for j in range(K - K % 4, K):
        sums[0] = sums[0] + alpha[j] * E[j]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline real exposure_of(
    Index k, Index K, const Parameters* p, const Rates* r, const real* E
) noexcept nogil:
    """sum_j alpha[k][j] E_j"""
    cdef const real* alpha = p + 8 * K + k * K
    cdef real total = alpha[0] * E[0]
    cdef Index j
    if not FIXED_PARTS and K >= LEAST_SHARED:
        return long_exposure(k, K, p, r, E)
    for j in range(1, K):
        total = total + alpha[j] * E[j]
    return total


cdef inline inlined rhs(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r, State* dx, Flows* flows
) noexcept nogil:
    cdef Index k, K = shape.parts
    cdef const Group* g
    cdef real P, E, D, C, onset, worse, complications = constant(0.0), deaths = constant(0.0)
    for k in range(K):
        g = <Group*> (r + 1) + k
        P, E, D, C = x[k], x[K + k], x[2 * K + k], x[3 * K + k]
        onset = g.onset * E
        worse = D * (g.beta2 + r.influence * exposure_of(k, K, p, r, x + K))
        dx[k] = g.I1 - g.leave_P * P
        dx[K + k] = g.I2 - g.mu * E - onset
        dx[2 * K + k] = g.beta1 * P + onset - g.mu * D + r.treatment * C - worse
        dx[3 * K + k] = g.beta3 * P - g.leave_C * C + worse
        complications = complications + g.beta3 * P + worse
        deaths = deaths + g.delta * C
    flows.complications = complications
    flows.deaths = deaths


cdef inline inlined vjp(
    Shape shape, double t, const State* x, const Parameters* p, Rates* r,
    const State* dx_bar, const Flows* flows_bar, State* x_bar, Controls* c_bar,
) noexcept nogil:
    cdef Index j, k, K = shape.parts
    cdef const Group* g
    cdef real dP_bar, dE_bar, dD_bar, dC_bar, exposure, exposure_bar, onset_bar, worse_bar
    fill(x_bar + K, K, 0.0)
    for k in range(K):
        g = <Group*> (r + 1) + k
        dP_bar, dE_bar = dx_bar[k], dx_bar[K + k]
        dD_bar, dC_bar = dx_bar[2 * K + k], dx_bar[3 * K + k]
        exposure = exposure_of(k, K, p, r, x + K)
        onset_bar = dD_bar - dE_bar
        worse_bar = dC_bar - dD_bar + flows_bar.complications
        exposure_bar = worse_bar * (x[2 * K + k] * r.influence)
        x_bar[k] = (
            g.beta1 * dD_bar + g.beta3 * (dC_bar + flows_bar.complications) - g.leave_P * dP_bar
        )
        x_bar[K + k] = x_bar[K + k] + g.onset * onset_bar - g.mu * dE_bar
        for j in range(K):
            x_bar[K + j] = x_bar[K + j] + exposure_bar * p[8 * K + k * K + j]
        x_bar[2 * K + k] = worse_bar * (g.beta2 + r.influence * exposure) - g.mu * dD_bar
        x_bar[3 * K + k] = g.delta * flows_bar.deaths + r.treatment * dD_bar - g.leave_C * dC_bar
        c_bar.u = c_bar.u + x[3 * K + k] * (dD_bar - dC_bar)
        c_bar.v = c_bar.v - worse_bar * (x[2 * K + k] * exposure * r.per_N)
        c_bar.w = c_bar.w - onset_bar * (g.gamma * x[K + k])
