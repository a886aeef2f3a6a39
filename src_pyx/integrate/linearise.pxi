# A model's equations and their derivatives at one point, for the analyses.

cdef inline inlined linearise(
    Shape shape, double t, const double* point, double* scratch, double[:, ::1] result,
    Watch watch,
) noexcept nogil:
    """At `point` (state, controls, parameters), a row for each equation and each flow: its
    value, then, if the rows have room, its derivatives by state and by control."""
    cdef Index row, n = shape.states, rows = shape.states + shape.flows
    cdef const real* x = <const real*> point
    cdef real* outputs = <real*> scratch
    cdef real* slopes
    cdef Frame frame = Frame(shape, t, 0.0, x + n + shape.controls, outputs + rows, NULL)
    precompute(shape, frame.params, x + n, frame.rates, True)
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
        if must_stop(watch, step_work(shape)):
            return
