# The rare events of a step, lane by lane: a state that reaches 0 or underflows, an error that is
# all rounding, and stiffness.

cdef double UNDERFLOW = 1e-280
cdef double SHORTEST_STEP = 1e-15  # as a share of the time

# A state that a shorter step hardly helps is all rounding, or is just leaving 0. Its floor then
# rises, up to a share of its peak or to the rounding of the largest state.
cdef double FLOOR_GROWTH = 100.0
cdef double HIGHEST_FLOOR = 1e-3
cdef double STATE_ROUNDING = 1e-15

# A state that is about to turn negative first falls by this share a step, to that of its peak.
cdef double APPROACH = 0.9
cdef double NEAR_ZERO = 1e-14

# A member is stiff if its step times its fastest rate is over the first for each stage, and the
# explicit steps that are left would cost more than so many implicit ones.
cdef double STIFF_PRODUCT = 0.8 / 6.0
cdef double IMPLICIT_STEPS = 1000.0

cdef enum:
    REVIEW = 128  # attempts between tests for stiffness
    MOST_STIFF_STATES = 2000
    FUTILE_REJECTIONS = 32  # in one pass, before rounding is blamed; a stiff start has up to 15


cdef double share_above_zero(Batch* b, const Bundle* bundle, Index lane) noexcept nogil:
    """Of a good step, if it is the first to take some state below 0.

    A rate such as x / (K + x) with a tiny K looks the same on both sides of 0, so no error
    estimate sees that the step should have stopped there.
    """
    cdef Index i, at
    cdef double part, share = 1.0, shortest = 1e2 * SHORTEST_STEP * fabs(lane_of(bundle.t, lane))
    for i in range(b.states):
        at = bundle.at + i * b.width + lane
        if b.x_next[at] < 0.0 and b.x[at] > NEAR_ZERO * b.peak[at] and not b.crossed[at]:
            part = APPROACH * b.x[at] / (b.x[at] - b.x_next[at])
            if part * lane_of(bundle.h, lane) > shortest:
                share = min(share, part)
    for i in range(b.states if share == 1.0 else 0):
        at = bundle.at + i * b.width + lane
        if b.x_next[at] < -NEAR_ZERO * b.peak[at]:
            b.crossed[at] = 1.0
    return share


cdef void flush(Batch* b, const Bundle* bundle, Index lane) noexcept nogil:
    """After a NaN, end a decay that has underflowed: its root would keep every step short."""
    cdef Index i, at
    for i in range(b.states):
        at = bundle.at + i * b.width + lane
        if fabs(b.x[at]) < UNDERFLOW and fabs(b.stages[at]) < 1e-250:
            b.x[at] = b.stages[at] = 0.0


cdef void keep_signs(Batch* b, Bundle* bundle) noexcept nogil:
    """A population that has underflowed may grow again, and must not do so below 0."""
    cdef Index i, lane
    cdef double* x
    for lane in range(lanes_of_bundle(b)):
        if lane_of(bundle.taken, lane) and lane_of(bundle.least, lane) > -INFINITY:
            for i in range(b.states):
                x = b.x_next + bundle.at + i * b.width + lane
                if 0.0 < fabs(x[0]) < UNDERFLOW:
                    x[0], bundle.progress[lane].underflowed = fabs(x[0]), True


cdef void raise_floors(Batch* b, Bundle* bundle, Index lane) noexcept nogil:
    """After a second rejection in a row, if the shorter step was futile."""
    cdef Index i, at
    cdef double scale, highest, largest = 0.0
    cdef double h = lane_of(bundle.h, lane), tol = lane_of(bundle.tol, lane)
    cdef double shrinkage = h / lane_of(bundle.rejected_step, lane)
    # A smooth error falls with the fourth power of the step or faster.
    if not lane_of(bundle.ratio, lane) > lane_of(bundle.rejected_ratio, lane) * shrinkage ** 2:
        return
    for i in range(b.states):
        at = bundle.at + i * b.width + lane
        largest = max(largest, b.peak[at])
        # Nor does the error of an unstable step fall, as a share of what it has blown up.
        if not (fabs(b.x[at]) <= b.floor[at] or fabs(b.x_next[at]) <= 2.0 * fabs(b.x[at])):
            return
    bundle.progress[lane].futile += 1
    if bundle.progress[lane].futile < FUTILE_REJECTIONS:
        if h > 1e3 * SHORTEST_STEP * fabs(lane_of(bundle.t, lane)):
            largest = 0.0
    for i in range(b.states):
        at = bundle.at + i * b.width + lane
        scale = scale_of_state(b, at)
        highest = HIGHEST_FLOOR * b.peak[at] + STATE_ROUNDING * largest / tol
        if error_of_state(b, at, h) > tol * scale and scale < highest:
            b.floor[at] = min(FLOOR_GROWTH * scale, highest)


