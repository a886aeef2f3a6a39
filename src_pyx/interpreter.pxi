# Runs a tape, forward and in reverse.

cdef inline void execute(const Program* program, Section section, real* r) noexcept nogil:
    cdef const Instruction* i
    cdef const Instruction* code = program.code
    cdef Index at, end = program.start[section + 1]
    for at in range(program.start[section], end):
        i = code + at
        if i.operation == MULTIPLY_ADD:
            r[i.target] = r[i.c] + r[i.a] * r[i.b]
        elif i.operation == MULTIPLY_SUBTRACT:
            r[i.target] = r[i.c] - r[i.a] * r[i.b]
        elif i.operation == MULTIPLY:
            r[i.target] = r[i.a] * r[i.b]
        elif i.operation == ADD:
            r[i.target] = r[i.a] + r[i.b]
        elif i.operation == SUBTRACT:
            r[i.target] = r[i.a] - r[i.b]
        elif i.operation == DIVIDE:
            r[i.target] = r[i.a] / r[i.b]
        elif i.operation == NEGATE:
            r[i.target] = -r[i.a]
        else:
            apply(i.operation, &r[i.target], &r[i.a], &r[i.b])


cdef inline real* output_adjoints(const Program* program, real* registers) noexcept nogil:
    return registers + 1 + program.variables + program.controls + program.params


cdef void tape_hold(
    const Program* program, const real* p, const real* u, real* registers, bint new_params
) noexcept nogil:
    """Work out all that stays the same over a step."""
    cdef real* controls = registers + 1 + program.variables
    cdef real* constants = output_adjoints(program, registers) + program.outputs
    cdef Index i
    if new_params:
        copy(controls + program.controls, p, program.params)
        for i in range(program.constant_count):
            constants[i] = constant(program.constants[i])
        execute(program, OF_PARAMETERS, registers)
    copy(controls, u, program.controls)
    execute(program, OF_CONTROLS, registers)


cdef void tape_run(const Program* program, Section section, double t, real* registers) noexcept nogil:
    """Run one section on the variables, and for REVERSE the output adjoints, in the registers."""
    registers[0] = constant(t)
    execute(program, section, registers)


cdef inline void gather(
    real* target, const real* registers, const int* sources, Index count
) noexcept nogil:
    cdef Index i
    for i in range(count):
        target[i] = registers[sources[i]]


cdef inline void gather_add(
    real* target, const real* registers, const int* sources, Index count
) noexcept nogil:
    cdef Index i
    for i in range(count):
        target[i] = target[i] + registers[sources[i]]
