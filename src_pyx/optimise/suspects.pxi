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
    double moved  # its largest distance from the guess, in its unit
    # Of its distances from the nearer bound, where it is on neither.
    double total, least, largest
    Index inside
    bint suspect  # wherever it is stationary


cdef inline bint tied(double a, double b) noexcept nogil:
    return fabs(a - b) <= TIE_TOLERANCE * max(a, b)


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
    cdef double margin, start, step
    cdef Column column
    cdef bint possible = False, found = False, inside
    cdef Suspicion suspicion
    for j in range(controls):
        column = Column(0.0, 0.0, INFINITY, 0.0, 0, False)
        for k in range(steps):
            i = k * controls + j
            if low[i] == high[i]:
                continue
            possible |= fabs(metric[i] * g[i]) <= VANISHED_STEP * unit[i]
            if guess != NULL and column.moved <= tol:
                start = min(max(guess[i], low[i]), high[i])
                column.moved = max(column.moved, fabs(u[i] - start) / unit[i])
            margin = min(u[i] - low[i], high[i] - u[i])
            if margin > 0.0:
                margin = margin if margin < INFINITY else fabs(u[i])
                column.total, column.inside = column.total + margin, column.inside + 1
                column.least = min(column.least, margin)
                column.largest = max(column.largest, margin)
        column.suspect = (guess != NULL and column.moved <= tol) or (
            column.inside > 1 and tied(column.least, column.largest)
        )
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
