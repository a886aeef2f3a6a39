# Checking a tape, since the interpreter trusts it.

# In the order of `Operation`.
OPERATIONS = (
    "end", "multiply", "plus", "divide", "pow", "exp", "log", "sqrt", "sin", "cos", "tanh", "abs",
    "min", "max", "above",
)


@cython.final
cdef class Tape:
    def __cinit__(
        self, Index variables, Index controls, Index params, Index outputs, Index registers,
        const double[::1] constants not None, const int[:, ::1] code not None,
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
            require(END <= code[i, 0] <= ABOVE and section < SECTIONS, "operation")
            for j in range(1, 4):
                require(0 <= code[i, j] < registers, "operand")
            if code[i, 0] == END:
                program.sections[section] = <const Instruction*> &code[start, 0]
                section, start = section + 1, i + 1
        require(section == SECTIONS, "sections")
        self.code, self.constants = code, constants
        program.constants = &constants[0] if constants.shape[0] else NULL
