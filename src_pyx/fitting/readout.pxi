# From the unknowns to a member's inputs, and from its states and counts to the observations' means.

cdef enum:
    STATE
    TOTAL  # a flow's cumulative count
    NEW  # its count by interval

TERM_KINDS = {"state": STATE, "total": TOTAL, "new": NEW}


cdef struct Effect:
    Index unknown
    Index column
    double size


cdef struct Weight:
    Index column  # of a member's inputs, or -1 for a parameter that is fixed
    double value  # of such a parameter
    bint divides


cdef struct Entry:
    # A state or a count, times a factor and its weights.
    int kind
    Index position
    double factor
    Weight* weights
    Index weight_count


cdef struct Column:
    Index first  # observation
    Index count
    Index* knots  # by observation
    Index* earlier  # the knot from which a new count runs
    double* factors  # of the weekdays, or NULL
    Entry* entries
    Index entry_count
    Index picker  # the unknown that is its reporting fraction, or -1
    double reporting
    double offset


cdef struct Member:
    const double* inputs
    const double* states  # (saved, states)
    const double* counts
    const Index* rows  # by knot: the one that is saved


cdef inline double weight_value(Weight weight, const double* inputs) noexcept nogil:
    return weight.value if weight.column < 0 else inputs[weight.column]


cdef double weight_of(
    const Entry* entry, const double* inputs, const double* moves, double* move
) noexcept nogil:
    """Also how it moves when the inputs do, if `moves` are given."""
    cdef double value, change, total = entry.factor
    cdef Weight weight
    cdef Index i
    move[0] = 0.0
    for i in range(entry.weight_count):
        weight = entry.weights[i]
        value = weight_value(weight, inputs)
        change = moves[weight.column] if moves != NULL and weight.column >= 0 else 0.0
        if weight.divides:
            total /= value
            move[0] = (move[0] - total * change) / value
        else:
            move[0] = move[0] * value + total * change
            total *= value
    return total


