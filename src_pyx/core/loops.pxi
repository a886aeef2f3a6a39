# Which copy of the loops serves a job. A compiled model's copies are made when first needed.

from importlib import import_module

cdef enum Role:
    # In the order of each module's CLASSES.
    SINGLE, ENSEMBLE, TANGENT, ADJOINT, LANE_ADJOINT, NARROW_ENSEMBLE


cdef enum:
    # The registers of a tape with loops, up to which its members run in wide lanes, and in lanes at
    # all. Past the first, those would leave the nearest cache. Past the second, members run one by
    # one on a single copy of the matrices, and the groups fill the vector registers.
    MOST_IN_WIDE_LANES = 500
    MOST_IN_LANES = 4096
    # Machine code has no instructions to read, and needs wide lanes only to fill its waits.
    MOST_NATIVE_IN_WIDE_LANES = 16  # states
    MOST_COPIES = 32  # after which ensembles share the code that lets every input vary

cdef tuple ARITHMETICS = ("scalar", "wide", "tangent", "scalar", "lanes", "lanes")  # by role


@cython.final
cdef class Loops:
    cdef tuple classes
    cdef Shape given
    cdef Tape tape
    cdef bint native
    cdef Role for_members
    cdef dict made

    def __cinit__(self, str name, Index parts, bint discrete, Tape tape):
        self.native = name == "native"
        require(parts > 0 and (tape is not None) == (name == "formulas" or self.native), "model")
        self.given = Shape(0, 0, 0, 0, 0, parts, MAP if discrete else RK4, NULL)
        # A model's module loads on first use, which keeps `import epicore` quick.
        by_parts = import_module(f"epicore._kernels.{name}").CLASSES
        self.classes, self.tape, self.made = by_parts.get(parts) or by_parts[0], tape, {}
        self.for_members = ENSEMBLE
        if tape is None:
            return
        require(0 < tape.program.variables <= tape.program.outputs, "tape")
        require(self.native == (tape.library is not None), "tape")
        if tape.program.loops != NULL and tape.program.registers > MOST_IN_LANES:
            self.for_members = SINGLE
        elif tape.program.loops != NULL and tape.program.registers > MOST_IN_WIDE_LANES:
            self.for_members = NARROW_ENSEMBLE
        elif self.native and tape.program.variables > MOST_NATIVE_IN_WIDE_LANES:
            self.for_members = NARROW_ENSEMBLE

    cdef Simulator simulator(self, Role role, bint counting, frozenset varied=None):
        """`varied` are the registers of all the inputs that differ between members."""
        cdef Simulator made
        role = self.for_members if role == ENSEMBLE else role
        key = 2 * role + (counting and self.native)
        if varied is not None and role == ENSEMBLE and (
            (key, varied) in self.made or len(self.made) < MOST_COPIES
        ):
            key = key, varied
        else:
            varied = None
        made = self.made.get(key)
        if made is None:
            made = self.classes[role]()
            names = ("next state",) if self.given.stepper == MAP else ("rates", "rates along")
            made.tape = self.tape_for(role, names, counting, varied)
            made.bind(self.shape_with(made.tape))
            self.made[key] = made
        return made

    cdef AdjointPass adjoint(self, bint in_lanes):
        cdef Role role = LANE_ADJOINT if in_lanes else ADJOINT
        cdef AdjointPass made = self.made.get(2 * role)
        if made is None:
            made = self.classes[role]()
            names = ("next state",) if self.given.stepper == MAP else ("rates", "rates along")
            made.tape = self.tape_for(role, names + ("vjp",), True, None)
            made.bind(self.shape_with(made.tape))
            self.made[2 * role] = made
        return made

    cdef frozenset varied_inputs(self, Members members, bint own_controls):
        """None unless the code depends on them."""
        if not self.native or self.for_members != ENSEMBLE:
            return None
        cdef const Program* program = &self.tape.program
        cdef Index j, column, first_control = 1 + program.variables
        cdef Index start = program.params + program.variables
        found = list(range(first_control, first_control + program.controls * own_controls))
        for j in range(members.column_count + members.switch_count):
            column = members.columns[j]
            if column < program.params:
                found.append(first_control + program.controls + column)
            elif column >= start:
                found.append(first_control + column - start)
        return frozenset(found)

    cdef Tape tape_for(self, Role role, tuple names, bint counting, frozenset varied):
        if not self.native:
            return self.tape
        return self.tape.compiled_model(ARITHMETICS[role], names, counting, varied)

    cdef Shape shape_with(self, Tape tape) noexcept:
        cdef Shape shape = self.given
        shape.program = &tape.program if tape is not None else NULL
        return shape
