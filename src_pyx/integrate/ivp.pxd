# A start, parameters and a time grid: all that a run needs but its controls.

@cython.final
cdef class InitialValueProblem:
    cdef const double[::1] x0, counts0, params
    cdef const Index[::1] scheduled
    cdef const double[:, ::1] schedule  # (steps, scheduled)
    cdef Index scheduled_count, first_step, steps
    cdef double origin, h
    cdef bint signed_states

    cdef int check(self, Shape shape) except -1


cdef inline double time_at(InitialValueProblem ivp, Index k) noexcept nogil:
    # Counting from one origin gives a resumed run the times that an unbroken one has.
    return ivp.origin + (ivp.first_step + k) * ivp.h
