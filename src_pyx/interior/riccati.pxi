# Newton's step by Riccati's recursion, at a cost linear in the steps: Rao, Wright and Rawlings
# (1998), doi 10.1023/A:1021711402723. The matrix is positive definite exactly if every pivot is
# positive, which is the test of inertia.
#
# A substep's vector holds, for each curved draw, a block of the budgets spent and the states that
# are read; then the controls, the last value of each control whose change is limited, and the
# ceilings. Only states and controls have derivatives to find. A level is eliminated at the substep
# where it begins, and until then is carried like a state. The lanes hold neighbouring substeps.

@cython.final
cdef class Riccati(NewtonSystem):
    cdef Banks banks
    cdef Pack* slots
    cdef Index size, stride, block, first_control, first_ceiling, limit_rows, directions
    cdef Index* last_value  # by control: its place in the vector, or -1
    cdef Index* change_of  # by level: the change that leads to it among the values, or -1
    cdef Index* first_pivot  # by substep, among the next three
    cdef Index* pivots
    cdef Index* unknown_of
    cdef Index* depths  # by substep: how much of the next vector the cost to go depends on
    cdef double* jacobians  # by substep: of the next vector, and then of the limits
    cdef double* hessians  # by substep: the rows from the first state to the last control
    cdef double* gains
    cdef double* inverses
    cdef double* planned  # each pivot's move, before feedback
    cdef double* forms  # three square matrices
    cdef double* rows
    cdef double* vectors
    cdef const double* sigma

    def __cinit__(
        self, Shooting nlp not None, const Index[::1] free not None,
        const double[::1] curvature_weights,
    ):
        cdef Index i, j, n = nlp.step.states, m = nlp.controls, steps = nlp.fine_steps
        self.attach(nlp, free, curvature_weights)
        require(self.curved_count == nlp.draws or not nlp.peaks, "curvature weights")
        cdef Arena arena = self.arena
        self.steers, self.block = nlp.draws == 1, nlp.step.budgets + n
        self.first_control = self.curved_count * self.block
        self.limit_rows = self.curved_count * nlp.step.limits
        self.last_value, self.change_of = arena.indices(m, -1), arena.indices(nlp.levels, -1)
        self.first_ceiling = self.first_control + m
        for i in range(nlp.changes):
            j = nlp.control_of[nlp.later[i]]
            self.change_of[nlp.later[i]] = nlp.value_count - nlp.changes + i
            if self.last_value[j] < 0:
                self.last_value[j], self.first_ceiling = self.first_ceiling, self.first_ceiling + 1
        self.size = self.first_ceiling + nlp.draws * nlp.peaks
        self.stride, self.gemm = padded(self.size), blas_for(self.size)
        self.directions = directions_a_pass(n + m)
        self.banks = nlp.new_banks(arena, PACK_WIDTH)
        self.slots = <Pack*> arena.take(
            max(nlp.step.both_orders.slots, nlp.end.both_orders.slots) * self.directions,
            sizeof(Pack),
        )
        self.jacobians = arena.numbers(steps * (self.size + self.limit_rows) * self.stride)
        self.hessians = arena.numbers((steps + 1) * self.hessian_size())
        self.gains = arena.numbers(nlp.unknowns * self.stride)
        self.inverses, self.planned = arena.numbers(nlp.unknowns), arena.numbers(nlp.unknowns)
        self.forms = arena.numbers(3 * self.size * self.stride)
        self.rows = arena.numbers(max(m + nlp.draws * nlp.peaks, self.limit_rows) * self.stride)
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
            for i in range(0 if k else nlp.draws * nlp.peaks):
                self.pivots[count] = self.first_ceiling + i
                self.unknown_of[count], count = nlp.levels + i, count + 1
            self.first_pivot[k + 1] = count
            if nlp.first_level[k + 2] - nlp.first_level[k + 1] == self.size - self.first_control:
                self.depths[k] = self.first_control
        return 0

    cdef void set_constant_slopes(self, double* jacobian) noexcept:
        cdef Shooting nlp = self.nlp
        cdef Index i, row
        for i in range(self.size):
            if i % self.block < nlp.step.budgets if i < self.first_control else (
                i < self.first_control + nlp.controls or i >= self.first_ceiling
            ):
                jacobian[i * self.stride + i] = 1.0
        for i in range(nlp.controls):
            if self.last_value[i] >= 0:
                jacobian[self.last_value[i] * self.stride + self.first_control + i] = 1.0
        for i in range(nlp.draws * nlp.peaks):
            row = self.size + i // nlp.peaks * nlp.step.limits + nlp.first_peak + i % nlp.peaks
            jacobian[row * self.stride + self.first_ceiling + i] = -1.0

    cdef inline double* jacobian_at(self, Index k) noexcept nogil:
        return self.jacobians + k * (self.size + self.limit_rows) * self.stride

    cdef inline double* limits_row(self, Index k, Index curved) noexcept nogil:
        return self.jacobian_at(k) + (self.size + curved * self.nlp.step.limits) * self.stride

    cdef inline Index hessian_size(self) noexcept nogil:
        return (self.first_control + self.nlp.controls - self.nlp.step.budgets) * self.stride

    cdef inline double* hessian_at(self, Index k) noexcept nogil:
        return self.hessians + k * self.hessian_size()

    cdef void linearise(
        self, Point* point, const double* multipliers, double* gradient
    ) noexcept nogil:
        cdef Index curved, lane, first, last
        self.origin = point
        if self.steers:
            self.nlp.begin_gradient(point, multipliers, gradient)
        else:
            self.nlp.differentiate(point, multipliers, gradient)
            clear(self.hessians, (self.nlp.fine_steps + 1) * self.hessian_size())
        for curved in range(self.curved_count):
            for lane in range(PACK_WIDTH):
                self.nlp.load_draw(&self.banks, lane, self.curved[curved])
            last = self.nlp.fine_steps
            self.reverse(&self.banks.end, curved, last, 1, multipliers, gradient)
            self.expand(&self.banks.end, self.nlp.end.both_orders, curved, last, 1)
            while last > 0:
                first = max(last - PACK_WIDTH, 0)
                self.reverse(&self.banks.step, curved, first, last - first, multipliers, gradient)
                self.expand(
                    &self.banks.step, self.nlp.step.both_orders, curved, first, last - first
                )
                if self.nlp.team.halts(0, self.nlp.step.both_orders.term_count * self.block):
                    return
                last = first

    cdef inline inlined reverse(
        self, Bank* bank, Index curved, Index first, Index count, const double* multipliers,
        double* gradient,
    ) noexcept nogil:
        """Run so many substeps forward and back, one in each lane. A lone run gets its costates and
        its gradient on the way, so each lane waits for the one after it."""
        cdef Index lane, draw = self.curved[curved]
        for lane in range(count):
            self.nlp.load_step(bank, lane, self.origin, draw, first + lane)
        run_forward(bank)
        for lane in range(count - 1, -1, -1):
            self.nlp.load_seeds(bank, lane, multipliers, draw, first + lane)
            if self.steers or not lane:
                run_section(bank, REVERSE)
            if self.steers:
                self.nlp.read_adjoints(bank, lane, gradient, draw, first + lane)

    cdef void expand(
        self, Bank* bank, Tangents tangents, Index curved, Index first, Index count
    ) noexcept nogil:
        """The derivatives of the substeps in the lanes."""
        cdef Index i, d, used, apart, row, inputs = tangents.inputs, directions = self.directions
        cdef Index first_order = tangents.outputs - inputs, done = 0, n = self.nlp.step.states
        cdef Index own = curved * self.block, b = self.nlp.step.budgets
        # From the end of this draw's block to the controls.
        cdef Index gap = self.first_control - own - self.block, states
        cdef double* target
        cdef const Pack* found
        cdef double weight
        tangents.find_slopes(<Pack*> bank.registers)
        lanes.fill(self.slots, inputs * directions, 0.0)
        while done < inputs:
            used = min(directions, inputs - done)
            states = min(max(n - done, 0), used) if gap else used
            for d in range(used):
                self.slots[(done + d) * directions + d] = pack_of(1.0)
            tangents.run(<Pack*> bank.registers, self.slots, directions)
            for i in range(tangents.outputs):
                if i < first_order:
                    target = (
                        self.jacobian_at(first) + (own + i) * self.stride if i < self.block
                        else self.limits_row(first, curved) + (i - self.block) * self.stride
                    )
                    apart, weight = self.jacobian_at(1) - self.jacobians, 0.0
                else:
                    row = i - first_order
                    target = self.hessian_at(first) + (own + row + gap * (row >= n)) * self.stride
                    apart = self.hessian_size()
                    weight = 0.0 if self.steers else self.curvature_weights[self.curved[curved]]
                target += own + b + done
                found = self.slots + tangents.results[i] * directions
                if states:
                    spread(target, apart, count, found, states, weight)
                if states < used:
                    spread(
                        target + gap + states, apart, count, found + states, used - states, weight
                    )
            for d in range(used):
                self.slots[(done + d) * directions + d] = pack_of(0.0)
            done += used

    cdef void weigh(self, const double* sigma) noexcept nogil:
        self.sigma = sigma

    cdef inline inlined begin_form(self, double* form, Index k) noexcept nogil:
        cdef Index b = self.nlp.step.budgets, end = self.first_control + self.nlp.controls
        set_row(form + b * self.stride, self.hessian_at(k), self.hessian_size())
        if b or end < self.size:
            clear(form, b * self.stride)
            clear(form + end * self.stride, (self.size - end) * self.stride)

    cdef void add_pulled_back(
        self, double* target, const double* jacobian, const double* source, Index height,
        Index depth,
    ) noexcept nogil:
        """target += jacobian' source. Each draw has `height` rows, which read no other's block."""
        cdef Index curved, at, q = self.block, stride = self.stride, rest = self.first_control
        for curved in range(self.curved_count):
            at = curved * height * stride
            add_product(
                target + curved * q * stride, jacobian + at + curved * q, source + at, stride,
                height, q, self.size, False, NULL,
            )
        add_product(
            target + rest * stride, jacobian + rest, source, stride, depth, self.size - rest,
            self.size, False, NULL,
        )

    cdef inline inlined add_cost_to_go(
        self, double* form, double* later, double* product, Index k
    ) noexcept nogil:
        """form += jacobian' later jacobian. `later` is spent."""
        cdef Index i, j, size = self.size, stride = self.stride, depth = self.depths[k]
        cdef const double* jacobian = self.jacobian_at(k)
        if self.curved_count == 1:
            lanes.fill(<Pack*> product, depth * stride // PACK_WIDTH, 0.0)
            add_product(product, later, jacobian, stride, depth, depth, size, False, self.gemm)
            add_product(form, jacobian, product, stride, depth, size, size, True, self.gemm)
            return
        clear(product, size * stride)
        self.add_pulled_back(product, jacobian, later, self.block, depth)
        for i in range(depth):
            for j in range(size):
                later[i * stride + j] = product[j * stride + i]
        self.add_pulled_back(form, jacobian, later, self.block, depth)

    cdef inline inlined add_limits(self, double* form, Index k) noexcept nogil:
        cdef Index curved, i, at, stride = self.stride, limits = self.nlp.step.limits
        cdef Index first = self.nlp.first_limit(k), last = self.nlp.last_limit(k)
        cdef const double* jacobian = self.limits_row(k, 0)
        cdef const double* sigma
        if first == last:
            return
        for curved in range(self.curved_count):
            sigma = self.sigma + self.nlp.limits_at(self.curved[curved], k)
            for i in range(limits):
                at = (curved * limits + i) * stride
                scale_row(
                    self.rows + at, sigma[i] if first <= i < last else 0.0, jacobian + at, stride
                )
        if self.curved_count > 1:
            self.add_pulled_back(form, jacobian, self.rows, limits, self.limit_rows)
        else:
            add_product(
                form, jacobian + first * stride, self.rows + first * stride, stride, last - first,
                self.size, self.size, True, self.gemm,
            )

    cdef bint factor(self, const double* diagonal) noexcept nogil:
        cdef Index k, i, j, at, first, count, size = self.size, stride = self.stride
        cdef double* later = self.forms  # the cost to go
        cdef double* form = later + size * stride
        cdef double* product = form + size * stride
        cdef double weight
        self.begin_form(later, self.nlp.fine_steps)
        for j in range(self.curved_count):
            for i in range(self.nlp.step.budgets):
                later[(j * self.block + i) * (stride + 1)] = (
                    self.sigma[self.nlp.budgets_at(self.curved[j]) + i]
                )
        for k in range(self.nlp.fine_steps - 1, -1, -1):
            self.begin_form(form, k)
            self.add_cost_to_go(form, later, product, k)
            self.add_limits(form, k)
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
        cdef Index k, i, j, at, stride = self.stride, b = self.nlp.step.budgets
        cdef double* other = self.vectors
        cdef double* vector = other + stride
        cdef const double* jacobian
        cdef double entry
        clear(other, stride)
        for j in range(self.curved_count):
            scalar.copy(other + j * self.block, pull + self.nlp.budgets_at(self.curved[j]), b)
        for k in range(self.nlp.fine_steps - 1, -1, -1):
            combine_rows(vector, other, self.jacobian_at(k), self.depths[k], stride)
            for j in range(self.curved_count):
                jacobian, at = self.limits_row(k, j), self.nlp.limits_at(self.curved[j], k)
                for i in range(self.nlp.first_limit(k), self.nlp.last_limit(k)):
                    add_row(vector, pull[at + i], jacobian + i * stride, stride)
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
            self.clear_new_levels(vector, k)
            for i in range(self.first_pivot[k + 1] - 1, self.first_pivot[k] - 1, -1):
                entry = self.planned[i] + dot(self.gains + i * stride, vector, stride)
                vector[self.pivots[i]] = move[self.unknown_of[i]] = entry
            for j in range(self.curved_count):
                jacobian, at = self.limits_row(k, j), self.nlp.limits_at(self.curved[j], k)
                for i in range(self.nlp.first_limit(k), self.nlp.last_limit(k)):
                    value_moves[at + i] = dot(jacobian + i * stride, vector, stride)
            jacobian = self.jacobian_at(k)
            for i in range(self.depths[k]):
                other[i] = dot(jacobian + i * stride, vector, stride)
            other, vector = vector, other
        for j in range(self.curved_count):
            at = self.nlp.budgets_at(self.curved[j])
            scalar.copy(value_moves + at, vector + j * self.block, b)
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
    double* target, Index apart, Index count, const Pack* source, Index directions, double weight
) noexcept nogil:
    """Each lane's entries to its own row, or with a weight added to it. What is not finite, as a
    root's curvature at 0, is 0."""
    cdef Index lane, d
    cdef Pack total = source[0]
    if weight:
        for lane in range(count):
            for d in range(directions):
                target[lane * apart + d] += (
                    weight * finite_or_zero((<const double*> (source + d))[lane])
                )
        return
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
