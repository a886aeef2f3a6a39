# A tape's outputs at many points, for Python.

def evaluate_tape(
    Tape tape not None, const double[:, ::1] points not None, const double[:, ::1] params not None,
    const double[:, ::1] seeds=None,
):
    """With `seeds`, the derivatives of seeds times outputs by the variables and the controls."""
    cdef const Program* program = &tape.program
    cdef Index i, count = points.shape[0]
    require(points.shape[1] == 1 + program.variables + program.controls, "points")
    require_table(params, count, program.params, "params")
    cdef bint reverse = seeds is not None
    if reverse:
        require(seeds.shape[0] == count and seeds.shape[1] == program.outputs, "seeds")
    cdef Index width = program.variables + program.controls if reverse else program.outputs
    cdef Index found = program.adjoints if reverse else program.results
    require(width > 0, "tape")
    results = empty((count, width))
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
            if reverse:
                scalar.copy(&registers[program.seeds], &seeds[i, 0], program.outputs)
            scalar.tape_run(program, REVERSE if reverse else FORWARD, point[0], &registers[0])
            scalar.copy(&view[i, 0], &registers[found], width)
            if must_stop(watch, program.registers + program.length):
                break
    watch.finish()
    return results
