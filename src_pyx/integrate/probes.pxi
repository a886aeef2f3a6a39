# The steps at which an input jumps, which are screened beside the regular ones. Where jumps are
# common, the regular probes meet enough of them.

cdef enum:
    SPARE_JUMPS = 8

cdef double JUMP = 0.2  # of an input's largest size


cdef Index shared_controls(Simulation job) noexcept nogil:
    """Controls by member are left out, lest one member choose the probes of another."""
    return job.controls.shape[2] if job.controls.shape[0] == 1 < job.controls.shape[1] else 0


cdef Index most_jumps(Simulation job) noexcept nogil:
    cdef bint varying = shared_controls(job) + job.ivp.scheduled_count > 0
    return job.ivp.steps // job.spacing + SPARE_JUMPS if varying else 0


cdef double caution(Index steps, Index spacing) noexcept:
    """A factor on the screening's limit, for a run whose few probes lie far apart in it."""
    cdef double share = steps / (4.0 * min(spacing, EARLY_SPACING))
    return 1.0 if steps <= SECOND_PROBE else min(max(share, 0.25), 1.0)


cdef void find_jumps(Simulation job, double* largest) noexcept nogil:
    """`largest` has room for each control and each scheduled parameter."""
    cdef Index k, j, count = 0, steps = job.ivp.steps, most = most_jumps(job)
    cdef Index controls = shared_controls(job), inputs = controls + job.ivp.scheduled_count
    cdef bint jumped
    for j in range(inputs):
        largest[j] = 0.0
        for k in range(steps):
            largest[j] = max(largest[j], fabs(input_at(job, controls, k, j)))
    for k in range(1, steps if most else 0):
        jumped = False
        for j in range(inputs):
            jumped |= fabs(
                input_at(job, controls, k, j) - input_at(job, controls, k - 1, j)
            ) > JUMP * largest[j]
        if jumped and count < most:
            job.jumps[count] = k
            count += 1
    job.jumps[count] = steps


cdef inline double input_at(Simulation job, Index controls, Index k, Index j) noexcept nogil:
    return job.controls[0, k, j] if j < controls else job.ivp.schedule[k, j - controls]
