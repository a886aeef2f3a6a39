# Putting a tape's inputs into its registers.

cdef inline inlined load_parameters(
    const Program* program, const real* p, real* registers
) noexcept nogil:
    cdef Index i
    copy(registers + 1 + program.variables + program.controls, p, program.params)
    for i in range(program.constant_count):
        fill(registers + program.first_constant + i, 1, program.constants[i])


cdef inline inlined load_time(const Program* program, double t, real* registers) noexcept nogil:
    """A t of NaN leaves the time that is there, which lets each lane have its own."""
    if program.reads_time and t == t:
        fill(registers, 1, t)
