# Event by event: the direct method of Gillespie (1977), doi 10.1021/j100540a008, with the graph of
# dependencies of Gibson and Bruck (2000), doi 10.1021/jp993732q.
#
# Where rates depend on the time, candidates come at the rates' upper bounds over a window, and each
# is kept with the chance that its true rate gives: Lewis and Shedler (1979),
# doi 10.1002/nav.3800260304.

cdef enum:
    EVENTS_BETWEEN_POLLS = 2048
    ENDLESS = 2000000000  # events, in one call

# The candidates in a window, on average, for which the bounds leave the rate to be read.
cdef double DOUBTFUL_CANDIDATES = 2.0
cdef double SHORTEST_WINDOW = 1e-13  # as a share of the time


cdef inline inlined_number set_rate(
    Path* path, Index channel, bint timed, bint mixed
) noexcept nogil:
    cdef double rate
    if mixed and path.leaping[channel]:
        rate = 0.0
    elif not timed:
        rate = checked(path, channel, path.rates[channel])
    else:
        rate = path.ranges[path.program.results + channel].high
        if not rate < OUTSIDE and path.x[path.channels[channel].source] != 0.0:
            path.unbounded, rate = True, 0.0
        rate = checked(path, channel, rate)
    path.sums.levels[0][channel] = rate
    return rate


cdef inline inlined set_rates(Path* path, bint timed, bint mixed) noexcept nogil:
    cdef Index channel
    cdef double total = set_rate(path, 0, timed, mixed)
    for channel in range(1, path.count):
        total += set_rate(path, channel, timed, mixed)
    if path.sums.top:
        add_all(&path.sums)
    else:  # which spares the next event a wait for the rates to be stored and read
        path.sums.total = total


cdef inline inlined update_rates(
    Path* path, const Channel* fired, bint timed, bint mixed
) noexcept nogil:
    cdef Index i
    cdef const int* changed = path.dependents + fired.first
    if timed:
        run_on_ranges(
            path.program.sections[<int> FORWARD] if fired.update < 0 else path.code + fired.update,
            path.ranges,
        )
    elif fired.update < 0:
        scalar.execute(path.program, FORWARD, path.r)
    else:
        scalar.interpret(path.program, path.code + fired.update, path.r)
    if fired.update < 0:
        set_rates(path, timed, mixed)
        return
    for i in range(fired.count):
        set_rate(path, changed[i], timed, mixed)
    add_above(&path.sums, changed, fired.count)


cdef bint is_kept(Path* path, Index channel) noexcept nogil:
    cdef double level = uniform(&path.random) * path.sums.levels[0][channel]
    if level < path.ranges[path.program.results + channel].low:
        return True
    read_rates(path, path.clock)
    return level < checked(path, channel, path.rates[channel])


cdef inline inlined move_one(
    Path* path, Index state, double change, bint timed, bint mixed
) noexcept nogil:
    # The outside's change goes to the time's register, which is set before each reading.
    cdef Index register = state + 1 if state < path.states else 0
    cdef double moved
    path.x[state] += change
    path.r[register] += change
    if timed and register:
        path.ranges[register] = Range(path.r[register], path.r[register])
    if mixed and path.is_read[state]:
        moved = fabs(path.x[state] - path.before[state])
        if moved > path.least_leaping + 2.0 * path.tolerance * path.before[state]:
            path.leap_end = path.clock


cdef inline inlined follow_leaping(Path* path, const Channel* fired, bint timed) noexcept nogil:
    """Take up what an event has done to the rates of the channels that leap."""
    cdef Index i, j
    cdef double rate
    for i in range(path.count if fired.update < 0 else fired.count):
        j = i if fired.update < 0 else path.dependents[fired.first + i]
        if not path.leaping[j]:
            continue
        if timed:  # where an event updates the bounds alone
            read_rates(path, path.leap_start + 0.5 * path.length)
        rate, timed = positive(path.rates[j]), False
        path.rate_changes[j] += (path.mean_rates[j] - rate) * (path.clock - path.leap_start)
        path.mean_rates[j] = rate
        if rate > path.most_rates[j]:
            path.leap_end = path.clock


cdef inline inlined_test take_event(
    Path* path, Index channel, bint timed, bint mixed
) noexcept nogil:
    """Unless rounding has chosen it, or there is nobody to move, or it is thinned out."""
    cdef const Channel* fired = path.channels + channel
    if path.sums.levels[0][channel] == 0.0 or path.x[fired.source] == 0.0:
        return False
    if timed and not is_kept(path, channel):
        return False
    move_one(path, fired.source, -1.0, timed, mixed)
    move_one(path, fired.target, 1.0, timed, mixed)
    path.firings[channel] += 1.0
    path.size += path.to_size[channel]
    watch_change(path, path.to_watched[channel])
    return True


