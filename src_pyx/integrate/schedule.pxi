# Parameters that change from step to step.

cdef inline inlined apply_schedule(InitialValueProblem ivp, Index k, real* params) noexcept nogil:
    cdef Index j
    for j in range(ivp.scheduled_count):
        fill(params + ivp.scheduled[j], 1, ivp.schedule[k, j])
