# The step that minimises linearised residuals within a radius: Moré (1978), doi 10.1007/BFb0067700.
# The Jacobian is factorised by modified Gram-Schmidt: Björck (1967), doi 10.1007/BF01934122.

cdef double SINGULAR = 1e-15  # a pivot so far below the largest is rounding


cdef struct Linear:
    # Residuals whose squares sum to those of triangle @ step + pull, but for a constant.
    double* triangle  # (n, n + 1), with the pull as its last column
    double* damped  # the same, once the damping is rotated in
    double* row  # (n + 1,)
    Index n
    double damping


cdef int allocate_linear(Linear* linear, Index n, list memory) except -1:
    linear.triangle = doubles(memory, (2 * n + 1) * (n + 1))
    linear.damped = linear.triangle + n * (n + 1)
    linear.row = linear.damped + n * (n + 1)
    linear.n, linear.damping = n, 0.0
    return 0


cdef bint factorise(Linear* linear, double* columns, Index m, Watch watch) noexcept nogil:
    """From the Jacobian's n columns and then the residuals, which are overwritten. False if they
    overflow."""
    cdef Index j, k, n = linear.n
    cdef double square, length, product
    cdef double* row
    for j in range(n):
        row = linear.triangle + j * (n + 1)
        clear(row, n + 1)
        square = dot(columns + j * m, columns + j * m, m)
        if not isfinite(square) or must_stop(watch, (n - j) * m):
            return False
        if square < 1e-290:
            continue
        row[j] = length = sqrt(square)
        for k in range(j + 1, n + 1):
            product = dot(columns + j * m, columns + k * m, m)
            row[k] = product / length
            add_multiple(columns + k * m, -product / square, columns + j * m, m)
    return True


cdef double gradient(const Linear* linear, Index j) noexcept nogil:
    """Of half the sum of squares."""
    cdef Index i, width = linear.n + 1
    cdef double total = 0.0
    for i in range(j + 1):
        total += linear.triangle[i * width + j] * linear.triangle[i * width + linear.n]
    return total


cdef double predicted_gain(const Linear* linear, const double* step, double* slope) noexcept nogil:
    """By how much the sum of squares falls. `slope` is half its derivative along the step."""
    cdef Index j, n = linear.n
    cdef double change, squares = 0.0
    cdef const double* row
    slope[0] = 0.0
    for j in range(n):
        row = linear.triangle + j * (n + 1)
        change = dot(row + j, step + j, n - j)
        slope[0] += change * row[n]
        squares += change * change
    return -2 * slope[0] - squares


cdef double damped_step(Linear* linear, double damping, double* step) noexcept nogil:
    """Minimise the squares plus `damping` times the step's. Returns the step's length."""
    cdef Index i, j, n = linear.n
    cdef double length
    cdef double* extra = linear.row
    cdef double* row
    memcpy(linear.damped, linear.triangle, n * (n + 1) * sizeof(double))
    for i in range(n if damping > 0 else 0):
        clear(extra, n + 1)
        extra[i] = sqrt(damping)
        for j in range(i, n):
            if extra[j] == 0:
                continue
            row = linear.damped + j * (n + 1)
            length = hypot(row[j], extra[j])
            rotate(row + j, extra + j, n + 1 - j, row[j] / length, extra[j] / length)
    for j in range(n - 1, -1, -1):
        row = linear.damped + j * (n + 1)
        step[j] = -(row[n] + dot(row + j + 1, step + j + 1, n - j - 1)) / row[j]
    return norm(step, n)


cdef double damping_change(
    Linear* linear, const double* step, double length, double radius
) noexcept nogil:
    """Newton's, for the reciprocal of the length of the step that was last found."""
    cdef Index j, n = linear.n
    cdef double* solved = linear.row
    cdef const double* row
    for j in range(n):
        solved[j] = step[j] / length
    for j in range(n):
        row = linear.damped + j * (n + 1)
        solved[j] /= row[j]
        add_multiple(solved + j + 1, -solved[j], row + j + 1, n - j - 1)
    return (length - radius) / radius / dot(solved, solved, n)


cdef void trusted_step(Linear* linear, double radius, double* step) noexcept nogil:
    """The Gauss-Newton step if it is short enough, or else one within 10% of the radius."""
    cdef Index j, n = linear.n
    cdef double pivot, length, low, high, damping, least = INFINITY, largest = 0.0
    for j in range(n):
        pivot = linear.triangle[j * (n + 2)]
        least, largest = min(least, pivot), max(largest, pivot)
        step[j] = gradient(linear, j)
    high = norm(step, n) / radius
    if not high > 0:
        clear(step, n)
        return
    low = 0.0 if least > SINGULAR * largest else max(pow(SINGULAR * largest, 2), 1e-300)
    length = damped_step(linear, low, step)
    if length <= 1.1 * radius:
        linear.damping = 0.0
        return
    if isfinite(length):
        low += damping_change(linear, step, length, radius)
    damping = min(max(linear.damping, low), high)
    for _ in range(20):
        if not damping > 0:
            damping = 1e-3 * high
        length, linear.damping = damped_step(linear, damping, step), damping
        if fabs(length - radius) <= 0.1 * radius:
            return
        low, high = (low, damping) if length < radius else (damping, high)
        damping = max(low, damping + damping_change(linear, step, length, radius))


cdef void pin(Linear* linear, Index j, double move) noexcept nogil:
    """Fix one entry of the step, and leave the others to make up for it."""
    cdef Index i, width = linear.n + 1
    for i in range(j + 1):
        linear.triangle[i * width + linear.n] += move * linear.triangle[i * width + j]
        linear.triangle[i * width + j] = 0.0
