# What Python calls. `epicore/_kernels/baseline.pyi` states the shapes.

LANES = PACK_WIDTH
LARGEST_BATCH = WIDE_WIDTH


@cython.final
cdef class Kernel:
    """One model's compiled loops."""

    cdef Runner single, ensemble, tangent
    cdef Sweeper sweeper, lane_sweeper
    cdef Tape tape

    def __cinit__(self, str name, Index parts=1, bint discrete=False, Tape tape=None):
        cdef Shape given = Shape(0, 0, 0, 0, 0, parts, discrete, NULL)
        cdef Runner runner
        require(parts > 0 and (tape is not None) == (name == "formulas"), "model")
        if tape is not None:
            require(0 < tape.program.variables <= tape.program.outputs, "tape")
            self.tape, given.program = tape, &tape.program
        classes = SPECIALISED.get((name, parts)) or SPECIALISED[name, None]
        self.single, self.ensemble, self.tangent, self.sweeper, self.lane_sweeper = [
            cls() for cls in classes
        ]
        for runner in (self.single, self.ensemble, self.tangent):
            runner.bind(given)
        self.sweeper.bind(given)
        self.lane_sweeper.bind(given)

    def simulate(
        self, Setting setting not None, const double[:, :, ::1] controls not None, Index every,
        double[:, :, ::1] states not None, double[:, :, ::1] counts=None, callback=None,
        Members members=None, unsigned char[::1] ok=None, const double[::1] edges=None,
        bint tangent=False,
    ):
        cdef Runner runner = (
            self.tangent if tangent else self.single if members is None else self.ensemble
        )
        cdef Shape shape = runner.shape
        cdef Simulation job = Simulation()
        cdef Index count, saved
        job.setting, job.members = setting, Members() if members is None else members
        setting.check(shape)
        job.members.check(shape)
        count = job.members.count
        require(0 <= every <= setting.steps and not (tangent and count % 2), "every or members")
        saved = 1 + (setting.steps + every - 1) // every if every else 1
        require(
            controls.shape[0] in (1, count) and controls.shape[1] in (1, setting.steps)
            and controls.shape[2] == shape.controls, "controls",
        )
        require_block(states, count, saved, shape.states, "states")
        job.controls, job.states, job.every = controls, states, every
        if counts is not None:
            require_block(counts, count, saved, shape.flows, "counts")
            job.counts, job.counting = counts, True
        if ok is not None:
            require(ok.shape[0] == count, "ok")
            job.ok, job.flagging = ok, True
        if edges is not None:
            require(edges.shape[0] == setting.steps + 1, "edges")
            job.edges, job.uneven = edges, True
        job.scratch = empty(8 + runner.width * runner.blocks * (
            shape.states + shape.flows + shape.params + shape.controls + shape.rates
            + spill_size(shape)
        ))
        job.watch = Watch(callback)
        with nogil:
            runner.run(job)
        job.watch.finish()
        return job.failures

    def linearise(self, const double[:, ::1] points not None, bint slopes):
        cdef Shape shape = self.sweeper.shape
        cdef Index i, rows = shape.states + shape.flows, inputs = shape.states + shape.controls
        require(points.shape[1] == 1 + inputs + shape.params, "points")
        results = empty((points.shape[0], rows, 1 + inputs if slopes else 1))
        cdef double[:, :, ::1] view = results
        cdef double[::1] scratch = empty(rows + shape.rates)
        cdef Watch watch = Watch(None)
        with nogil:
            for i in range(points.shape[0]):
                self.sweeper.linearise(points[i, 0], &points[i, 1], &scratch[0], view[i])
                if watch.stop_after(view.shape[2] * step_work(shape)):
                    break
        watch.finish()
        return results

    def solve(
        self, Task task not None, const double[:, ::1] box not None,
        const double[::1] least_scales not None, Index memory, double tol,
        double constraint_tol, Index max_iter, double[:, ::1] controls not None,
        double[:, ::1] report not None, callback=None, Members members=None, bint alone=False,
        const double[::1] forces=None,
    ):
        cdef Solver solver = Solver()
        alone |= members is None
        cdef Evaluation job = new_evaluation(
            self.sweeper if alone else self.lane_sweeper, task, 1 if alone else PACK_WIDTH, alone
        )
        solver.job, solver.members = job, Members() if members is None else members
        solver.members.check(job.shape)
        solver.tol, solver.constraint_tol, solver.max_iter = tol, constraint_tol, max_iter
        solver.prepare(box, least_scales, memory)
        require(controls.shape[0] == report.shape[0] == solver.members.count, "members")
        require(controls.shape[1] == solver.size and report.shape[1] == len(REPORT), "results")
        solver.controls, solver.report = controls, report
        if forces is not None:
            require(alone and max_iter == 0, "forces")
            impose(job, forces)
        if alone:
            require(solver.members.count == 1, "members")
            solver.history, solver.recording = empty(max_iter + 1), True
        job.watch = Watch(callback)
        with nogil:
            solver.run()
        job.watch.finish()
        if not alone:
            return None
        constraints = (job.values.base, job.forces.base) if task.constraint_count else (None, None)
        return solver.history.base[:solver.lanes[0].iterations + 1], job.costate.base, *constraints


def evaluate_tape(
    Tape tape not None, const double[:, ::1] points not None, const double[:, ::1] params not None
):
    cdef const Program* program = &tape.program
    cdef Index i, count = points.shape[0]
    require(points.shape[1] == 1 + program.variables + program.controls, "points")
    require_table(params, count, program.params, "params")
    results = empty((count, program.outputs))
    cdef double[:, ::1] view = results
    cdef double[::1] registers = empty(program.registers)
    cdef const double* point
    cdef Watch watch = Watch(None)
    with nogil:
        for i in range(count):
            point = &points[i, 0]
            tape_hold_scalar(
                program, &params[row_at(params.shape[0], i), 0] if program.params else NULL,
                point + 1 + program.variables, &registers[0], i == 0 or params.shape[0] > 1,
            )
            copy_scalar(&registers[0] + 1, point + 1, program.variables)
            tape_run_scalar(program, FORWARD, point[0], &registers[0])
            copy_scalar(&view[i, 0], &registers[program.results], program.outputs)
            if watch.stop_after(program.registers):
                break
    watch.finish()
    return results


@cython.final
cdef class Objective:
    """A problem's cost and gradient, with a workspace that one thread at a time may use."""

    cdef Evaluation job
    cdef double floor

    def __cinit__(self, Kernel kernel not None, Task task not None):
        self.job = new_evaluation(kernel.sweeper, task, 1, False)
        load_lane(self.job, 0)
        self.floor = Members().place(0, task.setting, self.job.params, &self.job.stages[0, 0], 1)

    def evaluate(self, const double[:, ::1] controls not None, double[:, ::1] gradient=None):
        cdef Evaluation job = self.job
        cdef Index size = job.setting.steps * job.shape.controls
        cdef bint differentiate = gradient is not None, valid
        require(
            controls.shape[0] == job.setting.steps and controls.shape[1] == job.shape.controls,
            "controls",
        )
        require(
            not differentiate
            or (gradient.shape[0] == controls.shape[0] and gradient.shape[1] == controls.shape[1]),
            "gradient",
        )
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
    def magnitude(self):
        return self.job.magnitude[0]