cdef inline bint may_be_stiff(const Batch* b) noexcept nogil:
    return b.states <= MOST_STIFF_STATES


cdef inline Index implicit_cost(const Batch* b) noexcept nogil:
    cdef Index n = b.states
    return step_work(b.shape) * (2 + n // 2) + n * n * (6 + n // 8)


cdef inline Index explicit_cost(const Batch* b) noexcept nogil:
    return step_work(b.shape) * (end_of(b.pair) // 3)


cdef void review(Batch* b, Bundle* bundle, Index lane, Intervals intervals) noexcept nogil:
    """End a pass that has taken too long, or that an implicit method would finish sooner.

    The step's end and the stage before it are at one time, so they tell the fastest rate.
    """
    cdef Index i, at, most_attempts = bundle.progress[lane].most_attempts
    cdef const double* last = b.stages + end_of(b.pair) * b.span
    cdef double scale, slopes = 0.0, states = 0.0, h = lane_of(bundle.h, lane)
    cdef double left = (intervals.edges[intervals.count] - lane_of(bundle.t, lane)) / h
    cdef double needed = max(
        IMPLICIT_STEPS, <double> intervals.count, left * h / intervals.longest_step
    )
    each(&bundle.next_review)[lane] += REVIEW
    if lane_of(bundle.attempts, lane) > most_attempts:
        end_pass(bundle, lane, EXHAUSTED)
    if b.pair == RODAS:
        return
    for i in range(b.states):
        at = bundle.at + i * b.width + lane
        scale = scale_of_state(b, at)
        slopes = max(slopes, fabs(last[at] - last[at - b.span]) / scale)
        states = max(states, fabs(b.x_next[at] - b.stage_x[at]) / scale)
    if not h * slopes > STIFF_PRODUCT * end_of(b.pair) * states:
        return
    if not may_be_stiff(b):
        if left > most_attempts:
            end_pass(bundle, lane, EXHAUSTED)
    elif left * explicit_cost(b) > needed * implicit_cost(b):
        end_pass(bundle, lane, STIFF)


cdef outlined inspect(Batch* b, Bundle* bundle, int odd, Intervals intervals) noexcept nogil:
    """Look at the attempts of the lanes in `odd`, before they are taken or rejected."""
    cdef Index lane
    cdef double ratio
    for lane in range(PACK_WIDTH):
        if not odd >> lane & 1:
            continue
        ratio = lane_of(bundle.ratio, lane)
        if lane_of(bundle.attempts, lane) >= lane_of(bundle.next_review, lane):
            review(b, bundle, lane, intervals)
        if ratio != ratio:
            flush(b, bundle, lane)
        elif ratio > 1.0:
            if lane_of(bundle.rejections, lane):
                raise_floors(b, bundle, lane)
        elif lane_of(bundle.lowest, lane) < 0.0:
            each(&bundle.share)[lane] = share_above_zero(b, bundle, lane)


cdef outlined collapse(Bundle* bundle, int tiny, double end) noexcept nogil:
    """End the passes whose next step is too short to move the time, unless an edge made it so."""
    cdef Index lane
    for lane in range(PACK_WIDTH):
        if tiny >> lane & 1 and bundle.progress[lane].ending == RUNNING:
            if lane_of(bundle.rejections, lane) or lane_of(bundle.reached, lane) < end:
                end_pass(bundle, lane, COLLAPSED)
            each(&bundle.step)[lane] = 2.0 * SHORTEST_STEP * fabs(lane_of(bundle.t, lane))


cdef outlined turn_negative(Bundle* bundle, int negative) noexcept nogil:
    cdef Index lane
    for lane in range(PACK_WIDTH):
        if negative >> lane & 1 and bundle.progress[lane].ending == RUNNING:
            end_pass(bundle, lane, NEGATIVE)
