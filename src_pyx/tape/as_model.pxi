# A tape as a model: its outputs are the right-hand side and then the flows.

ctypedef real State
ctypedef real Controls
ctypedef real Parameters
ctypedef real Flows
ctypedef real Rates  # the tape's registers


cdef inline Shape dimensions(Shape given) noexcept nogil:
    cdef const Program* program = given.program
    return Shape(
        states=program.variables, controls=program.controls,
        flows=program.outputs - program.variables, params=program.params,
        rates=program.registers, parts=1, stepper=given.stepper, program=program,
    )
