# Newton's step by Riccati's recursion, at a cost linear in the steps: Rao, Wright and Rawlings
# (1998), doi 10.1023/A:1021711402723. The matrix is positive definite exactly if every pivot is
# positive, which is the test of inertia.
#
# A substep's vector holds the budgets spent, the states that are read, the controls, the last value
# of each control whose change is limited, and the ceilings. Only states and controls have
# derivatives to find. A level is eliminated at the substep where it begins, and until then is
# carried like a state. The lanes hold neighbouring substeps.

@cython.final
cdef class Riccati(NewtonSystem):
    cdef Banks banks
    cdef Pack* slots
    cdef Index size, stride, first_control, first_ceiling, directions
    cdef Index* last_value  # by control: its place in the vector, or -1
    cdef Index* change_of  # by level: the change that leads to it among the values, or -1
    cdef Index* first_pivot  # by substep, among the next three
    cdef Index* pivots
    cdef Index* unknown_of
    cdef Index* depths  # by substep: how much of the next vector the cost to go depends on
    cdef double* jacobians  # by substep: of the next vector, and then of the limits
    cdef double* hessians  # by substep: the rows of the states and controls
    cdef double* gains
    cdef double* inverses
    cdef double* planned  # each pivot's move, before feedback
    cdef double* forms  # three square matrices
    cdef double* rows
    cdef double* vectors
    cdef const double* sigma

    def __cinit__(self, Shooting nlp not None, const Index[::1] free not None):
        cdef Index i, j, n = nlp.step.states, m = nlp.controls, steps = nlp.fine_steps
        self.attach(nlp, free)
        require(nlp.draws == 1, "draws")
        cdef Arena arena = self.arena
        self.steers, self.first_control = True, nlp.step.budgets + n
        self.last_value, self.change_of = arena.indices(m, -1), arena.indices(nlp.levels, -1)
        self.first_ceiling = self.first_control + m
        for i in range(nlp.changes):
            j = nlp.control_of[nlp.later[i]]
            self.change_of[nlp.later[i]] = nlp.per_draw + i
            if self.last_value[j] < 0:
                self.last_value[j], self.first_ceiling = self.first_ceiling, self.first_ceiling + 1
        self.size = self.first_ceiling + nlp.peaks
        self.stride, self.gemm = padded(self.size), blas_for(self.size)
        self.directions = directions_a_pass(n + m)
        self.banks = nlp.new_banks(arena, PACK_WIDTH)
        for i in range(PACK_WIDTH):
            nlp.load_draw(&self.banks, i, 0)
        self.slots = <Pack*> arena.take(
            max(nlp.step.both_orders.slots, nlp.end.both_orders.slots) * self.directions,
            sizeof(Pack),
        )
        self.jacobians = arena.numbers(steps * (self.size + nlp.step.limits) * self.stride)
        self.hessians = arena.numbers((steps + 1) * (n + m) * self.stride)
        self.gains = arena.numbers(nlp.unknowns * self.stride)
        self.inverses, self.planned = arena.numbers(nlp.unknowns), arena.numbers(nlp.unknowns)
        self.forms = arena.numbers(3 * self.size * self.stride)
        self.rows = arena.numbers(max(m + nlp.peaks, nlp.step.limits) * self.stride)
        self.vectors = arena.numbers(2 * self.stride)
        self.find_pivots()
        for i in range(steps):
            self.set_constant_slopes(self.jacobian_at(i))

    cdef int find_pivots(self) except -1:
        cdef Shooting nlp = self.nlp
        cdef Index k, i, count = 0
        self.first_pivot = self.arena.indices(nlp.fine_steps + 1)
        self.depths = self.arena.indices(nlp.fine_steps, self.size)
        self.pivots = self.arena.indices(nlp.unknowns)
        self.unknown_of = self.arena.indices(nlp.unknowns)
        for k in range(nlp.fine_steps):
            for i in range(nlp.first_level[k], nlp.first_level[k + 1]):
                if self.free[i]:
                    self.pivots[count] = self.first_control + nlp.control_of[i]
                    self.unknown_of[count], count = i, count + 1
            for i in range(0 if k else nlp.peaks):
                self.pivots[count] = self.first_ceiling + i
                self.unknown_of[count], count = nlp.levels + i, count + 1
            self.first_pivot[k + 1] = count
            if nlp.first_level[k + 2] - nlp.first_level[k + 1] == self.size - self.first_control:
                self.depths[k] = self.first_control
        return 0

    cdef void set_constant_slopes(self, double* jacobian) noexcept:
        cdef Index i
        for i in range(self.size):
            if not self.nlp.step.budgets <= i < self.first_control and (
                i < self.first_control + self.nlp.controls or i >= self.first_ceiling
            ):
                jacobian[i * self.stride + i] = 1.0
        for i in range(self.nlp.controls):
            if self.last_value[i] >= 0:
                jacobian[self.last_value[i] * self.stride + self.first_control + i] = 1.0
        for i in range(self.nlp.peaks):
            jacobian[
                (self.size + self.nlp.first_peak + i) * self.stride + self.first_ceiling + i
            ] = -1.0

    cdef inline double* jacobian_at(self, Index k) noexcept nogil:
        return self.jacobians + k * (self.size + self.nlp.step.limits) * self.stride

    cdef inline double* hessian_at(self, Index k) noexcept nogil:
        return self.hessians + k * (self.nlp.step.states + self.nlp.controls) * self.stride

    cdef void linearise(
        self, Point* point, const double* multipliers, double* gradient
    ) noexcept nogil:
        cdef Index first, last = self.nlp.fine_steps
        self.origin = point
        self.nlp.begin_gradient(point, multipliers, gradient)
        self.expand(&self.banks.end, self.nlp.end.both_orders, last, 1, multipliers, gradient)
        while last > 0:
            first = max(last - PACK_WIDTH, 0)
            self.expand(
                &self.banks.step, self.nlp.step.both_orders, first, last - first, multipliers,
                gradient,
            )
            if self.nlp.team.halts(0, self.nlp.step.both_orders.term_count * self.size):
                return
            last = first

    cdef void expand(
        self, Bank* bank, Tangents tangents, Index first, Index count, const double* multipliers,
        double* gradient,
    ) noexcept nogil:
        """The derivatives of so many substeps, one in each lane."""
        cdef Index i, d, lane, used, inputs = tangents.inputs, directions = self.directions
        cdef Index first_order = tangents.outputs - inputs, done = 0, apart
        cdef double* target
        for lane in range(count):
            self.nlp.load_step(bank, lane, self.origin, 0, first + lane)
        run_forward(bank)
        for lane in range(count - 1, -1, -1):  # each needs the costate of the one after it
            self.nlp.load_seeds(bank, lane, multipliers, 0, first + lane)
            run_section(bank, REVERSE)
            self.nlp.read_adjoints(bank, lane, gradient, 0, first + lane)
        tangents.find_slopes(<Pack*> bank.registers)
        lanes.fill(self.slots, inputs * directions, 0.0)
        while done < inputs:
            used = min(directions, inputs - done)
            for d in range(used):
                self.slots[(done + d) * directions + d] = pack_of(1.0)
            tangents.run(<Pack*> bank.registers, self.slots, directions)
            for i in range(tangents.outputs):
                if i < first_order:
                    target = self.jacobian_at(first) + self.stride * (
                        i if i < self.first_control else i + self.size - self.first_control
                    )
                    apart = self.jacobian_at(1) - self.jacobians
                else:
                    target = self.hessian_at(first) + (i - first_order) * self.stride
                    apart = self.hessian_at(1) - self.hessians
                spread(
                    target + self.nlp.step.budgets + done, apart, count,
                    self.slots + tangents.results[i] * directions, used,
                )
            for d in range(used):
                self.slots[(done + d) * directions + d] = pack_of(0.0)
            done += used

    cdef void weigh(self, const double* sigma) noexcept nogil:
        self.sigma = sigma

    cdef inline inlined begin_form(self, double* form, Index k) noexcept nogil:
        cdef Index b = self.nlp.step.budgets, end = self.first_control + self.nlp.controls
        set_row(form + b * self.stride, self.hessian_at(k), (end - b) * self.stride)
        if b or end < self.size:
            clear(form, b * self.stride)
            clear(form + end * self.stride, (self.size - end) * self.stride)

    cdef bint factor(self, const double* diagonal) noexcept nogil:
        cdef Index k, i, j, at, first, count, size = self.size, stride = self.stride
        cdef double* later = self.forms  # the cost to go
        cdef double* form = later + size * stride
        cdef double* product = form + size * stride
        cdef const double* jacobian
        cdef double weight
        self.begin_form(later, self.nlp.fine_steps)
        for i in range(self.nlp.step.budgets):
            later[i * stride + i] = self.sigma[self.nlp.budgets_at(0) + i]
        for k in range(self.nlp.fine_steps - 1, -1, -1):
            jacobian, count = self.jacobian_at(k), self.depths[k]
            self.begin_form(form, k)
            lanes.fill(<Pack*> product, count * stride // PACK_WIDTH, 0.0)
            add_product(product, later, jacobian, stride, count, count, size, False, self.gemm)
            add_product(form, jacobian, product, stride, count, size, size, True, self.gemm)
            first = self.nlp.first_limit(k)
            jacobian, count = jacobian + (size + first) * stride, self.nlp.last_limit(k) - first
            for i in range(count):
                weight = self.sigma[self.nlp.limits_at(0, k) + first + i]
                scale_row(self.rows + i * stride, weight, jacobian + i * stride, stride)
            if count:
                add_product(form, jacobian, self.rows, stride, count, size, size, True, self.gemm)
            for i in range(self.nlp.first_level[k], self.nlp.first_level[k + 1]):
                if self.change_of[i] >= 0:
                    j, weight = self.nlp.control_of[i], self.sigma[self.change_of[i]]
                    at, j = self.first_control + j, self.last_value[j]
                    form[at * stride + at] += weight
                    form[at * stride + j] -= weight
                    form[j * stride + j] += weight
            first, count = self.first_pivot[k], self.first_pivot[k + 1] - self.first_pivot[k]
            for i in range(first, first + count):
                form[self.pivots[i] * (stride + 1)] += diagonal[self.unknown_of[i]]
            if not eliminate(
                form, size, stride, self.pivots + first, count, self.rows,
                self.gains + first * stride, self.inverses + first, self.gemm,
            ):
                return False
            count = self.depths[k - 1] if k else 0
            for i in range(count):
                for j in range(i):
                    form[i * stride + j] = form[j * stride + i]
            for i in range(self.nlp.first_level[k], self.nlp.first_level[k + 1]):
                at = self.first_control + self.nlp.control_of[i]
                for j in range(count if at < count else 0):
                    form[at * stride + j] = form[j * stride + at] = 0.0
            form, later = later, form
            if self.nlp.team.halts(0, size * size * stride // 4):
                break
        return True

    cdef void solve(
        self, const double* slope, const double* pull, double* move, double* value_moves
    ) noexcept nogil:
        cdef Index k, i, at, stride = self.stride, budgets = self.nlp.budgets_at(0)
        cdef double* other = self.vectors
        cdef double* vector = other + stride
        cdef const double* jacobian
        cdef double entry
        clear(other, stride)
        scalar.copy(other, pull + budgets, self.nlp.step.budgets)
        for k in range(self.nlp.fine_steps - 1, -1, -1):
            jacobian, at = self.jacobian_at(k), self.nlp.limits_at(0, k)
            combine_rows(vector, other, jacobian, self.depths[k], stride)
            for i in range(self.nlp.first_limit(k), self.nlp.last_limit(k)):
                add_row(vector, pull[at + i], jacobian + (self.size + i) * stride, stride)
            for i in range(self.nlp.first_level[k], self.nlp.first_level[k + 1]):
                if self.change_of[i] >= 0:
                    at = self.nlp.control_of[i]
                    vector[self.first_control + at] += pull[self.change_of[i]]
                    vector[self.last_value[at]] -= pull[self.change_of[i]]
            for i in range(self.first_pivot[k], self.first_pivot[k + 1]):
                entry = vector[self.pivots[i]] + slope[self.unknown_of[i]]
                self.planned[i] = -entry * self.inverses[i]
                add_row(vector, entry, self.gains + i * stride, stride)
            self.clear_new_levels(vector, k)
            other, vector = vector, other
        clear(vector, stride)
        for k in range(self.nlp.fine_steps):
            jacobian, at = self.jacobian_at(k), self.nlp.limits_at(0, k)
            self.clear_new_levels(vector, k)
            for i in range(self.first_pivot[k + 1] - 1, self.first_pivot[k] - 1, -1):
                entry = self.planned[i] + dot(self.gains + i * stride, vector, stride)
                vector[self.pivots[i]] = move[self.unknown_of[i]] = entry
            for i in range(self.nlp.first_limit(k), self.nlp.last_limit(k)):
                value_moves[at + i] = dot(jacobian + (self.size + i) * stride, vector, stride)
            for i in range(self.depths[k]):
                other[i] = dot(jacobian + i * stride, vector, stride)
            other, vector = vector, other
        scalar.copy(value_moves + budgets, vector, self.nlp.step.budgets)
        self.nlp.move_changes(move, value_moves)

    cdef inline inlined clear_new_levels(self, double* vector, Index k) noexcept nogil:
        cdef Index i
        for i in range(self.nlp.first_level[k], self.nlp.first_level[k + 1]):
            vector[self.first_control + self.nlp.control_of[i]] = 0.0

    cdef void steer(self, Point* trial, Index k) noexcept nogil:
        cdef Index i, at
        cdef double* vector = self.vectors
        cdef const double* now = self.nlp.states_at(trial, 0, k)
        cdef const double* before = self.nlp.states_at(self.origin, 0, k)
        cdef const double* old = self.origin.unknowns
        cdef double level
        for i in range(self.first_control):
            vector[i] = now[i] - before[i]
        for i in range(self.nlp.controls):
            at = self.nlp.levels_at(max(k - 1, 0))[i]
            vector[self.first_control + i] = trial.unknowns[at] - old[at]
            if self.last_value[i] >= 0:
                vector[self.last_value[i]] = trial.unknowns[at] - old[at] if k else 0.0
        for i in range(self.nlp.peaks):
            at = self.nlp.levels + i
            vector[self.first_ceiling + i] = trial.unknowns[at] - old[at] if k else 0.0
        self.clear_new_levels(vector, k)
        for i in range(self.first_pivot[k + 1] - 1, self.first_pivot[k] - 1, -1):
            at = self.unknown_of[i]
            level = old[at] + (
                self.length * self.planned[i]
                + dot(self.gains + i * self.stride, vector, self.stride)
            )
            trial.unknowns[at] = min(max(level, self.least[at]), self.most[at])
            vector[self.pivots[i]] = trial.unknowns[at] - old[at]


cdef inline inlined spread(
    double* target, Index apart, Index count, const Pack* source, Index directions
) noexcept nogil:
    """Each lane's entries to its own row. What is not finite, as a root's curvature at 0, is 0."""
    cdef Index lane, d
    cdef Pack total = source[0]
    for d in range(1, directions):
        total = total + source[d]
    cdef bint finite = isfinite(pack_sum(total))
    for lane in range(count):
        for d in range(directions):
            target[d] = (<const double*> (source + d))[lane]
        for d in range(0 if finite else directions):
            target[d] = finite_or_zero(target[d])
        target += apart


cdef inline inlined combine_rows(
    double* target, const double* factors, const double* rows, Index count, Index stride
) noexcept nogil:
    cdef Index i, j
    cdef Pack total
    for j in range(stride // PACK_WIDTH):
        total = pack_of(0.0)
        for i in range(count):
            total = total + factors[i] * (<const Pack*> (rows + i * stride))[j]
        (<Pack*> target)[j] = total
