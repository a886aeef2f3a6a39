# From one start to the nearest least deviance, by the Levenberg-Marquardt method with the radii of
# Moré (1978), doi 10.1007/BFb0067700.
#
# It moves in coordinates that have no bounds, which is quick but may stall near one. A `boxed`
# descent moves the unknowns themselves, and so can leave a bound or come to rest on it.

cdef double REJECTED = 1e200  # a deviance that counts as a failed run
cdef double LEAST_GAIN = 1e-4  # in deviance, where 1 is a move of one standard error
cdef double TOWARDS_BOUND = 0.995  # the share of the way that one step may go
cdef double ALIKE = 0.02  # so near an earlier end, the rest of the way is known


@cython.final
cdef class Descent:
    cdef list memory
    cdef Objective objective
    cdef Watch watch
    cdef Runs runs
    cdef object predict  # for a design that the runs cannot serve
    cdef Point best, spare
    cdef Linear linear, pinned
    cdef Index* moving
    cdef Index n, end_count
    cdef bint boxed, native, started, busy
    # By moving unknown. The stretch is a value's derivative by its coordinate.
    cdef double* origin
    cdef double* position
    cdef double* stretch
    cdef double* step
    cdef double* moves
    cdef double* columns  # (n + 1, residuals)
    cdef double* ends

    def __cinit__(self, Objective objective not None, source not None, moving):
        cdef list chosen = list(moving)
        cdef Index j, n = len(chosen)
        require(0 < n <= objective.unknowns, "moving")
        self.memory, self.objective, self.n, self.watch = [], objective, n, Watch(None)
        self.moving = indices(self.memory, n)
        for j in range(n):
            self.moving[j] = chosen[j]
            require(0 <= self.moving[j] < objective.unknowns, "moving")
        self.native = isinstance(source, Course)
        if self.native:
            self.runs = runs_for_points(source, self.watch)
            require(self.runs.readout.unknowns == objective.unknowns, "unknowns")
            require(self.runs.readout.observations == objective.observations, "observations")
        else:
            self.predict = source
        objective.allocate(&self.best, self.memory)
        objective.allocate(&self.spare, self.memory)
        allocate_linear(&self.linear, n, self.memory)
        self.origin = doubles(self.memory, 5 * n + (n + 1) * objective.residuals)
        self.position, self.stretch = self.origin + n, self.origin + 2 * n
        self.step, self.moves = self.origin + 3 * n, self.origin + 4 * n
        self.columns = self.origin + 5 * n

    cdef int call_back(self, Point* point) except -1 with gil:
        found = self.predict(as_vector(point.values, self.objective.unknowns))
        if found is not None:
            self.objective.read(point, found)
        return found is not None

    cdef int evaluate(self, Point* point) except -1 nogil:
        """At the point's values. False if the run fails."""
        point.deviance = INFINITY
        if self.native:
            if not self.runs.point(point.values, point.means, point.slopes):
                return False
        elif not self.call_back(point):
            return False
        self.objective.score(point)
        return True

    cdef double place(self, Index j, double coordinate) noexcept nogil:
        cdef Range own = self.objective.ranges.of[self.moving[j]]
        if self.boxed:
            return min(max(coordinate * self.stretch[j], own.low), own.high)
        return value_at(own, coordinate, self.stretch + j)

    cdef void set_origin(self) noexcept nogil:
        cdef Index j
        cdef Range own
        cdef double value
        for j in range(self.n):
            own, value = self.objective.ranges.of[self.moving[j]], self.best.values[self.moving[j]]
            self.stretch[j] = size_at(own, value)
            self.origin[j] = value / self.stretch[j] if self.boxed else coordinate_of(own, value)
            self.position[j] = self.origin[j]
            self.place(j, self.origin[j])

    cdef bint linearise(self, const Point* point) noexcept nogil:
        """With residuals of length 1, so that gains are shares of the deviance."""
        cdef Index i, j, m = self.objective.residuals
        cdef double slope, scale = 1 / sqrt(point.deviance)
        cdef double* column
        for j in range(self.n):
            column = self.columns + j * m
            self.objective.set_slopes(point, self.moving[j], column)
            for i in range(m):
                slope = column[i] * self.stretch[j] * scale
                column[i] = slope if isfinite(slope) else 0.0
        for i in range(m):
            self.columns[self.n * m + i] = point.roots[i] * scale
        return factorise(&self.linear, self.columns, m, self.watch)

    cdef bint pin_crossings(self, bint pulled) noexcept nogil:
        """Stop short of the bounds that the step crosses, or with `pulled` of those alone towards
        which the deviance falls. Returns whether there are any."""
        cdef Index j
        cdef Range own
        cdef double room
        cdef bint found = False
        for j in range(self.n):
            own = self.objective.ranges.of[self.moving[j]]
            room = (own.low if self.step[j] < 0 else own.high) / self.stretch[j] - self.position[j]
            room *= TOWARDS_BOUND
            if self.moves[j] == self.moves[j] or not fabs(self.step[j]) > fabs(room):
                continue
            if not pulled or gradient(&self.linear, j) * self.step[j] < 0:
                pin(&self.pinned, j, room)
                self.moves[j], found = room, True
        return found

    cdef void step_in_box(self, double radius) noexcept nogil:
        cdef Index j, n = self.n
        memcpy(self.pinned.triangle, self.linear.triangle, n * (n + 1) * sizeof(double))
        for j in range(n):
            self.moves[j] = NAN  # until it is pinned
        trusted_step(&self.pinned, radius, self.step)
        while self.pin_crossings(True) or self.pin_crossings(False):
            if must_stop(self.watch, n * n * n):
                return
            trusted_step(&self.pinned, radius, self.step)
        for j in range(n):
            if self.moves[j] == self.moves[j]:
                self.step[j] = self.moves[j]

    cdef bint arrived(self) noexcept nogil:
        cdef Index i, j, n = self.objective.unknowns
        cdef const double* end
        for i in range(self.end_count):
            end = self.ends + i * n
            for j in range(n):
                if not fabs(self.best.values[j] - end[j]) <= ALIKE * fabs(end[j]):
                    break
            else:
                return True
        return False

    cdef double travelled(self) noexcept nogil:
        cdef Index j
        for j in range(self.n):
            self.moves[j] = self.position[j] - self.origin[j]
        return norm(self.moves, self.n)

    cdef int iterate(self, double tol, double least_step, Index most_trials) except -1 nogil:
        """Until a step gains less than the share `tol` of the deviance, and promised no more."""
        cdef Index j, n = self.n
        # The first radius is a factor of e in a positive unknown.
        cdef double deviance = self.best.deviance, radius = 1.0
        cdef double length, promised, gained, slope, ratio, shrink
        cdef bint first = True
        cdef Point trial
        self.set_origin()
        self.linear.damping = self.pinned.damping = 0.0
        if self.arrived() or not 0 < deviance < REJECTED or not self.linearise(&self.best):
            return 0
        for _ in range(most_trials):
            if self.boxed:
                self.step_in_box(radius)
            else:
                trusted_step(&self.linear, radius, self.step)
            length = norm(self.step, n)
            if not 0 < length < INFINITY or self.watch.stopped or must_stop(self.watch, n * n * n):
                break
            radius = min(radius, length) if first and not self.boxed else radius
            promised = predicted_gain(&self.linear, self.step, &slope)
            trial = self.spare
            memcpy(trial.values, self.best.values, self.objective.unknowns * sizeof(double))
            for j in range(n):
                trial.values[self.moving[j]] = self.place(j, self.position[j] + self.step[j])
            self.evaluate(&trial)
            if trial.deviance <= self.best.deviance:
                self.spare, self.best = self.best, trial
                if trial.deviance == 0 or self.arrived():
                    break
            gained = 1 - trial.deviance / deviance if trial.deviance < 100 * deviance else -1.0
            ratio = gained / promised if promised > 0 else 0.0
            if ratio <= 0.25:
                # To the least of the parabola along the step.
                shrink = 0.5 if gained >= 0 else slope / (2 * slope + gained)
                if not (trial.deviance < 100 * deviance and 0.1 <= shrink <= 0.5):
                    shrink = 0.1
                radius = shrink * min(radius, 10 * length)
                self.linear.damping /= shrink
            elif ratio >= 0.75 or (self.linear.damping == 0 and not self.boxed):
                radius = max(2 * length, radius if self.boxed else 0.0)
                self.linear.damping /= 2
            if fabs(gained) <= tol and fabs(promised) <= tol and ratio <= 2:
                break
            if ratio >= 1e-4:
                add_multiple(self.position, 1.0, self.step, n)
                deviance, first = trial.deviance, False
                if not self.linearise(&trial):
                    break
            if radius <= max(least_step * self.travelled(), 1e-15):
                break
        return 0

    cdef int claim(self, bint needs_start) except -1:
        """Its memory serves one call at a time."""
        require(not self.busy and (self.started or not needs_start), "descent")
        self.busy = True
        return 0

    def start_at(self, point):
        self.claim(False)
        try:
            self.started = False
            self.objective.read(&self.best, point)
            self.objective.score(&self.best)
            self.started = True
        finally:
            self.busy = False

    def start_from(self, const double[:] values):
        cdef bint sound
        self.claim(False)
        try:
            self.started = False
            take(self.best.values, values, self.objective.unknowns, "values")
            with nogil:
                sound = self.evaluate(&self.best)
            self.watch.finish()
            self.started = sound
        finally:
            self.busy = False
        return sound

    def descend(self, double tol, bint boxed=False, ends=()):
        cdef list memory = [], earlier = list(ends)
        cdef Index i, n = self.objective.unknowns
        self.claim(True)
        try:
            self.boxed, self.end_count = boxed, len(earlier)
            self.ends = doubles(memory, self.end_count * n)
            for i in range(self.end_count):
                take(self.ends + i * n, earlier[i], n, "ends")
            if boxed:
                allocate_linear(&self.pinned, self.n, memory)
            with nogil:
                if boxed:
                    self.iterate(1e-3 * tol, 1e-14, 200 + 20 * self.n)
                else:
                    self.iterate(tol, tol, 60 + 10 * self.n)
            self.watch.finish()
            return not self.arrived()
        finally:
            self.busy = False

    cdef bint is_flat(self, double enough) noexcept nogil:
        cdef Index i, j, unknown, m = self.objective.residuals
        cdef double pull, size, slope, steepest = 0.0
        cdef double* column
        cdef int side
        for j in range(self.n):
            unknown, column = self.moving[j], self.columns + j * m
            side = self.objective.side(&self.best, unknown, column)
            size = size_at(self.objective.ranges.of[unknown], self.best.values[unknown])
            self.objective.set_slopes(&self.best, unknown, column)
            for i in range(m):
                column[i] *= size
            pull = dot(column, self.best.roots, m)
            if side * pull < 0:  # its bound holds it
                clear(column, m)
            else:
                steepest += pull * pull
        # The gain is at most the squared gradient, which mostly settles it.
        if steepest <= enough or not isfinite(steepest):
            return steepest <= enough
        memcpy(self.columns + self.n * m, self.best.roots, m * sizeof(double))
        if not factorise(&self.linear, self.columns, m, self.watch):
            return False
        damped_step(&self.linear, 1.0, self.step)
        predicted_gain(&self.linear, self.step, &slope)
        return -slope <= enough

    def is_optimum(self, double slack, double blur):
        cdef double error, unseen = 0.0
        cdef Index i
        cdef bint flat
        self.claim(True)
        with nogil:
            for i in range(self.objective.observations if blur else 0):
                error = blur * self.best.means[i] * self.best.weights[i]
                unseen += error * error
            flat = self.is_flat(max(slack * max(LEAST_GAIN, 1e-9 * self.best.deviance), unseen))
        self.busy = False
        self.watch.finish()
        return flat

    @property
    def point(self):
        require(self.started and not self.busy, "descent")
        return self.objective.written(&self.best)
