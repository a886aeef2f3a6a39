# What differs between members. A column indexes the parameters followed by the start.

@cython.final
cdef class Members:
    cdef const Index[::1] columns
    cdef const double[:, ::1] values  # (members, columns)
    # The last columns are switches, each of which holds from one time until another. Their indices
    # run on from the start to the controls.
    cdef const double[:, ::1] spans
    cdef Index count, column_count, switch_count

    cdef int check(self, Shape shape) except -1
    cdef void spread(
        self, Index first, Index lanes, Index param_count, double* params, double* x, Index width
    ) noexcept nogil
    cdef double place(
        self, Index member, InitialValueProblem ivp, double* params, double* x, Index width
    ) noexcept nogil
    cdef void switch(
        self, Index first, Index width, double t, Shape shape, double* params, double* controls,
        Index lanes=*,
    ) noexcept nogil
