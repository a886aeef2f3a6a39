# What differs between members. A column indexes the parameters followed by the start.

@cython.final
cdef class Members:
    cdef const Index[::1] columns
    cdef const double[:, ::1] values  # (members, columns)
    cdef Index count, column_count

    cdef int check(self, Shape shape) except -1
    cdef double place(
        self, Index member, InitialValueProblem ivp, double* params, double* x, Index width
    ) noexcept nogil
