# One linearly implicit step, for a stiff member on its own. It uses the model's exact Jacobian.
# The flows depend on the states alone, so only the states need a linear system.

# The step of the differences in time, as a share of the step.
cdef double TIME_DIFFERENCE = 1e-3
cdef double FAINT = 1e-10  # of a state's peak


@cython.final
cdef class Rosenbrock:
    cdef AdjointPass model
    cdef Watch watch
    cdef double[:, ::1] jacobian  # as `linearise` writes it: a row's value, then its derivatives
    cdef double[:, ::1] matrix, work
    cdef double[::1] point, scratch, sizes
    cdef Index[::1] pivots

    def __cinit__(self, AdjointPass model not None, Watch watch not None):
        cdef Shape shape = model.shape
        cdef Index rows = shape.states + shape.flows
        self.model, self.watch = model, watch
        self.jacobian = empty((rows, 1 + shape.states + shape.controls))
        self.matrix, self.work = empty((shape.states, shape.states)), zeros((2, rows + PACK_WIDTH))
        self.point = empty(shape.states + shape.controls + shape.params)
        self.scratch = empty(rows + shape.rates)
        self.pivots, self.sizes = empty(shape.states, "intp"), empty(shape.states)

    cdef void step(self, Simulator simulator, Batch* b, bint timed) noexcept nogil:
        cdef Bundle* bundle = b.bundles
        cdef Index stage, i
        cdef double node, weight, drift, gamma, h = lane_of(bundle.h, 0), per_h = 1.0 / h
        cdef double* k
        cdef double* coupled = &self.work[1, 0]
        cdef Pack total
        read_time_weights(RODAS, 0, &gamma)
        self.differentiate(simulator, b, timed)
        self.factorise(per_h / gamma)
        for stage in range(end_of(RODAS)):
            k = b.stages + stage * b.span
            read_nodes(RODAS, stage, &node)
            read_time_weights(RODAS, stage, &weight)
            if stage:
                self.combine(b, stage, b.state_packs, b.stage_x)
                store(b.stage_t, bundle.t + node * h)
                for i in range(b.size_packs):
                    weigh_coupling(RODAS, stage, b.stages + i * PACK_WIDTH, b.span, &total)
                    store(coupled + i * PACK_WIDTH, per_h * total)
                read_slopes(simulator, b, b.stage_x, k)
            for i in range(b.size):
                drift = weight * h * self.work[0, i]
                k[i] = k[i] + (coupled[i] + drift) if stage else self.jacobian[i, 0] + drift
            self.solve(k, b.size, gamma * h)
            for i in range(b.size_packs):
                repack(k + i * PACK_WIDTH)
        self.combine(b, end_of(RODAS), b.size_packs, b.x_next)
        measure_error(b, bundle, RODAS)
        if lane_of(bundle.ratio, 0) <= 1.0 and self.damps_growth(b):
            bundle.ratio = pack_of(100.0)

    cdef void combine(self, Batch* b, Index row, Index packs, double* target) noexcept nogil:
        cdef Index i
        cdef Pack total
        for i in range(packs):
            weigh_matrix(RODAS, row, b.stages + i * PACK_WIDTH, b.span, &total)
            store(target + i * PACK_WIDTH, load(b.x + i * PACK_WIDTH) + total)

    cdef bint damps_growth(self, Batch* b) noexcept nogil:
        """Whether states too faint for the error estimate grow faster than the step can follow.

        The method would damp them, and an epidemic would never return. Each such mode turns the
        sign of their part of the determinant.
        """
        cdef Index k, negatives = 0, swaps = 0
        for k in range(b.states):
            if 0.0 < fabs(b.x[k]) < FAINT * b.peak[k]:
                negatives += self.matrix[k, k] < 0.0
                swaps += self.pivots[k] != k
        return (negatives + swaps) % 2 == 1 if swaps else negatives > 0

    cdef void differentiate(self, Simulator simulator, Batch* b, bint timed) noexcept nogil:
        """The Jacobian, and in the first row of `work` the derivative by time."""
        cdef Shape shape = self.model.shape
        cdef Index i, j, n = shape.states
        cdef double t = lane_of(b.bundles.t, 0)
        cdef double delta = (t + TIME_DIFFERENCE * lane_of(b.bundles.h, 0)) - t
        b.stage_t[0] = t
        set_scheduled(b)
        scalar.copy(&self.point[0], b.x, n)
        scalar.copy(&self.point[0] + n, b.controls, shape.controls)
        scalar.copy(&self.point[0] + n + shape.controls, b.params, shape.params)
        self.model.linearise(t, &self.point[0], &self.scratch[0], self.jacobian, self.watch)
        for i in range(b.size):
            for j in range(1, n + 1):
                # Such as the slope of a root at 0. The error estimate judges the step without it.
                if not isfinite(self.jacobian[i, j]):
                    self.jacobian[i, j] = 0.0
        if not ((timed or b.following) and delta > 0.0):
            clear(&self.work[0, 0], b.size)
            return
        for j in range(2):
            b.stage_t[0] = t + (j + 1) * delta
            read_slopes(simulator, b, b.x, &self.work[j, 0])
        for i in range(b.size):
            self.work[0, i] = (
                4.0 * (self.work[0, i] - self.jacobian[i, 0])
                - (self.work[1, i] - self.jacobian[i, 0])
            ) / (2.0 * delta)

    cdef void factorise(self, double shift) noexcept nogil:
        """Gaussian elimination of shift - J with partial pivoting. A singular one gives NaN.

        A small state keeps its own row where it can, or a large one's rounding would swamp it.
        """
        cdef Index i, j, k, pivot, n = self.matrix.shape[0]
        cdef double* a = &self.matrix[0, 0]
        cdef double factor, best, size
        for i in range(n):
            for j in range(n):
                a[i * n + j] = -self.jacobian[i, 1 + j]
            a[i * n + i] += shift
            self.sizes[i] = fabs(self.point[i]) + 1e-300
        for k in range(n):
            pivot, best, size = k, fabs(a[k * n + k]), self.sizes[k]
            for i in range(k + 1, n):
                factor = fabs(a[i * n + k])
                if factor > best and factor * min(size / self.sizes[i], 1.0) > best:
                    pivot, best = i, factor * min(size / self.sizes[i], 1.0)
            self.pivots[k], self.sizes[pivot] = pivot, size
            for j in range(n if pivot != k else 0):
                a[k * n + j], a[pivot * n + j] = a[pivot * n + j], a[k * n + j]
            a[k * n + k] = 1.0 / a[k * n + k]
            for i in range(k + 1, n):
                if a[i * n + k] != 0.0:  # most are, in a model of many compartments
                    factor = a[i * n + k] = a[i * n + k] * a[k * n + k]
                    for j in range(k + 1, n):
                        a[i * n + j] -= factor * a[k * n + j]

    cdef void solve(self, double* k, Index size, double gamma_h) noexcept nogil:
        cdef Index i, j, n = self.matrix.shape[0]
        cdef const double* a = &self.matrix[0, 0]
        cdef double total
        for i in range(n):
            if self.pivots[i] != i:
                k[i], k[self.pivots[i]] = k[self.pivots[i]], k[i]
        for i in range(n):
            total = k[i]
            for j in range(i):
                total -= a[i * n + j] * k[j]
            k[i] = total
        for i in range(n - 1, -1, -1):
            total = k[i]
            for j in range(n - 1, i, -1):  # the newest last, so that the sum need not wait for it
                total -= a[i * n + j] * k[j]
            k[i] = total * a[i * n + i]
        for i in range(n, size):
            total = k[i]
            for j in range(n):
                total += self.jacobian[i, 1 + j] * k[j]
            k[i] = gamma_h * total
