# The instruction tape that formulas compile to. `epicore._formulas.tape` writes it.

cdef enum Operation:
    ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, MULTIPLY_SUBTRACT, NEGATE
    POW, EXP, LOG, SQRT, SIN, COS, TANH, ABS, MIN, MAX, ABOVE

OPERATIONS = (
    "add", "subtract", "multiply", "divide", "multiply_add", "multiply_subtract", "negate",
    "pow", "exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max", "above",
)


cdef struct Instruction:
    int operation, target, a, b, c


ctypedef int Section

cdef enum:
    OF_PARAMETERS, OF_CONTROLS, FORWARD, REVERSE, SECTIONS


cdef struct Program:
    # Registers hold t, variables, controls, parameters, output adjoints, constants, temporaries.
    Index variables, controls, params, outputs, constant_count, registers
    const double* constants
    const Instruction* code
    Index[SECTIONS + 1] start
    const int* results  # the registers of the outputs, then of the variables' and controls' adjoints


@cython.final
cdef class Tape:
    """A checked program, and the arrays that it points into."""

    cdef Program program
    cdef const int[:, ::1] code
    cdef const int[::1] results
    cdef const double[::1] constants

    def __cinit__(
        self, Index variables, Index controls, Index params, Index outputs, Index registers,
        const double[::1] constants not None, const int[:, ::1] code not None, tuple section_ends,
        const int[::1] results not None,
    ):
        cdef Index i, j
        require(min(variables, controls, params) >= 0 and outputs > 0, "tape sizes")
        require(
            registers > variables + controls + params + outputs + constants.shape[0], "registers"
        )
        require(results.shape[0] == outputs + variables + controls, "results")
        for i in range(results.shape[0]):
            require(0 <= results[i] < registers, "results")
        require(code.shape[1] == 5 and len(section_ends) == SECTIONS, "code")
        for i in range(code.shape[0]):
            require(ADD <= code[i, 0] <= ABOVE, "operation")
            for j in range(1, 5):
                require(0 <= code[i, j] < registers, "operand")
        self.program.start[0] = 0
        for i in range(SECTIONS):
            self.program.start[i + 1] = section_ends[i]
            require(self.program.start[i] <= section_ends[i] <= code.shape[0], "sections")
        self.code, self.results, self.constants = code, results, constants
        self.program.variables, self.program.controls = variables, controls
        self.program.params, self.program.outputs = params, outputs
        self.program.constant_count, self.program.registers = constants.shape[0], registers
        self.program.constants = &constants[0] if constants.shape[0] else NULL
        self.program.code = <const Instruction*> &code[0, 0] if code.shape[0] else NULL
        self.program.results = &results[0]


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
