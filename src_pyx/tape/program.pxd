# The instruction tape that formulas compile to. `epicore._formulas.tape` writes it.

cdef enum Operation:
    # MULTIPLY starts a sum of products, which any PLUS right after it continues.
    END, MULTIPLY, PLUS, DIVIDE, POW, EXP, LOG, SQRT, SIN, COS, TANH, ABS, MIN, MAX, ABOVE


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
    # A checked program, and the arrays that it points into.
    cdef Program program
    cdef const int[:, ::1] code
    cdef const double[::1] constants
