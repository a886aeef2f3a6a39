# The passes of a member, and the verdict on them.
#
# Control of each step's error does not bound that of a run, which an epidemic's growth amplifies.
# So a member is run at one tolerance and again at a tighter one, until two passes agree.

cdef double DEEPEST_TROUGH = 1e-22  # as a share of the peak; with most care, down to underflow
cdef double LOOSEST = 1e-4  # tolerance of a first pass
cdef double TIGHTEST = 1e-14
cdef double TIGHTENING = 32.0
cdef double MOST_TIGHTENING = 1e4
cdef double MOST_LENIENCY = 1e4
cdef double LOOSEST_IN_TROUGHS = 1e-2
# The least size by which a state is judged, as a share of a peak that lies between checkpoints.
# Whoever saves many times reads the peak from those, and so gets the second.
cdef double UNSEEN_PEAK = 1e-2
cdef double UNSAVED_PEAK = 1e-5
# A pass's error is about TIGHTENING times less than its distance from the pass before. This much of
# that gain is trusted.
cdef double TRUSTED_GAIN = 4.0
# A disagreement below this that a tighter pass does not halve is the formulas' own rounding.
cdef double ROUNDING_NOISE = 1e-7
# The floor of a state that starts at 0, as a share of the least of the others.
cdef double FIRST_FLOOR = 1e-7

cdef enum:
    MANY_TIMES = 32
    SPARE_ATTEMPTS = 1000000  # of one pass, beside some for each interval and step of the grid
    ATTEMPTS_A_STEP = 50
    MOST_SLOWING = 40  # of a pass over the one before; more is the doing of rounding


cdef inline Index waiting_for(Pair pair, Care care) noexcept nogil:
    """The ending of a member that is to start afresh. The batches take these in order."""
    return <Index> WAITING + <Index> pair * <Index> CARES + <Index> care


cdef void take_care(Batch* b, Care care, double rtol) noexcept nogil:
    b.care, b.depth = care, 0.0 if care == DEEP else DEEPEST_TROUGH
    b.leniency = min(
        MOST_LENIENCY if care == LENIENT else 1.0, LOOSEST_IN_TROUGHS / min(rtol, LOOSEST)
    )


cdef void begin_passes(
    Bundle* bundle, Index lane, Index member, bint live, double rtol, Index most_attempts
) noexcept nogil:
    bundle.progress[lane] = Progress(
        member=member, most_attempts=most_attempts, futile=0, passes=0, ending=RUNNING,
        earlier_tol=0.0, excess=INFINITY, live=live, underflowed=False, saving=False,
        settling=False,
    )
    each(&bundle.tol)[lane] = min(rtol, LOOSEST)


cdef void start_scales(Batch* b, const Bundle* bundle) noexcept nogil:
    """The peaks and the floors, from the first state."""
    cdef Index i, at
    cdef Pack size, zero = pack_of(0.0), tiny = pack_of(1e-300), least = pack_of(INFINITY)
    for i in range(b.state_packs):
        at = bundle.at + i * b.stride
        size = pack_abs(load(b.x + at))
        store(b.peak + at, size)
        store(b.seen + at, size)
        store(b.crossed + at, zero)
        least = pack_min(where(below(zero, size), size, least), least)
    if b.lone:
        least = pack_of(INFINITY)
        for i in range(b.states):
            if b.x[i] != 0.0:
                least = pack_min(pack_of(fabs(b.x[i])), least)
    least = where(below(least, pack_of(INFINITY)), least, pack_of(FIRST_FLOOR))
    least = pack_max(FIRST_FLOOR * least, tiny)
    for i in range(b.state_packs):
        at = bundle.at + i * b.stride
        store(b.floor + at, where(below(zero, load(b.peak + at)), tiny, least))
    # Flows that share the last register of a lone member's states have no error and no sign.
    for i in range(b.states, b.state_packs * PACK_WIDTH if b.lone else 0):
        b.peak[i], b.floor[i] = 1e300, INFINITY


