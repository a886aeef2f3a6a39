# Checking a tape, since the interpreter trusts it.

# In the order of `Operation`.
OPERATIONS = (
    "end", "multiply", "plus", "divide", "pow", "exp", "expm1", "log", "sqrt", "sin", "cos", "tanh",
    "abs", "min", "max", "above", "loop",
)
MOST_LOOP_TERMS = <int> MOST_TERMS


@cython.final
cdef class Tape:
    def __cinit__(
        self, Index variables, Index controls, Index params, Index outputs, Index registers,
        const double[::1] constants not None, const int[:, ::1] code not None,
        const Index[::1] loops not None,
    ):
        cdef Program* program = &self.program
        cdef Index i, j, section = 0, start = 0
        require(min(variables, controls, params) >= 0 and outputs > 0, "tape sizes")
        program.variables, program.controls, program.params = variables, controls, params
        program.outputs, program.registers, program.length = outputs, registers, code.shape[0]
        program.results = 1 + variables + controls + params
        program.seeds = program.results + outputs
        program.adjoints = program.seeds + outputs
        program.first_constant = program.adjoints + variables + controls
        program.constant_count = constants.shape[0]
        require(registers >= program.first_constant + constants.shape[0], "registers")
        require(code.shape[1] == 4, "code")
        for i in range(code.shape[0]):
            require(END <= code[i, 0] <= LOOP and section < SECTIONS, "operation")
            if code[i, 0] == LOOP:
                program.length += check_loop(loops, code[i, 1], registers)
            for j in range(2 if code[i, 0] == LOOP else 1, 4):
                require(0 <= code[i, j] < registers, "operand")
            if code[i, 0] == END:
                program.sections[section] = <const Instruction*> &code[start, 0]
                section, start = section + 1, i + 1
        require(section == SECTIONS, "sections")
        self.code, self.constants, self.loops = code, constants, loops
        program.loops = &loops[0] if loops.shape[0] else NULL
        program.constants = &constants[0] if constants.shape[0] else NULL

    @property
    def instructions(self):
        return self.code.shape[0]

    @property
    def operations(self):
        return self.program.length

    @property
    def registers(self):
        return self.program.registers


cdef Index check_loop(const Index[::1] loops, Index at, Index registers) except -1:
    """Returns its number of operations."""
    require(0 <= at <= loops.shape[0] - LOOP_FIELDS, "loop")
    cdef const Loop* loop = <const Loop*> &loops[at]
    cdef const Index* operand
    cdef const Span* span
    cdef Index j, d, last, width = SPAN_FIELDS + loop.dims
    cdef Index work = loop.terms * loop.rows * loop.count * loop.repeats
    require(loop.operation == MULTIPLY or DIVIDE <= loop.operation <= ABOVE, "loop")
    require(0 < loop.terms <= MOST_TERMS and 0 <= loop.dims < 64, "loop")
    last = at + LOOP_FIELDS + loop.dims + (1 + 2 * loop.terms) * width
    require(last <= loops.shape[0] and min(loop.rows, loop.count, loop.repeats) > 0, "loop")
    for j in range(at, last):
        require(0 <= loops[j] <= 2147483647, "loop")
    for d in range(loop.dims):
        work *= loops[at + LOOP_FIELDS + d]
    for j in range(1 + 2 * loop.terms):
        operand = &loops[at + LOOP_FIELDS + loop.dims + j * width]
        span = <const Span*> operand
        last = (
            span.first + (loop.rows - 1) * span.row
            + (loop.count - 1) * span.step + (loop.repeats - 1) * span.repeat
        )
        for d in range(loop.dims):
            last += (loops[at + LOOP_FIELDS + d] - 1) * operand[SPAN_FIELDS + d]
        require(last < registers, "loop operand")
        if loop.packed:
            require(span.step <= 1 and loop.operation <= DIVIDE, "loop operand")
            # Only a factor may stand still, and the second of a pair only if the first does.
            require(
                span.step == 1 or j > 0 and loop.operation == MULTIPLY and (
                    j % 2 or not (<const Span*> (operand - width)).step
                ),
                "loop operand",
            )
    return work
