# A model's sizes, and what follows from them.

cdef enum:
    # Up to this many states and flows, a step works on the stack, and so in registers.
    SMALL = 8


cdef struct Shape:
    Index states
    Index controls
    Index flows
    Index params
    Index rates  # values that `combine` works out once a step
    Index parts  # age groups or strains
    int stepper  # a name from `integrate/tableaux.toml`, in capitals
    const Program* program  # of an own model, or NULL


cdef inline bint is_small(Shape shape) noexcept nogil:
    return (
        shape.program == NULL and shape.states <= SMALL and shape.flows <= SMALL
        and shape.controls <= SMALL
    )


cdef inline Index spill_size(Shape shape) noexcept nogil:
    return 4 * (shape.states + shape.flows) + shape.controls


cdef inline Index step_work(Shape shape) noexcept nogil:
    """Roughly how many values one step of one member touches."""
    cdef Index work = 8 + shape.states + shape.params + shape.rates
    return work + shape.program.length if shape.program != NULL else work
