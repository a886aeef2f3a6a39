# The augmented Lagrangian that holds limits and budgets, for the member in one lane.
# A group is one limit over all steps, or one budget.

cdef double FIRST_FIRMNESS = 10.0
cdef double LAST_FIRMNESS = 1e13


cdef struct Multipliers:
    double* scale  # by group: the size of its values
    const double* least_scale
    double firmness  # the penalty, in costs, for missing every constraint by its scale
    double worth  # of a cost
    double gap  # the largest relative violation, or the lesser of a slack and its force
    double violation
    Index idle_rounds  # in a row, in which a firmer penalty did not ease the violation


cdef inline Index groups_of(Task task) noexcept nogil:
    return task.limit_count + task.budget_count


cdef inline Index group_at(Task task, Index constraint) noexcept nogil:
    cdef Index limits = task.constraint_count - task.budget_count
    return constraint % task.limit_count if constraint < limits else (
        task.limit_count + constraint - limits
    )


cdef inline bint is_floor(Task task, Index group) noexcept nogil:
    return group < task.limit_count and task.floors[group] >= 0


cdef void rescale(Evaluation job, Index lane, Multipliers* state) noexcept nogil:
    """A group's scale is the largest value that it takes within its limits."""
    cdef Index c, group
    cdef double value
    clear(state.scale, 2 * groups_of(job.task))
    cdef double* beyond = state.scale + groups_of(job.task)
    for c in range(job.task.constraint_count):
        group, value = group_at(job.task, c), job.values[c, lane]
        beyond[group] = max(beyond[group], fabs(value))
        value = max(min(value, job.task.high[c]), job.task.low[c])
        state.scale[group] = max(state.scale[group], fabs(value))
    for group in range(groups_of(job.task)):
        state.scale[group] = max(state.scale[group], state.least_scale[group])
        if state.scale[group] == 0.0:
            state.scale[group] = beyond[group] if beyond[group] > 0.0 else 1.0


cdef void assess(Evaluation job, Index lane, Multipliers* state, double magnitude) noexcept nogil:
    cdef Index c
    cdef double value, scale, slack, force
    rescale(job, lane, state)
    state.gap = state.violation = 0.0
    for c in range(job.task.constraint_count):
        value, force = job.values[c, lane], job.forces[c, lane]
        scale = state.scale[group_at(job.task, c)]
        slack = min(job.task.high[c] - value, value - job.task.low[c])
        state.violation = max(state.violation, -slack / scale)
        if force != 0.0:
            slack = job.task.high[c] - value if force > 0.0 else value - job.task.low[c]
            state.gap = max(
                state.gap, min(slack / scale, fabs(force) * scale * job.setting.steps / magnitude)
            )
    state.gap = max(state.gap, state.violation)


cdef double constraint_magnitude(Evaluation job, Index lane, Multipliers* state) noexcept nogil:
    """The size of the constraints' terms in the Lagrangian."""
    cdef Index c
    cdef double total = 0.0
    for c in range(job.task.constraint_count):
        if job.forces[c, lane] != 0.0:
            total += fabs(job.forces[c, lane]) * state.scale[group_at(job.task, c)]
    return total


cdef void update(Evaluation job, Index lane, Multipliers* state, double tol) noexcept nogil:
    """Take the forces that the last round found as the multipliers of the next."""
    cdef Index c, group
    cdef double stiffness, scale
    for c in range(job.task.constraint_count):
        group = group_at(job.task, c)
        scale = state.scale[group]
        stiffness = state.firmness * state.worth / (scale * scale)
        if group < job.task.limit_count:
            stiffness /= job.setting.steps
        job.stiffness[c, lane] = stiffness
        job.shift[c, lane] = job.forces[c, lane] / stiffness
        if is_floor(job.task, group) and job.forces[c, lane] < 0.0:
            # Aim just above zero, since a population may not end just below it.
            job.shift[c, lane] -= 0.5 * tol * scale
