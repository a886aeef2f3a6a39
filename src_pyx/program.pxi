# The instruction tape that formulas compile to. `epicore._formulas.tape` writes it.

cdef enum Operation:
    # MULTIPLY starts a sum of products, which any PLUS right after it continues.
    END, MULTIPLY, PLUS, DIVIDE, POW, EXP, LOG, SQRT, SIN, COS, TANH, ABS, MIN, MAX, ABOVE

OPERATIONS = (
    "end", "multiply", "plus", "divide", "pow", "exp", "log", "sqrt", "sin", "cos", "tanh", "abs",
    "min", "max", "above",
)


cdef struct Instruction:
    int operation, target, a, b


ctypedef int Section

cdef enum:
    OF_PARAMETERS, OF_CONTROLS, FORWARD, REVERSE, SECTIONS


cdef struct Program:
    # Registers hold t, the variables, the controls, the parameters, and from these offsets on:
    Index results  # the outputs
    Index seeds  # their adjoints
    Index adjoints  # of the variables and the controls
    Index first_constant  # and then temporaries
    Index variables, controls, params, outputs, constant_count, registers, length
    const double* constants
    const Instruction* sections[SECTIONS]


@cython.final
cdef class Tape:
    """A checked program, and the arrays that it points into."""

    cdef Program program
    cdef const int[:, ::1] code
    cdef const double[::1] constants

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


cdef double function_value(int operation, double a, double b) noexcept nogil:
    if a != a or b != b:
        return NAN  # min, max and pow would hide it
    if operation == POW:
        return pow(a, b)
    elif operation == EXP:
        return exp(a)
    elif operation == LOG:
        return log(a)
    elif operation == SQRT:
        return sqrt(a)
    elif operation == SIN:
        return sin(a)
    elif operation == COS:
        return cos(a)
    elif operation == TANH:
        return tanh(a)
    elif operation == ABS:
        return fabs(a)
    elif operation == MIN:
        return min(a, b)
    elif operation == MAX:
        return max(a, b)
    return 1.0 if a > b else 0.0 if a < b else 0.5


cdef inline void function_by_lane(
    int operation, Index width, double* result, const double* a, const double* b
) noexcept nogil:
    cdef Index lane
    for lane in range(width):
        result[lane] = function_value(operation, a[lane], b[lane])
