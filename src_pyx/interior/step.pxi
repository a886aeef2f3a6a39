# One whole step of a problem as a tape, which `epicore._control.step_tape` writes.
#
# Its outputs are, in order: what the step spends of each budget; the next values of the states that
# the problem reads; the limits; the terms of the cost; and the states that nothing reads. All but
# the last have seeds. Its adjoints are by the states that are read, and then by the controls.
# The tape for the end of the run has the terms of the cost alone.

@cython.final
cdef class Step:
    cdef Tape tape
    cdef Arena arena
    cdef Index* variables  # the place of each state among the tape's variables; read ones first
    cdef Index budgets, states, unread, limits, terms, controls, registers
    cdef Index advanced  # states among the outputs that the problem reads
    # By the states and controls, and by the seeds of the next states.
    cdef Tangents first_order, second_order, both_orders

    def __cinit__(
        self, Tape tape not None, const Index[::1] variables not None, Index states, Index budgets,
        Index limits, bint last,
    ):
        cdef const Program* program = &tape.program
        cdef Index i
        self.tape, self.arena, self.controls = tape, Arena(), program.controls
        self.variables = self.arena.checked(variables, 0, program.variables, "variables")
        self.states, self.budgets, self.limits = states, budgets, limits
        self.unread, self.advanced = variables.shape[0] - states, 0 if last else states
        self.terms = program.outputs - budgets - limits - (0 if last else variables.shape[0])
        require(min(states, self.unread, budgets, limits, self.terms) >= 0, "step")
        require(states <= program.variables and not (last and (budgets or limits)), "step")
        inputs = [1 + self.variables[i] for i in range(states)]
        inputs += [1 + program.variables + i for i in range(self.controls)]
        seeds = [program.seeds + budgets + i for i in range(self.advanced)]
        results = [program.results + i for i in range(budgets + self.advanced + limits)]
        adjoints = [program.adjoints + i for i in range(states + self.controls)]
        self.first_order, self.second_order, self.both_orders = Tangents(), Tangents(), Tangents()
        self.first_order.read(program, inputs, results, FORWARD)
        self.second_order.read(program, inputs + seeds, adjoints, REVERSE)
        self.both_orders.read(program, inputs, results + adjoints, REVERSE)
        self.registers = program.registers + 2 * self.second_order.function_count

    @property
    def work(self):
        """The multiplications for one direction: of first derivatives, and of second ones."""
        return self.first_order.term_count, self.both_orders.term_count


cdef struct Bank:
    # A step's registers, for one run or for one in each lane.
    const Program* program
    double* registers
    Index width
    bint fresh  # the parameters have changed


cdef Bank new_bank(Arena arena, Step step, Index width) except *:
    cdef const Program* program = &step.tape.program
    cdef Bank bank = Bank(program, arena.numbers(step.registers * width), width, True)
    cdef Index i
    step.tape.compile_sections(width > 1)
    for i in range(program.constant_count):
        scalar.fill(
            bank.registers + (program.first_constant + i) * width, width, program.constants[i]
        )
    return bank


cdef inline double* lane_of(Bank* bank, Index register, Index lane) noexcept nogil:
    return bank.registers + register * bank.width + lane


cdef inline inlined run_section(Bank* bank, Section section) noexcept nogil:
    if bank.width == 1:
        scalar.tape_run(bank.program, section, NAN, bank.registers)
    else:
        lanes.tape_run(bank.program, section, NAN, <Pack*> bank.registers)


cdef inline inlined run_forward(Bank* bank) noexcept nogil:
    if bank.fresh:
        run_section(bank, OF_PARAMETERS)
        bank.fresh = False
    run_section(bank, OF_CONTROLS)
    run_section(bank, FORWARD)
