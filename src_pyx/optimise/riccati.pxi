# Newton's step for a control problem, by Riccati's recursion, at a cost linear in the steps:
# Dunn and Bertsekas (1989), doi 10.1007/BF00940728.

cdef bint eliminate(double* system, Index size, Index inputs) noexcept nogil:
    """Gaussian elimination of the controls, last first, from a symmetric matrix with its linear
    term in a last column. False if they lack a minimum."""
    cdef Index pivot, i, j, width = inputs + 1
    cdef double* row
    cdef double factor
    for pivot in range(inputs - 1, size - 1, -1):
        row = system + pivot * width
        if not 0.0 < row[pivot] < INFINITY:
            return False
        for i in range(inputs):
            if i != pivot:
                factor = system[i * width + pivot] / row[pivot]
                for j in range(width):
                    system[i * width + j] -= factor * row[j]
    return True


def newton_step(
    const double[:, :, ::1] jacobian not None, const double[:, :, ::1] hessian not None,
    const double[:, ::1] gradient not None, const double[::1] end_curvature not None,
):
    cdef Index k, i, j, at, steps = hessian.shape[0], inputs = hessian.shape[1]
    cdef Index size = end_curvature.shape[0], controls = inputs - size
    require(steps > 0 and size > 0 and controls > 0, "sizes")
    require_block(hessian, steps, inputs, inputs, "hessian")
    require_block(jacobian, steps, max(jacobian.shape[1], size), inputs, "jacobian")
    require(gradient.shape[0] == steps and gradient.shape[1] == controls, "gradient")
    cdef double[:, ::1] move = zeros((steps, inputs)), system = empty((inputs, inputs + 1))
    cdef double[:, :, ::1] gains = empty((steps, controls, size))
    # The cost to go, and its product with a step's Jacobian: each with a linear term at its end.
    cdef double[:, ::1] value = zeros((size, size + 1)), product = empty((size, inputs + 1))
    cdef double entry
    cdef bint convex = True
    cdef Watch watch = Watch(None)
    with nogil:
        for i in range(size):
            value[i, i] = end_curvature[i]
        for k in range(steps - 1, -1, -1):
            clear(&product[0, 0], size * (inputs + 1))
            for i in range(size):
                product[i, inputs] = value[i, size]
                for at in range(size):
                    entry = value[i, at]
                    for j in range(inputs):
                        product[i, j] += entry * jacobian[k, at, j]
            for i in range(inputs):
                scalar.copy(&system[i, 0], &hessian[k, i, 0], inputs)
                system[i, inputs] = gradient[k, i - size] if i >= size else 0.0
                for at in range(size):
                    entry = jacobian[k, at, i]
                    for j in range(inputs + 1):
                        system[i, j] += entry * product[at, j]
            convex = eliminate(&system[0, 0], size, inputs)
            if not convex or must_stop(watch, size * inputs * inputs // 8):
                break
            for i in range(size):
                value[i, size] = system[i, inputs]
                for j in range(size):
                    value[i, j] = 0.5 * (system[i, j] + system[j, i])
            for i in range(size, inputs):
                move[k, i] = -system[i, inputs] / system[i, i]
                for j in range(size):
                    gains[k, i - size, j] = -system[i, j] / system[i, i]
        for k in range(steps if convex and not watch.stopped else 0):
            for i in range(size if k else 0):
                for j in range(inputs):
                    move[k, i] += jacobian[k - 1, i, j] * move[k - 1, j]
            for i in range(controls):
                for j in range(size):
                    move[k, size + i] += gains[k, i, j] * move[k, j]
    watch.finish()
    return (move.base, gains.base) if convex else None
