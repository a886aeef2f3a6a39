# The controls along which a stationary point may be a saddle, found without an evaluation.
#
# Descent ends on a saddle only from its stable manifold. In practice that takes a control whose
# gradient is exactly 0, a guess that is stationary already, or a symmetry that every step keeps:
# between two controls, or between all the steps of one. `epicore._control.saddles` probes them.

# A gradient step below this share of a control's unit is rounding.
cdef double VANISHED_STEP = 1e-14
cdef double TIE_TOLERANCE = 1e-6  # relative, between values that a symmetry keeps equal


cdef enum Suspicion:
    CLEAR
    UNTESTED  # the search has not felt the curvature along it
    FLAT  # nor any slope

FLAT_CONTROL = <int> FLAT


cdef struct Column:
    # One control over all steps.
    # Of its distances from the nearer bound, where it is on neither.
    double total, least, largest
    Index inside
    bint suspect  # wherever it is stationary


cdef inline bint tied(double a, double b) noexcept nogil:
    return fabs(a - b) <= TIE_TOLERANCE * max(a, b)


cdef double least_step(Search* search) noexcept nogil:
    """Of the gradient steps of all controls that are not fixed, each in its unit."""
    cdef const Box* box = search.box
    cdef Index i
    cdef Pack step, fixed, least = pack_of(1.0)
    for i in range(box.packs):
        step = search.metric[i] * search.g[i] / box.unit[i]
        fixed = 1.0 - pack_below(box.low[i], box.high[i])
        least = pack_min(pack_max(step, -step) + fixed, least)
    return -pack_largest(-least)


cdef bint mark_suspects(
    Search* search, Index controls, const double* guess, double tol, Column* columns
) noexcept nogil:
    """Put each control's `Suspicion` in `search.direction`, and say if there is any. Without a
    guess, the point comes from another method."""
    cdef const double* u = <double*> search.u
    cdef const double* low = <double*> search.box.low
    cdef const double* high = <double*> search.box.high
    cdef const double* unit = <double*> search.box.unit
    cdef const double* g = <double*> search.g
    cdef const double* metric = <double*> search.metric
    cdef Index i, j, k, steps = search.box.steps
    cdef double margin, step = least_step(search)
    cdef Column column
    cdef bint possible = step <= VANISHED_STEP, found = False, inside, unmoved
    cdef Suspicion suspicion
    if step > max(tol, VANISHED_STEP) and search.residual == 0.0:
        return False  # every control presses on a bound
    for j in range(controls):
        column, unmoved = Column(0.0, INFINITY, 0.0, 0, False), guess != NULL
        for k in range(steps):
            i = k * controls + j
            if unmoved:
                unmoved = fabs(u[i] - min(max(guess[i], low[i]), high[i])) <= tol * unit[i]
            margin = min(u[i] - low[i], high[i] - u[i])
            if margin > 0.0:
                margin = margin if margin < INFINITY else fabs(u[i])
                column.total, column.inside = column.total + margin, column.inside + 1
                column.least = min(column.least, margin)
                column.largest = max(column.largest, margin)
        column.suspect = unmoved or (column.inside > 1 and tied(column.least, column.largest))
        for i in range(j if column.inside else 0):
            if tied(columns[i].total, column.total):
                columns[i].suspect = column.suspect = True
        columns[j] = column
        possible |= column.suspect
    for k in range(steps if possible else 0):
        for j in range(controls):
            i = k * controls + j
            step, inside = fabs(metric[i] * g[i]) / unit[i], low[i] < u[i] < high[i]
            suspicion = CLEAR
            if low[i] == high[i]:
                pass
            elif step <= VANISHED_STEP and (guess == NULL or u[i] == guess[i] or not inside):
                suspicion = FLAT
            elif columns[j].suspect and (inside or step <= tol):
                suspicion = UNTESTED
            (<double*> search.direction)[i] = <int> suspicion
            found |= suspicion != CLEAR
    return found
