# Which explicit pair a run tries first. That depends on nothing that differs between members.

# Above this, the cheaper steps of order 5 are the quicker.
cdef double HIGH_ORDER_RTOL = 5e-5


cdef bint has_kinks(const Program* program) noexcept:
    """Whether an own model takes `abs`, `min` or `max` of something that changes within a step."""
    cdef const Instruction* i = program.sections[<Index> FORWARD]
    cdef Index operation
    while i.operation != END:
        operation = i.operation
        if operation == LOOP:
            operation = (<const Loop*> (program.loops + i.target)).operation
        if operation in (ABS, MIN, MAX, ABOVE):
            return True
        i += 1
    return False


cdef Pair first_pair(Shape shape, Intervals intervals, double rtol) noexcept:
    """A high order pays only where the equations are smooth and the steps are free to be long."""
    cdef double free_steps = 2.0 * pow(rtol, -0.2)  # about the fewest that an epidemic takes
    if rtol > HIGH_ORDER_RTOL or intervals.count > free_steps or intervals.longest_step < INFINITY:
        return DORMAND_PRINCE
    return DORMAND_PRINCE if shape.program != NULL and has_kinks(shape.program) else CALVO
