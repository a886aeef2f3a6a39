# Newton's step by condensing: the states are eliminated, and a dense matrix in the free levels is
# left. Bock and Plitt (1984), doi 10.1016/S1474-6670(17)61205-9. Its cost is linear in the draws
# and in a tape's length, so it serves many draws or a large model, with few levels.
#
# Each free level is a direction. Its tangent goes forward through the steps, which gives a column
# of J, and back through the adjoint, which gives a column of H. A lane holds a few neighbouring
# directions of one draw.

cdef enum:
    PANEL = 32  # rows that one product takes
    MOST_IN_PARTS = 8000000  # numbers in the matrices that the parts add to


cdef struct Scratch:
    # Of one thread.
    Banks banks
    Pack* slots
    Pack* history  # by substep, state and direction
    Pack* costate  # by state and direction
    double* rows


@cython.final
cdef class Condensed(NewtonSystem):
    cdef Scratch* scratch
    cdef Index size, stride, directions, items, parts, row_count
    cdef Index* column_of  # by level, or -1
    cdef Index* level_of
    cdef Index* begins  # by column: its first substep
    cdef Index* row_of  # by value: its row of J, or -1
    cdef Index* value_of
    cdef Index* reach  # by row: the columns that can differ from 0, padded
    cdef double* jacobian
    cdef double* partial  # a matrix for each part
    cdef double* hessian
    cdef double* weighted  # J' sigma J, with the ceilings eliminated
    cdef double* form
    cdef double* gains
    cdef double* inverses
    cdef double* couplings  # by ceiling: its row of J' sigma J, negated
    cdef double* ceiling_pivots
    cdef double* vector
    cdef double* slope
    cdef Index[PANEL] in_order
    cdef const double* multipliers
    cdef const double* sigma

    def __cinit__(
        self, Shooting nlp not None, const Index[::1] free not None,
        const Index[::1] values not None, const double[::1] curvature_weights,
    ):
        cdef Index i, k, n = nlp.step.states, square, slots, ceilings = nlp.draws * nlp.peaks
        self.attach(nlp, free, curvature_weights)
        cdef Arena arena = self.arena
        self.column_of, self.level_of = arena.indices(nlp.levels, -1), arena.indices(nlp.levels)
        self.begins = arena.indices(nlp.levels + 1)
        cdef Index* begun = arena.indices(nlp.steps)
        for k in range(nlp.fine_steps):
            for i in range(nlp.first_level[k], nlp.first_level[k + 1]):
                if self.free[i]:
                    self.column_of[i], self.level_of[self.size] = self.size, i
                    self.begins[self.size], self.size = k, self.size + 1
            begun[nlp.step_of[k]] = padded(self.size)
        self.stride, self.gemm = padded(self.size), blas_for(self.size)
        self.row_count, square = values.shape[0], self.size * self.stride
        self.value_of = arena.checked(values, 0, nlp.draws * nlp.per_draw, "values")
        self.row_of, self.reach = arena.indices(nlp.value_count, -1), arena.indices(self.row_count)
        for i in range(self.row_count):
            k = self.value_of[i] % nlp.per_draw // max(nlp.step.limits, 1)
            self.row_of[self.value_of[i]] = i
            self.reach[i] = begun[min(k, nlp.steps - 1)] if nlp.step.limits else self.stride
        k = (PACK_WIDTH + self.curved_count - 1) // self.curved_count  # lanes for each draw
        self.directions = directions_a_pass((self.size + k - 1) // k)
        self.items = self.curved_count * ((self.size + self.directions - 1) // self.directions)
        self.parts = max(min(
            (self.items + PACK_WIDTH - 1) // PACK_WIDTH, <Index> MOST_PARTS,
            max(MOST_IN_PARTS // max(square, 1), 2),
        ), 1)
        self.jacobian = arena.numbers(self.row_count * self.stride)
        self.partial, self.hessian = arena.numbers(self.parts * square), arena.numbers(square)
        self.weighted, self.form = arena.numbers(square), arena.numbers(square)
        self.gains, self.inverses = arena.numbers(square), arena.numbers(self.size)
        self.couplings = arena.numbers(ceilings * self.stride)
        self.ceiling_pivots, self.slope = arena.numbers(ceilings), arena.numbers(nlp.unknowns)
        self.vector = arena.numbers(2 * self.stride)
        self.scratch = <Scratch*> arena.take(nlp.team.threads, sizeof(Scratch))
        slots = max(
            nlp.step.first_order.slots, nlp.step.second_order.slots, nlp.end.second_order.slots
        )
        for i in range(nlp.team.threads):
            self.scratch[i] = Scratch(
                nlp.new_banks(arena, PACK_WIDTH),
                <Pack*> arena.take(slots * self.directions, sizeof(Pack)),
                <Pack*> arena.take((nlp.fine_steps + 1) * n * self.directions, sizeof(Pack)),
                <Pack*> arena.take(n * self.directions, sizeof(Pack)),
                arena.numbers(PANEL * self.stride),
            )
        for i in range(PANEL):
            self.in_order[i] = i

    cdef void linearise(
        self, Point* point, const double* multipliers, double* gradient
    ) noexcept nogil:
        self.origin, self.multipliers = point, multipliers
        self.nlp.differentiate(point, multipliers, gradient)
        self.nlp.team.run(expand_part, <void*> self, self.parts)
        self.add_parts(self.hessian)

    cdef void add_parts(self, double* total) noexcept nogil:
        cdef Index part, square = self.size * self.stride
        set_row(total, self.partial, square)
        for part in range(1, self.parts):
            add_row(total, 1.0, self.partial + part * square, square)

    cdef void expand(self, Index part, Index thread) noexcept nogil:
        cdef Index lane, count, first = part * PACK_WIDTH
        cdef Index[PACK_WIDTH] draws, columns
        cdef double* hessian = self.partial + part * self.size * self.stride
        clear(hessian, self.size * self.stride)
        while first < self.items:
            count = min(self.items - first, <Index> PACK_WIDTH)
            for lane in range(count):
                draws[lane] = self.curved[(first + lane) % self.curved_count]
                columns[lane] = (first + lane) // self.curved_count * self.directions
                self.nlp.load_draw(&self.scratch[thread].banks, lane, draws[lane])
            self.go_forward(thread, count, draws, columns)
            self.go_back(thread, count, draws, columns, hessian)
            first += self.parts * PACK_WIDTH

    cdef inline inlined load(
        self, Scratch* scratch, Bank* bank, Index k, Index count, const Index* draws,
        const Index* columns,
    ) noexcept nogil:
        """Run a substep forward, and set the tangents of its states and controls."""
        cdef Index lane, j, d, states = self.nlp.step.states * self.directions
        cdef double* of_controls = <double*> (scratch.slots + states)
        lanes.copy(scratch.slots, scratch.history + k * states, states)
        lanes.fill(scratch.slots + states, self.nlp.controls * self.directions, 0.0)
        for lane in range(count):
            self.nlp.load_step(bank, lane, self.origin, draws[lane], k)
            for j in range(self.nlp.controls):
                d = self.column_of[self.nlp.levels_at(k)[j]] - columns[lane]
                if 0 <= d < self.directions:
                    of_controls[(j * self.directions + d) * PACK_WIDTH + lane] = 1.0
        run_forward(bank)

    cdef void go_forward(
        self, Index thread, Index count, const Index* draws, const Index* columns
    ) noexcept nogil:
        cdef Scratch* scratch = self.scratch + thread
        cdef Bank* bank = &scratch.banks.step
        cdef Index k, i, d, lane, directions = self.directions, first = self.begins[columns[0]]
        cdef Index n = self.nlp.step.states, b = self.nlp.step.budgets
        cdef const Index* results = self.nlp.step.first_order.results
        cdef const double* found
        cdef double* row
        lanes.fill(scratch.history + first * n * directions, n * directions, 0.0)
        for k in range(first, self.nlp.fine_steps):
            self.load(scratch, bank, k, count, draws, columns)
            self.nlp.step.first_order.find_slopes(<Pack*> bank.registers)
            self.nlp.step.first_order.run(<Pack*> bank.registers, scratch.slots, directions)
            for i in range(n):
                lanes.copy(
                    scratch.history + ((k + 1) * n + i) * directions,
                    scratch.slots + results[b + i] * directions, directions,
                )
            for lane in range(count):
                for i in range(b):
                    row = self.row_at(self.nlp.budgets_at(draws[lane]) + i, columns[lane])
                    found = <double*> (scratch.slots + results[i] * directions) + lane
                    for d in range(min(directions, self.size - columns[lane]) if row else 0):
                        row[d] = (row[d] if k > first else 0.0) + found[d * PACK_WIDTH]
                for i in range(self.nlp.first_limit(k), self.nlp.last_limit(k)):
                    row = self.row_at(self.nlp.limits_at(draws[lane], k) + i, columns[lane])
                    found = <double*> (scratch.slots + results[b + n + i] * directions) + lane
                    for d in range(min(directions, self.size - columns[lane]) if row else 0):
                        row[d] = found[d * PACK_WIDTH]
            if self.nlp.team.halts(thread, self.nlp.step.first_order.term_count * directions):
                return

    cdef inline double* row_at(self, Index value, Index column) noexcept nogil:
        if self.row_of[value] < 0:
            return NULL
        return self.jacobian + self.row_of[value] * self.stride + column

    cdef void go_back(
        self, Index thread, Index count, const Index* draws, const Index* columns, double* hessian
    ) noexcept nogil:
        cdef Index k, last = self.nlp.fine_steps
        cdef Scratch* scratch = self.scratch + thread
        self.pull_back(
            scratch, &scratch.banks.end, self.nlp.end.second_order, last, count, draws, columns,
            hessian,
        )
        for k in range(last - 1, self.begins[columns[0]] - 1, -1):
            self.pull_back(
                scratch, &scratch.banks.step, self.nlp.step.second_order, k, count, draws, columns,
                hessian,
            )
            if self.nlp.team.halts(thread, self.nlp.step.second_order.term_count * self.directions):
                return

    cdef void pull_back(
        self, Scratch* scratch, Bank* bank, Tangents tangents, Index k, Index count,
        const Index* draws, const Index* columns, double* hessian,
    ) noexcept nogil:
        cdef Index i, d, lane, column, directions = self.directions, n = self.nlp.step.states
        cdef Index first_seed = n + self.nlp.controls
        cdef const double* found
        cdef double weight
        self.load(scratch, bank, k, count, draws, columns)
        for lane in range(count):
            self.nlp.load_seeds(bank, lane, self.multipliers, draws[lane], k)
        run_section(bank, REVERSE)
        lanes.copy(
            scratch.slots + first_seed * directions, scratch.costate,
            (tangents.inputs - first_seed) * directions,
        )
        tangents.find_slopes(<Pack*> bank.registers)
        tangents.run(<Pack*> bank.registers, scratch.slots, directions)
        for i in range(n):
            lanes.copy(
                scratch.costate + i * directions, scratch.slots + tangents.results[i] * directions,
                directions,
            )
        for i in range(self.nlp.controls):
            column = self.column_of[self.nlp.levels_at(k)[i]]
            for lane in range(count):
                found = <double*> (scratch.slots + tangents.results[n + i] * directions) + lane
                weight = self.curvature_weights[draws[lane]]
                for d in range(min(directions, column + 1 - columns[lane])):
                    hessian[(columns[lane] + d) * self.stride + column] += (
                        weight * finite_or_zero(found[d * PACK_WIDTH])
                    )

    cdef void weigh_rows(self, Index part, Index thread) noexcept nogil:
        cdef Index i, count, reach, stride = self.stride, first = part * PANEL
        cdef double* total = self.partial + part * self.size * stride
        cdef double* rows = self.scratch[thread].rows
        cdef const double* panel
        clear(total, self.size * stride)
        while first < self.row_count:
            count, reach = min(self.row_count - first, <Index> PANEL), 0
            panel = self.jacobian + first * stride
            for i in range(count):
                reach = max(reach, self.reach[first + i])
            for i in range(count):
                scale_row(
                    rows + i * stride, self.sigma[self.value_of[first + i]], panel + i * stride,
                    reach,
                )
            reach = min(reach, self.size)
            add_product(total, panel, rows, stride, count, reach, reach, True, self.gemm)
            if self.nlp.team.halts(thread, reach * reach):
                return
            first += self.parts * PANEL

    cdef void weigh(self, const double* sigma) noexcept nogil:
        cdef Index i, k, a, b, stride = self.stride
        cdef double* coupling
        cdef double weight
        self.sigma = sigma
        self.nlp.team.run(weigh_part, <void*> self, self.parts)
        self.add_parts(self.weighted)
        for i in range(self.nlp.changes):
            a, b = self.column_of[self.nlp.earlier[i]], self.column_of[self.nlp.later[i]]
            weight = sigma[self.nlp.value_count - self.nlp.changes + i]
            if a >= 0:
                self.weighted[a * stride + a] += weight
            if b >= 0:
                self.weighted[b * stride + b] += weight
            if 0 <= a < b:
                self.weighted[a * stride + b] -= weight
        for i in range(self.nlp.draws * self.nlp.peaks):
            coupling, self.ceiling_pivots[i] = self.couplings + i * stride, 0.0
            clear(coupling, stride)
            for k in range(self.nlp.steps):
                a = self.nlp.peak_at(i, k)
                if self.row_of[a] >= 0:
                    add_row(coupling, sigma[a], self.row_at(a, 0), stride)
                    self.ceiling_pivots[i] += sigma[a]
            self.ceiling_pivots[i] = self.ceiling_pivots[i] or INFINITY
            scale_row(self.vector, -1.0 / self.ceiling_pivots[i], coupling, stride)
            add_product(
                self.weighted, coupling, self.vector, stride, 1, self.size, self.size, True, NULL
            )

    cdef bint factor(self, const double* diagonal) noexcept nogil:
        cdef Index i, panel, corner, size = self.size, stride = self.stride
        set_row(self.form, self.weighted, size * stride)
        add_row(self.form, 1.0, self.hessian, size * stride)
        for i in range(size):
            self.form[i * stride + i] += diagonal[self.level_of[i]]
        for panel in range((size + PANEL - 1) // PANEL):
            i = panel * PANEL
            corner = i * stride + i
            if not eliminate(
                self.form + corner, size - i, stride, self.in_order, min(size - i, <Index> PANEL),
                self.scratch.rows, self.gains + corner, self.inverses + i, self.gemm,
            ):
                return False
            if self.nlp.team.halts(0, size * size):
                break
        return True

    cdef void solve(
        self, const double* slope, const double* pull, double* move, double* value_moves
    ) noexcept nogil:
        cdef Index i, first, stride = self.stride, levels = self.nlp.levels
        cdef Index ceilings = self.nlp.unknowns - levels
        cdef double* vector = self.vector
        cdef double* planned = vector + stride
        scalar.copy(self.slope, slope, self.nlp.unknowns)
        self.nlp.add_direct_slopes(pull, self.slope)
        clear(vector, stride)
        for i in range(self.size):
            vector[i] = self.slope[self.level_of[i]]
        for i in range(self.row_count):
            add_row(vector, pull[self.value_of[i]], self.jacobian + i * stride, self.reach[i])
        for i in range(ceilings):
            add_row(
                vector, self.slope[levels + i] / self.ceiling_pivots[i],
                self.couplings + i * stride, stride,
            )
        for i in range(self.size):
            first, planned[i] = i - i % PACK_WIDTH, -vector[i] * self.inverses[i]
            add_row(vector + first, vector[i], self.gains + i * stride + first, stride - first)
        clear(vector, stride)
        for i in range(self.size - 1, -1, -1):
            first = i - i % PACK_WIDTH
            vector[i] = planned[i] + dot(
                self.gains + i * stride + first, vector + first, stride - first
            )
            move[self.level_of[i]] = vector[i]
        for i in range(self.row_count):
            value_moves[self.value_of[i]] = dot(self.jacobian + i * stride, vector, self.reach[i])
        for i in range(ceilings):
            move[levels + i] = (
                dot(self.couplings + i * stride, vector, stride) - self.slope[levels + i]
            ) / self.ceiling_pivots[i]
            for first in range(self.nlp.steps):
                value_moves[self.nlp.peak_at(i, first)] -= move[levels + i]
        self.nlp.move_changes(move, value_moves)


cdef void expand_part(void* owner, Index part, Index thread) noexcept nogil:
    (<Condensed> owner).expand(part, thread)


cdef void weigh_part(void* owner, Index part, Index thread) noexcept nogil:
    (<Condensed> owner).weigh_rows(part, thread)
