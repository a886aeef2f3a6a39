# How a solve ends. `OUTCOMES` has the names, in this order.
cdef enum Outcome:
    CONVERGED, OUT_OF_ITERATIONS, STALLED, BLOCKED, INFEASIBLE, BAD_START, UNCONFIRMED, UNDECIDED
