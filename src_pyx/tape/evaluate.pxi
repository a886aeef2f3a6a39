# A tape's outputs at many points, for Python.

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
            scalar.tape_precompute(
                program, &params[row_at(params.shape[0], i), 0] if program.params else NULL,
                point + 1 + program.variables, &registers[0], i == 0 or params.shape[0] > 1,
            )
            scalar.copy(&registers[0] + 1, point + 1, program.variables)
            scalar.tape_run(program, FORWARD, point[0], &registers[0])
            scalar.copy(&view[i, 0], &registers[program.results], program.outputs)
            if must_stop(watch, program.registers):
                break
    watch.finish()
    return results