cdef void compare_passes(Batch* b, Bundle* bundle) noexcept nogil:
    """Fill in `distance` and `seen`."""
    cdef Index i, at, _
    cdef const double* values = bundle.values
    cdef const double* earlier = bundle.earlier
    cdef double* distance = b.distance
    cdef double* seen = b.seen
    cdef Index first = bundle.at, stride = b.stride, packs = b.state_packs
    for i in range(packs):
        store(distance + first + i * stride, pack_of(0.0))
    for _ in range(b.checkpoints):
        for i in range(packs):
            at = first + i * stride
            store(
                distance + at, pack_max(pack_abs(load(values) - load(earlier)), load(distance + at))
            )
            store(seen + at, pack_max(pack_abs(load(values)), load(seen + at)))
            values, earlier = values + PACK_WIDTH, earlier + PACK_WIDTH


cdef double disagreement(const Batch* b, Index first, double rtol, Index saves) noexcept nogil:
    """Between a lane's last two passes, as a share of each state's peak."""
    cdef Index i, at
    cdef double worst = 0.0, largest = 0.0, least, rounding
    cdef double unseen = UNSAVED_PEAK if saves > MANY_TIMES else UNSEEN_PEAK
    for i in range(b.states):
        largest = max(largest, b.peak[first + i * b.width])
    # A state that is 0 but for rounding has no relative error to speak of.
    rounding = max(STATE_ROUNDING * largest / rtol, 1e-300)
    for i in range(b.states):
        at = first + i * b.width
        least = max(b.seen[at], unseen * b.peak[at], min(b.floor[at], rounding))
        worst = max(worst, b.distance[at] / least)
    return worst


cdef Index judge(
    const Batch* b, Bundle* bundle, Index lane, double rtol, Index saves, Index most_attempts
) noexcept nogil:
    """The member's ending, or what it waits for; or RUNNING, with its next pass set up."""
    cdef Progress* own = &bundle.progress[lane]
    cdef double* tol = each(&bundle.tol) + lane
    cdef bint finished = own.ending == RUNNING, compared = finished and own.earlier_tol > 0.0
    cdef bint failed = own.ending == NEGATIVE or own.ending == COLLAPSED
    cdef double excess = INFINITY
    # The pair of high order is trusted only where its first two passes agree.
    cdef Pair careful = DORMAND_PRINCE if b.pair == CALVO else b.pair
    cdef Index attempts = <Index> lane_of(bundle.attempts, lane)
    if compared:
        excess = disagreement(b, bundle.at + lane, rtol, saves) / (TRUSTED_GAIN * rtol)
    own.passes += 1
    if own.settling and finished:
        return INACCURATE
    if compared:
        if excess <= 1.0:
            return ACCURATE
        if 0.5 * own.excess < excess < ROUNDING_NOISE / rtol:
            return INACCURATE
        if own.underflowed and own.passes > 2:
            return INACCURATE
        if b.care == LENIENT:
            return waiting_for(careful, STRICT)
    if b.care != DEEP:
        if failed or (compared and own.passes > 2 and excess > ROUNDING_NOISE / rtol):
            return waiting_for(careful, DEEP)
    if finished and own.saving and tol[0] <= TIGHTEST:
        return INACCURATE
    if own.ending == EXHAUSTED and own.earlier_tol > 0.0 and not own.settling:
        if b.pair != careful:
            return waiting_for(careful, LENIENT)
        own.settling, tol[0] = True, own.earlier_tol
        return RUNNING
    if own.ending == STIFF or (own.ending == EXHAUSTED and b.pair != RODAS and may_be_stiff(b)):
        return waiting_for(RODAS, LENIENT)
    # The tolerance may be to blame for a first failure.
    if not finished and (own.saving or not failed):
        return own.ending
    if finished:
        own.most_attempts = min(MOST_SLOWING * (attempts + REVIEW), most_attempts)
    own.excess, own.saving, own.earlier_tol = excess, True, tol[0] if finished else 0.0
    excess = min(max(excess, TIGHTENING), MOST_TIGHTENING) if compared else TIGHTENING
    tol[0] = max(tol[0] / excess, TIGHTEST)
    return RUNNING
