# Checking the members, and placing one in a lane.

# Below zero by less than this share of the starting population is rounding, not a negative count.
cdef double ROUNDING = 1e-12
NEGATIVE_TOLERANCE = ROUNDING


@cython.final
cdef class Members:
    def __cinit__(self, const Index[::1] columns=None, const double[:, ::1] values=None):
        self.count = 1
        if columns is not None:
            require(values is not None and values.shape[0] > 0, "members")
            self.columns, self.values = columns, values
            self.count, self.column_count = values.shape[0], columns.shape[0]

    cdef int check(self, Shape shape) except -1:
        if self.column_count:
            require_columns(
                self.columns, self.values, self.count, shape.params + shape.states, "vary"
            )
        return 0

    cdef double place(
        self, Index member, InitialValueProblem ivp, double* params, double* x, Index width
    ) noexcept nogil:
        """Write a member's values into one lane, and return the least state that is sound."""
        cdef Index j, column, count = ivp.params.shape[0]
        cdef double population = 0.0
        for j in range(self.column_count):
            column = self.columns[j]
            if column < count:
                params[column * width] = self.values[member, j]
            else:
                x[(column - count) * width] = self.values[member, j]
        if ivp.signed_states:
            return -INFINITY
        for j in range(ivp.x0.shape[0]):
            population += fabs(x[j * width])
        return -ROUNDING * population
