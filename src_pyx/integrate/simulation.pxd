# The inputs and outputs of a simulation, and the class that each model's module fills in.

@cython.final
cdef class Simulation:
    cdef InitialValueProblem ivp
    cdef Members members
    cdef Watch watch
    cdef const double[:, :, ::1] controls  # (members or 1, steps or 1, controls)
    cdef const double[::1] edges  # the steps' boundaries, where they are uneven
    cdef Index every  # save each so many steps and the last; 0 for the last alone
    cdef double[:, :, ::1] states, counts  # (members, saved, ...)
    cdef unsigned char[::1] ok
    cdef double[::1] scratch
    cdef bint uneven, counting, flagging
    cdef Index failures


cdef class Simulator:
    # Simulates one model in one arithmetic.
    cdef Shape shape
    cdef Index width, blocks

    cdef void bind(self, Shape given) noexcept
    cdef void run(self, Simulation job) noexcept nogil
