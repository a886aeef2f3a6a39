# Screening of fixed steps: a cheap sign that a member may be inaccurate. Python then measures the
# error of those members alone, against a run under error control.
#
# At a few steps, RK4's result is compared with Simpson's rule over a cubic through the step's ends.
# That rule is of the same order with a smaller constant, so the defect is about the step's error.

cdef struct Screen:
    # By block and state.
    real* before  # at the start of the step that is probed
    real* probed  # after the last probe
    real* slope  # there
    real* peak
    real* seeded  # 1 for a state that does not start at 0
    real* defects  # summed over the steps
    real* work  # three rows of states and flows
    piece[BLOCKS * PIECES] relative  # the sum of the defects, each over its state's size then
    Index last  # the step of the last probe


cdef inline inlined start_screen(Shape shape, Screen* screen, const real* x) noexcept nogil:
    cdef Index i, count = BLOCKS * shape.states
    cdef piece size
    for i in range(count * PIECES):
        size = absolute((<const piece*> x)[i])
        (<piece*> screen.peak)[i] = size
        (<piece*> screen.seeded)[i] = size / (size + 1e-300)
    copy(screen.probed, x, count)
    fill(screen.slope, count, 0.0)
    fill(screen.defects, count, 0.0)
    fill(<real*> screen.relative, BLOCKS, 0.0)
    screen.last = -1


cdef inline inlined probe_block(
    Frame* frame, Screen* screen, Index block, const piece* after, double steps
) noexcept nogil:
    """After a step that stands for so many steps."""
    cdef Index i, j, state
    cdef Index n = frame.shape.states, rows = n + frame.shape.flows, at = block * n
    cdef double h = frame.h
    cdef const piece* before = <piece*> (screen.before + at)
    cdef piece* first = <piece*> screen.work
    cdef piece* last = <piece*> (screen.work + rows)
    cdef piece* middle = <piece*> (screen.work + 2 * rows)
    cdef piece* probed = <piece*> (screen.probed + at)
    cdef piece* slope = <piece*> (screen.slope + at)
    cdef piece* peak = <piece*> (screen.peak + at)
    cdef piece* defects = <piece*> (screen.defects + at)
    cdef piece defect, unexplained, worst
    derivative(frame, 0, block, <real*> before, <real*> first, <real*> first + n)
    derivative(frame, 3, block, <real*> after, <real*> last, <real*> last + n)
    for i in range(n * PIECES):
        # A change that the slopes on either side do not explain happened between the probes.
        unexplained = absolute(before[i] - probed[i]) - (6.0 * steps * h) * greater(
            absolute(first[i]), slope[i]
        )
        defects[i] = defects[i] + 0.01 * greater(unexplained, constant(0.0))
        probed[i] = 0.5 * (before[i] + after[i]) + (0.125 * h) * (first[i] - last[i])
    derivative(frame, 1, block, <real*> probed, <real*> middle, <real*> middle + n)
    for j in range(PIECES):
        worst = constant(0.0)
        for state in range(n):
            i = state * PIECES + j
            defect = steps * absolute(
                after[i] - before[i] - (h / 6.0) * (first[i] + 4.0 * middle[i] + last[i])
            )
            probed[i], slope[i] = after[i], absolute(last[i])
            peak[i] = greater(absolute(after[i]), peak[i])
            defects[i] = defects[i] + defect
            # While a seed grows, its relative error shifts the whole epidemic in time.
            worst = greater(defect * (<piece*> (screen.seeded + at))[i] / (peak[i] + 1e-300), worst)
        # That of the first step is mostly of the seed's settling among the states, which fades.
        worst = worst if screen.last >= 0 else 0.25 * worst
        screen.relative[block * PIECES + j] = screen.relative[block * PIECES + j] + worst


cdef inline outlined probe(Frame frame, Screen* screen, const real* x, Index step) noexcept nogil:
    cdef Index block
    frame.shape = shape_of(frame.shape)
    for block in range(BLOCKS):
        probe_block(
            &frame, screen, block, <const piece*> (x + block * frame.shape.states),
            step - screen.last,
        )
    screen.last = step


cdef inline inlined finish_screen(Shape shape, Screen* screen) noexcept nogil:
    """Leave in `relative` the larger of it and of any state's defects over its peak."""
    cdef Index block, j, i
    cdef const piece* peak
    cdef const piece* defects
    cdef piece largest, worst, share
    for block in range(BLOCKS):
        for j in range(PIECES):
            peak = <piece*> (screen.peak + block * shape.states) + j
            defects = <piece*> (screen.defects + block * shape.states) + j
            largest, worst = constant(1e-280), screen.relative[block * PIECES + j]
            for i in range(shape.states):
                largest = greater(peak[i * PIECES], largest)
            for i in range(shape.states):
                share = defects[i * PIECES] / (peak[i * PIECES] + 1e-12 * largest)
                worst = greater(share, worst) + (share - share)  # which keeps a NaN
            screen.relative[block * PIECES + j] = worst
