# The time loops of a cost and its gradient: forward keeping every stage, then backward.

cdef inline void enter_step(
    Evaluation job, Frame* frame, Index k, const real* u, bint first
) noexcept nogil:
    frame.t = time_at(job.setting, k)
    apply_schedule(job.setting, k, <real*> frame.params)
    hold(frame.shape, frame.params, u, frame.rates, first or job.setting.scheduled_count > 0)


cdef inline Frame frame_of(Shape shape, Evaluation job) noexcept nogil:
    return Frame(
        shape, 0.0, job.setting.h, <real*> job.params, <real*> job.rates, <real*> job.spill
    )


cdef inline void sweep_forward(Shape shape, Evaluation job) noexcept nogil:
    cdef Index k, i, stage, n = shape.states, work = step_work(shape)
    cdef Frame frame = frame_of(shape, job)
    cdef Rows running = rows_of(job.task.running), effort = rows_of(job.task.effort)
    cdef real* lowest = <real*> job.lowest
    cdef real* x = <real*> &job.stages[job.first, 0]
    cdef real* x_next
    cdef const real* u = <const real*> &job.controls[job.first, 0]
    cdef real mean, term, step_cost, step_magnitude, cost = constant(0.0), magnitude = constant(0.0)
    fill(lowest, n, 0.0)
    for k in range(job.first, job.last):
        x_next = x + stages_of(shape) * n
        enter_step(job, &frame, k, u, k == job.first)
        step_forward(
            &frame, 1, x, x_next, NULL, x, <real*> &job.flow_rates[k, 0] if job.seeded else NULL
        )
        step_cost = constant(0.0)
        for i in range(shape.controls):
            step_cost = step_cost + row_of(effort, k)[i] * u[i] * u[i]
        step_cost = step_magnitude = 0.5 * step_cost
        for i in range(n):
            lowest[i] = lesser(x_next[i], lowest[i])
            if row_of(running, k)[i] == 0.0 and not shape.discrete:
                continue
            mean = stage_weight(shape, 0) * x[i]
            for stage in range(1, stages_of(shape)):
                mean = mean + stage_weight(shape, stage) * x[stage * n + i]
            term = row_of(running, k)[i] * mean
            step_cost = step_cost + term
            step_magnitude = step_magnitude + absolute(term)
        cost = cost + frame.h * step_cost
        magnitude = magnitude + frame.h * step_magnitude
        x, u = x_next, u + shape.controls
        if job.watch.stop_after(work):
            return
    for i in range(n if job.last == job.setting.steps else 0):
        term = job.task.terminal[i] * x[i]
        cost = cost + term
        magnitude = magnitude + absolute(term)
    (<real*> job.cost)[0] = cost
    (<real*> job.magnitude)[0] = magnitude


cdef inline void sweep_backward(Shape shape, Evaluation job, bint seeded) noexcept nogil:
    cdef Index k, i, n = shape.states, kept = job.costate.shape[0], work = step_work(shape)
    cdef Frame frame = frame_of(shape, job)
    cdef Seeds seeds = Seeds(NULL, NULL, NULL)
    cdef Rows running = rows_of(job.task.running), effort = rows_of(job.task.effort)
    cdef real* next_bar = <real*> &job.costate[row_at(kept, job.last), 0]
    cdef real* x_bar
    cdef const real* x = <const real*> &job.stages[job.last, 0]
    cdef const real* u = <const real*> &job.controls[0, 0] + job.last * shape.controls
    cdef real* gradient = <real*> &job.gradient[0, 0] + job.last * shape.controls
    cdef real effort_slope
    for i in range(n):
        if job.last == job.setting.steps:
            next_bar[i] = constant(job.task.terminal[i])
        if seeded:
            next_bar[i] = next_bar[i] + (<real*> &job.state_seeds[job.last, 0])[i]
    for k in range(job.last - 1, job.first - 1, -1):
        x, u, gradient = x - stages_of(shape) * n, u - shape.controls, gradient - shape.controls
        enter_step(job, &frame, k, u, k == job.last - 1)
        for i in range(shape.controls):
            effort_slope = u[i] * (frame.h * row_of(effort, k)[i])
            gradient[i] = gradient[i] + effort_slope if seeded else effort_slope
        seeds.running = row_of(running, k)
        if seeded:
            seeds.states = <real*> &job.state_seeds[k, 0]
            seeds.flows = <real*> &job.flow_seeds[k, 0]
        x_bar = next_bar - n if kept > 1 else next_bar
        step_backward(&frame, x, &seeds, next_bar, x_bar, gradient)
        next_bar = x_bar
        if job.watch.stop_after(work):
            return


cdef class ModelSweeper(Sweeper):
    cdef void bind(self, Shape given) noexcept:
        self.shape = dimensions(given)

    cdef void forward(self, Evaluation job) noexcept nogil:
        sweep_forward(dimensions(self.shape), job)

    cdef void backward(self, Evaluation job) noexcept nogil:
        if job.seeded:
            sweep_backward(dimensions(self.shape), job, True)
        else:
            sweep_backward(dimensions(self.shape), job, False)

    cdef void linearise(
        self, double t, const double* point, double* scratch, double[:, ::1] result
    ) noexcept nogil:
        """At `point` (state, controls, parameters), a row for each equation and each flow: its
        value, then, if the rows have room, its derivatives by state and by control."""
        cdef Shape shape = dimensions(self.shape)
        cdef Index row, n = shape.states, rows = shape.states + shape.flows
        cdef const real* x = <const real*> point
        cdef real* outputs = <real*> scratch
        cdef real* slopes
        cdef Frame frame = Frame(shape, t, 0.0, x + n + shape.controls, outputs + rows, NULL)
        hold(shape, frame.params, x + n, frame.rates, True)
        derivative(&frame, 0, 0, x, outputs, outputs + n)
        for row in range(rows):
            (<real*> &result[row, 0])[0] = outputs[row]
        if result.shape[1] == WIDTH:
            return
        for row in range(rows):
            fill(outputs, rows, 0.0)
            outputs[row] = constant(1.0)
            slopes = <real*> &result[row, WIDTH]
            fill(slopes + n, shape.controls, 0.0)
            pull_back(&frame, 0, x, outputs, outputs + n, slopes, slopes + n)
