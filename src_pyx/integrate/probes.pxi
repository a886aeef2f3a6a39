# Which of a simulation's steps are screened: the first, the last, one in so many between, and those
# at which an input jumps. Where jumps are common, the regular probes meet enough of them.

cdef enum:
    SECOND_PROBE = 6
    EARLY_SPACING = 24
    SPARE_JUMPS = 8

cdef double JUMP = 0.2  # of an input's largest size


cdef Index most_probes(Index steps, Index spacing) noexcept:
    return 2 * (steps // min(spacing, EARLY_SPACING)) + SPARE_JUMPS + 5


cdef double caution(Index steps, Index spacing) noexcept:
    """A factor on the screening's limit, for a run whose few probes lie far apart in it."""
    return 1.0 if steps <= SECOND_PROBE else min(max(steps / (4.0 * min(spacing, EARLY_SPACING)), 0.25), 1.0)


cdef void choose_probes(Simulation job, Index spacing, double* largest) noexcept nogil:
    """`largest` has room for each control and each scheduled parameter."""
    cdef Index k = 0, j, gap, count = 0, steps = job.ivp.steps, regular = 0
    # Controls by member are left out, lest one member choose the probes of another.
    cdef bint shared_table = job.controls.shape[0] == 1 < job.controls.shape[1]
    cdef Index controls = job.controls.shape[2] if shared_table else 0
    cdef Index inputs = controls + job.ivp.scheduled_count
    cdef Index jumps = steps // spacing + SPARE_JUMPS if inputs else 0
    cdef bint jumped
    for j in range(inputs):
        largest[j] = 0.0
        for k in range(steps):
            largest[j] = max(largest[j], fabs(input_at(job, controls, k, j)))
    k = 0
    while k < steps:
        jumped = False
        for j in range(inputs if k and jumps else 0):
            jumped |= fabs(
                input_at(job, controls, k, j) - input_at(job, controls, k - 1, j)
            ) > JUMP * largest[j]
        if jumped or k == regular:
            job.probes[count] = k
            count += 1
            jumps -= jumped
            # They lie closer early on, where most epidemics have their sharpest wave.
            gap = max(EARLY_SPACING, k // 2) if k else SECOND_PROBE
            regular = min(k + min(gap, spacing), steps - 1)
        k = k + 1 if jumps or regular <= k else regular
    job.probes[count] = steps


cdef inline double input_at(Simulation job, Index controls, Index k, Index j) noexcept nogil:
    return job.controls[0, k, j] if j < controls else job.ivp.schedule[k, j - controls]
