# The time loops of a cost and its gradient: forward keeping every stage, then backward.

cdef inline void enter_step(Evaluation job, Frame* frame, Index k, bint first) noexcept nogil:
    frame.t = time_at(job.setting, k)
    apply_schedule(job.setting, k, <real*> job.params)
    hold(
        frame.shape, frame.params, <const real*> &job.controls[k, 0], frame.rates,
        first or job.setting.scheduled_count > 0,
    )


cdef inline Frame frame_of(Shape shape, Evaluation job) noexcept nogil:
    return Frame(
        shape, 0.0, job.setting.h, <real*> job.params, <real*> job.rates, <real*> job.spill
    )


cdef inline void sweep_forward(Shape shape, Evaluation job) noexcept nogil:
    cdef Index k, i, stage, n = shape.states, steps = job.setting.steps, work = step_work(shape)
    cdef Frame frame = frame_of(shape, job)
    cdef real* lowest = <real*> job.lowest
    cdef real* x
    cdef real* x_next = NULL
    cdef const real* u
    cdef const double* weights
    cdef real mean, term, cost = constant(0.0), magnitude = constant(0.0), step_cost, step_magnitude
    fill(lowest, n, 0.0)
    for k in range(job.first, job.last):
        x, x_next = <real*> &job.stages[k, 0], <real*> &job.stages[k + 1, 0]
        enter_step(job, &frame, k, k == job.first)
        step_forward(
            &frame, 1, x, x_next, NULL, x, <real*> &job.flow_rates[k, 0] if job.seeded else NULL
        )
        u = <const real*> &job.controls[k, 0]
        step_cost = constant(0.0)
        for i in range(shape.controls):
            term = job.task.effort[row_at(job.task.effort.shape[0], k), i] * u[i]
            step_cost = step_cost + term * u[i]
        step_cost = step_magnitude = 0.5 * step_cost
        weights = &job.task.running[row_at(job.task.running.shape[0], k), 0]
        for i in range(n):
            lowest[i] = lesser(x_next[i], lowest[i])
            if weights[i] == 0.0 and not shape.discrete:
                continue
            mean = stage_weight(shape, 0) * x[i]
            for stage in range(1, stages_of(shape)):
                mean = mean + stage_weight(shape, stage) * x[stage * n + i]
            term = weights[i] * mean
            step_cost = step_cost + term
            step_magnitude = step_magnitude + absolute(term)
        cost = cost + frame.h * step_cost
        magnitude = magnitude + frame.h * step_magnitude
        if job.watch.stop_after(work):
            return
    for i in range(n if job.last == steps else 0):
        term = job.task.terminal[i] * x_next[i]
        cost = cost + term
        magnitude = magnitude + absolute(term)
    (<real*> job.cost)[0] = cost
    (<real*> job.magnitude)[0] = magnitude


cdef inline void sweep_backward(Shape shape, Evaluation job, bint seeded) noexcept nogil:
    cdef Index k, i, steps = job.setting.steps, kept = job.costate.shape[0], work = step_work(shape)
    cdef Frame frame = frame_of(shape, job)
    cdef Seeds seeds = Seeds(NULL, NULL, NULL)
    cdef real* next_bar = <real*> &job.costate[row_at(kept, job.last), 0]
    cdef real* x_bar
    cdef real* gradient
    cdef real effort_slope
    for i in range(shape.states):
        if job.last == steps:
            next_bar[i] = constant(job.task.terminal[i])
        if seeded:
            next_bar[i] = next_bar[i] + (<real*> &job.state_seeds[job.last, 0])[i]
    for k in range(job.last - 1, job.first - 1, -1):
        enter_step(job, &frame, k, k == job.last - 1)
        gradient = <real*> &job.gradient[k, 0]
        for i in range(shape.controls):
            effort_slope = (<real*> &job.controls[k, 0])[i] * (
                frame.h * job.task.effort[row_at(job.task.effort.shape[0], k), i]
            )
            gradient[i] = gradient[i] + effort_slope if seeded else effort_slope
        seeds.running = &job.task.running[row_at(job.task.running.shape[0], k), 0]
        if seeded:
            seeds.states = <real*> &job.state_seeds[k, 0]
            seeds.flows = <real*> &job.flow_seeds[k, 0]
        x_bar = <real*> &job.costate[row_at(kept, k), 0]
        step_backward(&frame, <real*> &job.stages[k, 0], &seeds, next_bar, x_bar, gradient)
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
