# A cost and its gradient at given controls, for Python.

@cython.final
cdef class CostFunction:
    """A problem's cost and gradient, with a workspace that one thread at a time may use."""

    cdef Evaluation job
    cdef double floor

    def __cinit__(self, Kernel kernel not None, Transcription nlp not None):
        self.job = new_evaluation(kernel.loops.adjoint(False), nlp, 1, False)
        load_lane(self.job, 0)
        self.floor = Members().place(0, nlp.ivp, self.job.params, &self.job.stages[0, 0], 1)

    def evaluate(
        self, const double[:, ::1] controls not None, double[:, ::1] gradient=None,
        const double[::1] multipliers=None,
    ):
        cdef Evaluation job = self.job
        cdef Index size = job.nlp.steps * job.shape.controls
        cdef bint differentiate = gradient is not None, valid
        require(
            controls.shape[0] == job.nlp.steps and controls.shape[1] == job.shape.controls,
            "controls",
        )
        require(
            not differentiate
            or (gradient.shape[0] == controls.shape[0] and gradient.shape[1] == controls.shape[1]),
            "gradient",
        )
        if multipliers is not None:
            fix_multipliers(job, multipliers)
        job.watch = Watch(None)
        with nogil:
            if size:
                memcpy(&job.controls[0, 0], &controls[0, 0], size * sizeof(double))
            evaluate(job, differentiate)
            valid = run_is_finite(job, 0) and not turned_negative(job, 0, self.floor, False)
            if size and differentiate:
                memcpy(&gradient[0, 0], &job.gradient[0, 0], size * sizeof(double))
                valid = valid and all_finite(&gradient[0, 0], size, 1)
        job.watch.finish()
        return job.cost[0] if valid else NAN

    @property
    def values(self):
        return self.job.values.base[:, 0] if self.job.nlp.constraint_count else empty(0)

    @property
    def magnitude(self):
        return self.job.magnitude[0]
