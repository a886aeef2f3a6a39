# Cython needs a body for each class that a .pxd declares, even a plain record or an abstract base.

@cython.final
cdef class Simulation:
    pass


@cython.final
cdef class Evaluation:
    pass


cdef class Simulator:
    cdef void bind(self, Shape given) noexcept:
        pass

    cdef void run(self, Simulation job) noexcept nogil:
        pass

    cdef void precompute(
        self, const double* params, const double* controls, double* rates
    ) noexcept nogil:
        pass

    cdef void slopes(
        self, const double* t, const double* x, const double* params, double* rates, double* result
    ) noexcept nogil:
        pass


cdef class AdjointPass:
    cdef void bind(self, Shape given) noexcept:
        pass

    cdef void forward(self, Evaluation job) noexcept nogil:
        pass

    cdef void backward(self, Evaluation job) noexcept nogil:
        pass

    cdef void linearise(
        self, double t, const double* point, double* scratch, double[:, ::1] result, Watch watch
    ) noexcept nogil:
        pass