cdef inline inlined_index fire(
    Path* path, double stop, Index most, bint timed, bint mixed
) noexcept nogil:
    """Up to so many events before `stop`. Returns how many are left over, if any, and leaves the
    clock at the last, so that a stop at which nothing changes has no effect on a member."""
    cdef Index channel
    while most and path.sums.total * (stop - path.clock) > path.waiting:
        most -= 1
        path.clock = min(path.clock + path.waiting / path.sums.total, stop)
        channel = choose(&path.sums, uniform(&path.random))
        path.waiting = exponential(&path.random)
        if take_event(path, channel, timed, mixed):
            update_rates(path, path.channels + channel, timed, mixed)
            if mixed:
                follow_leaping(path, path.channels + channel, timed)
        if path.failure or (timed and path.unbounded) or (mixed and path.leap_end < stop):
            return 0
    return most


cdef inline inlined_index fire_among_few(
    Path* path, double stop, Index most, Index count
) noexcept nogil:
    """`fire` for a constant number of channels that ignore the time. All of them are updated after
    each event, and what passes from one event to the next stays in local variables."""
    cdef Generator random = path.random
    cdef double clock = path.clock, waiting = path.waiting, total = path.sums.total
    cdef double level, least
    cdef double* rates = path.sums.levels[0]
    cdef Index i
    while most and total * (stop - clock) > waiting:
        most -= 1
        clock = min(clock + waiting / total, stop)
        level, waiting, path.clock = uniform(&random) * total, exponential(&random), clock
        # On a branch the processor goes on with a guess, which is right half the time.
        if level < rates[0]:
            take_event(path, 0, False, False)
        elif count == 2 or level < rates[0] + rates[1]:
            take_event(path, 1, False, False)
        elif count == 3 or level < rates[0] + rates[1] + rates[2]:
            take_event(path, 2, False, False)
        else:
            take_event(path, 3, False, False)
        scalar.execute(path.program, FORWARD, path.r)
        total = least = rates[0] = path.rates[0]
        for i in range(1, count):
            rates[i] = path.rates[i]
            total, least = total + path.rates[i], min(least, path.rates[i])
        if not (least >= 0.0 and total < OUTSIDE):
            set_rates(path, False, False)
            total, most = path.sums.total, 0 if path.failure else most
    path.random, path.clock, path.waiting, path.sums.total = random, clock, waiting, total
    return most


cdef inline inlined settle(Path* path, double stop) noexcept nogil:
    """Move the clock on, as the rates are about to change."""
    path.waiting = max(path.waiting - path.sums.total * (stop - path.clock), 0.0)
    path.clock = stop


cdef void open_window(Path* path, double stop, bint mixed) noexcept nogil:
    """The longest, up to twice the last, over which the bounds are close."""
    cdef Index j
    cdef double doubt, width = min(2.0 * path.window, stop - path.clock)
    cdef double shortest = SHORTEST_WINDOW * max(fabs(path.clock), fabs(stop))
    cdef const Range* bounds = path.ranges + path.program.results
    read_rates(path, path.clock)
    for j in range(path.count):
        checked(path, j, path.rates[j])
    while True:
        path.window_end = stop if width >= stop - path.clock else path.clock + width
        bound_rates(path, path.window_end if width > shortest else path.clock)
        path.unbounded, doubt = False, 0.0
        set_rates(path, True, mixed)
        for j in range(path.count):
            doubt += path.sums.levels[0][j] - min(max(bounds[j].low, 0.0), path.sums.levels[0][j])
        if width <= shortest or (doubt * width <= DOUBTFUL_CANDIDATES and not path.unbounded):
            break
        width = path.window = 0.5 * width
    path.window, path.unbounded = max(width, path.window), False


cdef Index fire_until(Path* path, double stop, Index most, bint mixed, Watch watch) noexcept nogil:
    """As `fire`. With `mixed`, for the channels that do not leap."""
    cdef Index some, left, work = 16 + path.program.length // (1 + path.sums.top * BRANCHES)
    cdef double end = stop
    if not path.timed and (mixed or not path.summed):
        if not mixed:
            read_rates(path, path.clock)
        set_rates(path, False, mixed)
        path.summed = not mixed
    path.window_end = path.clock
    while most and not path.failure:
        some = min(most, <Index> EVENTS_BETWEEN_POLLS)
        if path.timed:
            if path.clock >= path.window_end or path.unbounded:
                open_window(path, stop, mixed)
            end = path.window_end
            left = fire(path, end, some, True, mixed)
        elif mixed:
            left = fire(path, end, some, False, True)
        elif path.count == 2:
            left = fire_among_few(path, end, some, 2)
        elif path.count == 3:
            left = fire_among_few(path, end, some, 3)
        elif path.count == 4:
            left = fire_among_few(path, end, some, 4)
        else:
            left = fire(path, end, some, False, False)
        most -= (some - left) * (most < ENDLESS)
        if must_stop(watch, (1 + some - left) * work) or (mixed and path.leap_end < stop):
            break
        if left and (path.timed or mixed):
            settle(path, end)
        if left and end == stop:
            break
    return most
