# Checking the members, and placing one in a lane.

# Below zero by less than this share of the starting population is rounding, not a negative count.
cdef double ROUNDING = 1e-12
NEGATIVE_TOLERANCE = ROUNDING


@cython.final
cdef class Members:
    def __cinit__(
        self, const Index[::1] columns=None, const double[:, ::1] values=None,
        const double[:, ::1] spans=None,
    ):
        self.count = 1
        if columns is not None:
            require(values is not None and values.shape[0] > 0, "members")
            self.columns, self.values = columns, values
            self.count, self.column_count = values.shape[0], columns.shape[0]
        if spans is not None:
            require(spans.shape[0] <= self.column_count and spans.shape[1] == 2, "spans")
            self.spans, self.switch_count = spans, spans.shape[0]
            self.column_count -= self.switch_count

    cdef int check(self, Shape shape) except -1:
        cdef Index j, start = shape.params + shape.states
        if self.column_count + self.switch_count:
            require_columns(self.columns, self.values, self.count, start + shape.controls, "vary")
        for j in range(self.column_count):
            require(self.columns[j] < start, "vary")
        for j in range(self.column_count, self.column_count + self.switch_count):
            require(not shape.params <= self.columns[j] < start, "switches")
        return 0

    cdef void switch(
        self, Index first, Index width, double t, Shape shape, double* params, double* controls,
        Index lanes=0,
    ) noexcept nogil:
        """Write the values that hold at t into a block of lanes, or into so many of them."""
        cdef Index j, lane, column
        cdef double* target
        for j in range(self.switch_count):
            if not self.spans[j, 0] <= t < self.spans[j, 1]:
                continue
            column = self.columns[self.column_count + j]
            if column < shape.params:
                target = params + column * width
            else:
                target = controls + (column - shape.params - shape.states) * width
            for lane in range(lanes or width):
                target[lane] = self.values[min(first + lane, self.count - 1), self.column_count + j]

    cdef void spread(
        self, Index first, Index lanes, Index param_count, double* params, double* x, Index width
    ) noexcept nogil:
        """Write so many members' values into neighbouring lanes. Spare lanes repeat the last
        member. Of two columns for one value, the later wins."""
        cdef Index j, lane, column, last = self.count - 1
        cdef double* target
        for j in range(self.column_count):
            column = self.columns[j]
            if column < param_count:
                target = params + column * width
            else:
                target = x + (column - param_count) * width
            for lane in range(lanes):
                target[lane] = self.values[min(first + lane, last), j]

    cdef double place(
        self, Index member, InitialValueProblem ivp, double* params, double* x, Index width
    ) noexcept nogil:
        """Write a member's values into one lane, and return the least state that is sound."""
        cdef Index j
        cdef double population = 0.0
        self.spread(member, 1, ivp.params.shape[0], params, x, width)
        if ivp.signed_states:
            return -INFINITY
        for j in range(ivp.x0.shape[0]):
            population += fabs(x[j * width])
        return -ROUNDING * population
