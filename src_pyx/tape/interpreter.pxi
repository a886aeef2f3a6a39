# Runs a tape, forward and in reverse. The reverse section is reverse-mode differentiation of
# the forward one: Griewank and Walther (2008), doi 10.1137/1.9780898717761.

include "tape/registers.pxi"
include "tape/loops.pxi"


cdef inline inlined execute(const Program* program, Section section, real* r) noexcept nogil:
    if program.native[<bint> (WIDTH > 1)][section] != NULL:
        program.native[<bint> (WIDTH > 1)][section](<double*> r)
    else:
        interpret(program, program.sections[section], r)


cdef inline inlined interpret(const Program* program, const Instruction* i, real* r) noexcept nogil:
    cdef piece[PIECES] total
    cdef piece* target
    cdef const piece* a
    cdef const piece* b
    cdef Index j
    while True:
        while i.operation == MULTIPLY:
            target, a, b = <piece*> &r[i.target], <piece*> &r[i.a], <piece*> &r[i.b]
            for j in range(PIECES):
                total[j] = a[j] * b[j]
            i += 1
            while i.operation == PLUS:
                a, b = <piece*> &r[i.a], <piece*> &r[i.b]
                for j in range(PIECES):
                    total[j] = total[j] + a[j] * b[j]
                i += 1
            for j in range(PIECES):
                target[j] = total[j]
        if i.operation == END:
            return
        if i.operation == DIVIDE:
            target, a, b = <piece*> &r[i.target], <piece*> &r[i.a], <piece*> &r[i.b]
            for j in range(PIECES):
                target[j] = a[j] / b[j]
        elif i.operation == LOOP:
            run_loop(program.loops + i.target, r)
        else:
            apply(i.operation, &r[i.target], &r[i.a], &r[i.b])
        i += 1


cdef inline outlined tape_precompute(
    const Program* program, const real* p, const real* u, real* registers, bint new_params
) noexcept nogil:
    """Work out all that stays the same over a step."""
    if new_params:
        load_parameters(program, p, registers)
        execute(program, OF_PARAMETERS, registers)
    copy(registers + 1 + program.variables, u, program.controls)
    execute(program, OF_CONTROLS, registers)


cdef inline outlined tape_run(
    const Program* program, Section section, double t, real* registers
) noexcept nogil:
    """Run one section on the variables, and for REVERSE the seeds, in the registers."""
    load_time(program, t, registers)
    execute(program, section, registers)
