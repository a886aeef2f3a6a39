# A model's compiled loops, for Python. `epicore/_kernels/core.pyi` states the arrays' shapes.

from importlib import import_module

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize

cdef enum:
    # The registers of a tape with loops, up to which its members run in wide lanes, and in lanes at
    # all. Past the first, those would leave the nearest cache. Past the second, members run one by
    # one on a single copy of the matrices, and the groups fill the vector registers.
    MOST_IN_WIDE_LANES = 500
    MOST_IN_LANES = 4096


@cython.final
cdef class Kernel:
    cdef Simulator single, ensemble, tangent
    cdef AdjointPass adjoint, lane_adjoint
    cdef Tape tape

    def __cinit__(self, str name, Index parts=1, bint discrete=False, Tape tape=None):
        cdef Shape given = Shape(0, 0, 0, 0, 0, parts, MAP if discrete else RK4, NULL)
        cdef Simulator simulator
        require(parts > 0 and (tape is not None) == (name == "formulas"), "model")
        if tape is not None:
            require(0 < tape.program.variables <= tape.program.outputs, "tape")
            self.tape, given.program = tape, &tape.program
        # A model's module loads on first use, which keeps `import epicore` quick.
        by_parts = import_module(f"epicore._kernels.{name}").CLASSES
        classes = by_parts.get(parts) or by_parts[0]
        self.single, self.ensemble, self.tangent, self.adjoint, self.lane_adjoint, narrow = [
            cls() for cls in classes
        ]
        if tape is not None and tape.program.loops != NULL:
            if tape.program.registers > MOST_IN_LANES:
                self.ensemble = self.single
            elif tape.program.registers > MOST_IN_WIDE_LANES:
                self.ensemble = narrow
        for simulator in (self.single, self.ensemble, self.tangent):
            simulator.bind(given)
        self.adjoint.bind(given)
        self.lane_adjoint.bind(given)

    cpdef Simulator simulator(self, bint tangent, bint alone):
        return self.tangent if tangent else self.single if alone else self.ensemble

    def simulate(
        self, InitialValueProblem ivp not None, const double[:, :, ::1] controls not None,
        Index every, double[:, :, ::1] states not None, double[:, :, ::1] counts=None,
        callback=None, Members members=None, unsigned char[::1] ok=None,
        const double[::1] edges=None, bint tangent=False, double limit=0.0,
        Index spacing=24, unsigned char[::1] suspect=None,
    ):
        cdef Simulator simulator = self.simulator(tangent, members is None)
        cdef Shape shape = simulator.shape
        cdef Simulation job = Simulation()
        cdef Index count, saved, size
        job.ivp, job.members = ivp, Members() if members is None else members
        ivp.check(shape)
        job.members.check(shape)
        count = job.members.count
        require(spacing > 0, "spacing")
        require(0 <= every <= ivp.steps and not (tangent and count % 2), "every or members")
        saved = 1 + (ivp.steps + every - 1) // every if every else 1
        require_controls(controls, count, ivp.steps, shape.controls)
        require_block(states, count, saved, shape.states, "states")
        job.controls, job.states, job.every, job.spacing = controls, states, every, spacing
        if counts is not None:
            require_block(counts, count, saved, shape.flows, "counts")
            job.counts, job.counting = counts, True
        if ok is not None:
            require(ok.shape[0] == count, "ok")
            job.ok, job.flagging = ok, True
        if edges is not None:
            require(edges.shape[0] == ivp.steps + 1, "edges")
            job.edges, job.uneven = edges, True
        if limit and shape.stepper == RK4:
            require(edges is None and not tangent, "screening")
            require(ok is None or (suspect is not None and suspect.shape[0] == count), "suspect")
            job.limit = limit * caution(ivp.steps, spacing)
            if ok is not None:
                job.suspect = suspect
        size = scratch_size(simulator)
        # An array and its view would cost a short run a tenth of its time.
        scratch = PyBytes_FromStringAndSize(NULL, (size + most_jumps(job) + 1) * sizeof(double))
        job.scratch = <double*> PyBytes_AS_STRING(scratch)
        job.jumps = job.scratch + size
        job.watch = Watch(callback)
        with nogil:
            if job.limit:
                find_jumps(job, job.scratch)
            simulator.run(job)
        job.watch.finish()
        return job.failures, job.suspects

    def integrate(
        self, InitialValueProblem ivp not None, Intervals intervals not None,
        const double[:, :, ::1] controls not None, const double[::1] times not None, double rtol,
        Index checkpoints, double[:, :, ::1] states not None, double[:, :, ::1] counts=None,
        callback=None, Members members=None, bint alone=False,
    ):
        cdef Simulator simulator = self.single if alone or members is None else self.ensemble
        cdef Shape shape = simulator.shape
        cdef Integrator job = Integrator()
        cdef Index stiff
        job.ivp, job.intervals, job.members = ivp, intervals, members or Members()
        ivp.check(shape)
        intervals.check(ivp)
        job.members.check(shape)
        require(shape.stepper == RK4 and rtol > 0 and checkpoints > 0 < times.shape[0], "options")
        require_controls(controls, job.members.count, ivp.steps, shape.controls)
        require_block(states, job.members.count, times.shape[0], shape.states, "states")
        job.controls, job.times, job.states = controls, times, states
        job.rtol, job.checkpoints = rtol, checkpoints
        if counts is not None:
            require_block(counts, job.members.count, times.shape[0], shape.flows, "counts")
            job.counts, job.counting = counts, True
        job.report, job.watch = zeros((job.members.count, 2)), Watch(callback)
        job.use(simulator, None)
        with nogil:
            stiff = job.run()
        if stiff and not job.watch.stopped:
            job.use(self.single, Rosenbrock(self.adjoint, job.watch))
            with nogil:
                job.run()
        job.watch.finish()
        return job.report.base

    def linearise(self, const double[:, ::1] points not None, bint slopes):
        cdef Shape shape = self.adjoint.shape
        cdef Index i, rows = shape.states + shape.flows, inputs = shape.states + shape.controls
        require(points.shape[1] == 1 + inputs + shape.params, "points")
        results = empty((points.shape[0], rows, 1 + inputs if slopes else 1))
        cdef double[:, :, ::1] view = results
        cdef double[::1] scratch = empty(rows + shape.rates)
        cdef Watch watch = Watch(None)
        with nogil:
            for i in range(points.shape[0]):
                self.adjoint.linearise(points[i, 0], &points[i, 1], &scratch[0], view[i], watch)
                if must_stop(watch, step_work(shape)) or watch.stopped:
                    break
        watch.finish()
        return results

    def solve(
        self, Transcription nlp not None, const double[:, ::1] box not None,
        const double[::1] group_scales not None, Index memory, double tol,
        double constraint_tol, Index max_iter, double[:, ::1] controls not None,
        double[:, ::1] report not None, callback=None, Members members=None, bint alone=False,
        const double[::1] multipliers=None, double penalty_factor=1.0, bint probing=False,
    ):
        cdef Solver solver = Solver()
        alone |= members is None
        cdef Evaluation job = new_evaluation(
            self.adjoint if alone else self.lane_adjoint, nlp, 1 if alone else PACK_WIDTH, alone
        )
        solver.job, solver.members = job, Members() if members is None else members
        solver.members.check(job.shape)
        solver.tol, solver.constraint_tol, solver.max_iter = tol, constraint_tol, max_iter
        solver.prepare(box, group_scales, memory)
        require(controls.shape[0] == report.shape[0] == solver.members.count, "members")
        require(controls.shape[1] == solver.size and report.shape[1] == len(REPORT), "results")
        solver.controls, solver.report = controls, report
        solver.penalty_factor, solver.probing = penalty_factor, probing
        if multipliers is not None:
            require(alone and multipliers.shape[0] == nlp.constraint_count, "multipliers")
            if max_iter == 0:
                fix_multipliers(job, multipliers)
            else:
                solver.first_multipliers, solver.warm = multipliers, True
        if alone:
            require(solver.members.count == 1, "members")
            solver.history, solver.recording = empty(max_iter + 1), True
        job.watch = Watch(callback)
        with nogil:
            solver.run()
        job.watch.finish()
        return solver.details() if alone else None