@cython.final
cdef class Readout:
    cdef list memory
    cdef const double[::1] knots, base
    cdef const Index[::1] varied
    cdef Effect* effects
    cdef Column* columns
    cdef Index unknowns, inputs, effect_count, column_count, observations, states, flows, work
    cdef readonly bint counting

    def __cinit__(
        self, const double[::1] knots not None, list series not None, Index states, Index flows,
        const double[::1] params not None, const Index[::1] varied not None,
        const double[::1] base not None, const double[:, :] effects not None,
    ):
        cdef Index i, j
        self.memory, self.knots, self.base, self.varied = [], knots, base, varied
        self.unknowns, self.inputs = effects.shape[0], effects.shape[1]
        self.states, self.flows, self.column_count = states, flows, len(series)
        require(base.shape[0] == varied.shape[0] == self.inputs and self.unknowns > 0, "effects")
        require(self.column_count > 0 and states > 0 and flows >= 0, "series")
        for j in range(self.unknowns):
            for i in range(self.inputs):
                self.effect_count += effects[j, i] != 0
        self.effects = <Effect*> reserve(self.memory, self.effect_count, sizeof(Effect))
        cdef Effect* effect = self.effects
        for j in range(self.unknowns):
            for i in range(self.inputs):
                if effects[j, i] != 0:
                    effect[0] = Effect(j, i, effects[j, i])
                    effect += 1
        self.columns = <Column*> reserve(self.memory, self.column_count, sizeof(Column))
        for i in range(self.column_count):
            self.read_column(self.columns + i, series[i], params)
        require(self.observations > 0, "series")

    cdef int read_column(self, Column* column, tuple given, const double[::1] params) except -1:
        cdef Index i
        cdef list entries
        t, since, factors, column.reporting, column.offset, column.picker, entries = given
        require(-1 <= column.picker < self.unknowns, "reporting")
        column.first, column.count = self.observations, len(t)
        column.factors = NULL
        column.knots = self.find_knots(t, column.count)
        column.earlier = self.find_knots(since, column.count)
        if factors is not None:
            column.factors = doubles(self.memory, column.count)
            take(column.factors, factors, column.count, "factors")
        column.entry_count = len(entries)
        column.entries = <Entry*> reserve(self.memory, column.entry_count, sizeof(Entry))
        for i in range(column.entry_count):
            self.read_entry(column.entries + i, entries[i], params)
        self.observations += column.count
        self.work += column.count * column.entry_count
        return 0

    cdef Index* find_knots(self, const double[:] times, Index count) except NULL:
        cdef Index* found = indices(self.memory, count)
        cdef Index i, low, high, middle
        require(times is not None and times.shape[0] == count, "times")
        for i in range(count):
            low, high = 0, self.knots.shape[0]
            while low < high:
                middle = (low + high) // 2
                if self.knots[middle] < times[i]:
                    low = middle + 1
                else:
                    high = middle
            require(low < self.knots.shape[0], "knots")
            found[i] = low
        return found

    cdef int read_entry(self, Entry* entry, tuple given, const double[::1] params) except -1:
        cdef Index i, j, parameter
        cdef tuple times, over
        kind, entry.position, entry.factor, times, over = given
        entry.kind = TERM_KINDS[kind]
        require(0 <= entry.position < (self.states if entry.kind == STATE else self.flows), "term")
        self.counting |= entry.kind != STATE
        cdef tuple weights = times + over
        entry.weight_count = len(weights)
        if weights:
            entry.weights = <Weight*> reserve(self.memory, len(weights), sizeof(Weight))
        for i in range(len(weights)):
            parameter = weights[i]
            require(0 <= parameter < params.shape[0], "weights")
            entry.weights[i] = Weight(-1, params[parameter], i >= len(times))
            for j in range(self.inputs):
                if self.varied[j] == parameter:
                    entry.weights[i].column = j
        return 0

    cdef void set_inputs(self, const double* values, double* inputs) noexcept nogil:
        cdef Index i
        for i in range(self.inputs):
            inputs[i] = self.base[i]
        for i in range(self.effect_count):
            inputs[self.effects[i].column] += self.effects[i].size * values[self.effects[i].unknown]

    cdef bint set_moves(self, Index unknown, double step, double* moves) noexcept nogil:
        """How the inputs follow a step of one unknown, and whether any does."""
        cdef Index i
        cdef bint moved = False
        clear(moves, self.inputs)
        for i in range(self.effect_count):
            if self.effects[i].unknown == unknown:
                moves[self.effects[i].column], moved = step * self.effects[i].size, True
        return moved

    cdef void add_entry(
        self, const Column* column, const Entry* entry, double weight, Member member, double* sums
    ) noexcept nogil:
        cdef Index i, width = self.states if entry.kind == STATE else self.flows
        cdef const double* course = member.states if entry.kind == STATE else member.counts
        cdef double value
        for i in range(column.count):
            value = course[member.rows[column.knots[i]] * width + entry.position]
            if entry.kind == NEW:
                value -= course[member.rows[column.earlier[i]] * width + entry.position]
            sums[column.first + i] += weight * value

    cdef void measure(self, Member member, const Member* tangent, double* sums) noexcept nogil:
        """The observed quantities before any reporting, or with a `tangent` their changes."""
        cdef const Column* column
        cdef const Entry* entry
        cdef double weight, move
        cdef Index i, k
        clear(sums, self.observations)
        for i in range(self.column_count):
            column = self.columns + i
            for k in range(column.entry_count):
                entry = column.entries + k
                weight = weight_of(entry, member.inputs, tangent.inputs if tangent else NULL, &move)
                self.add_entry(column, entry, weight, tangent[0] if tangent else member, sums)
                if tangent and move != 0:
                    self.add_entry(column, entry, move, member, sums)

    cdef void report(self, const double* values, double* means, double* slopes) noexcept nogil:
        """Turn what was measured, and any slopes of that, into what is reported."""
        cdef const Column* column
        cdef double share, factor
        cdef Index c, i, j, at
        for c in range(self.column_count):
            column = self.columns + c
            share = column.reporting if column.picker < 0 else values[column.picker]
            if share == 1 and column.picker < 0 and column.factors == NULL and column.offset == 0:
                continue
            for i in range(column.count):
                at, factor = column.first + i, column.factors[i] if column.factors else 1.0
                if slopes != NULL:
                    for j in range(self.unknowns):
                        slopes[j * self.observations + at] *= share * factor
                    if column.picker >= 0:
                        slopes[column.picker * self.observations + at] += factor * means[at]
                means[at] = means[at] * (share * factor) + column.offset

    def means(
        self, const double[:, ::1] values not None, const double[:, :, ::1] states not None,
        const double[:, :, ::1] counts,
    ):
        cdef Index i, count = values.shape[0], saved = self.knots.shape[0]
        cdef list memory = []
        cdef double* inputs = doubles(memory, self.inputs)
        cdef Index* rows = indices(memory, saved)
        cdef Member member = Member(inputs, NULL, NULL, rows)
        cdef Watch watch = Watch(None)
        require(values.shape[1] == self.unknowns, "values")
        require_block(states, count, saved, self.states, "states")
        if self.counting:
            require(counts is not None, "counts")
            require_block(counts, count, saved, self.flows, "counts")
        result = empty((count, self.observations))
        cdef double[:, ::1] means = result
        with nogil:
            for i in range(saved):
                rows[i] = i
            for i in range(count):
                self.set_inputs(&values[i, 0], inputs)
                member.states = &states[i, 0, 0]
                if self.counting:
                    member.counts = &counts[i, 0, 0]
                self.measure(member, NULL, &means[i, 0])
                self.report(&values[i, 0], &means[i, 0], NULL)
                if must_stop(watch, self.work):
                    break
        watch.finish()
        return result
