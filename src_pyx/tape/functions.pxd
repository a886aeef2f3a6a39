# The functions that a formula may call.

cdef inline double function_value(int operation, double a, double b) noexcept nogil:
    if a != a or b != b:
        return NAN  # min, max and pow would hide it
    if operation == POW:
        return pow(a, b)
    elif operation == EXP:
        return exp(a)
    elif operation == LOG:
        return log(a)
    elif operation == SQRT:
        return sqrt(a)
    elif operation == SIN:
        return sin(a)
    elif operation == COS:
        return cos(a)
    elif operation == TANH:
        return tanh(a)
    elif operation == ABS:
        return fabs(a)
    elif operation == MIN:
        return min(a, b)
    elif operation == MAX:
        return max(a, b)
    return 1.0 if a > b else 0.0 if a < b else 0.5


cdef inline inlined function_by_lane(
    int operation, Index width, double* result, const double* a, const double* b
) noexcept nogil:
    cdef Index lane
    for lane in range(width):
        result[lane] = function_value(operation, a[lane], b[lane])
