# Leaps: many events at once. Those who leave a state are drawn from it as one multinomial, so no
# count turns negative (Tian and Burrage, 2004, doi 10.1063/1.1810475). The rates are read at the
# middle of the leap, so the error of the mean falls with the square of its length (Anderson,
# Ganguly and Kurtz, 2011, doi 10.1214/10-AAP756).

cdef enum:
    TOGETHER = 4  # members that leap in turn


cdef inline inlined add_flows(Path* path, bint mixed) noexcept nogil:
    """Into and out of each state: by the channels that leap if `mixed`, and else by all."""
    cdef Index j
    cdef double rate
    for j in range(path.states + 1):
        path.inflow[j] = path.outflow[j] = 0.0
    for j in range(path.count):
        rate = checked(path, j, path.rates[j]) if path.x[path.channels[j].source] else 0.0
        if not mixed or path.leaping[j]:
            path.outflow[path.channels[j].source] += rate
            path.inflow[path.channels[j].target] += rate


cdef inline inlined predict_middle(Path* path, double length, bint mixed) noexcept nogil:
    """Put it in the registers. What leaves a state is damped, so that it stays positive."""
    cdef Index i
    cdef double moved, half = 0.5 * length
    cdef double* damping = path.outflow
    cdef double* middle = path.before
    cdef const Channel* each
    for i in range(path.states):
        damping[i] = path.x[i] / (path.x[i] + half * path.outflow[i]) if path.outflow[i] else 0.0
        middle[i] = path.x[i]
    damping[path.states] = 1.0
    for i in range(path.count):
        each = path.channels + i
        if (not mixed or path.leaping[i]) and 0.0 < path.rates[i] < OUTSIDE:
            moved = half * path.rates[i] * damping[each.source]
            middle[each.source] -= moved
            middle[each.target] += moved
    for i in range(path.states):
        path.r[1 + i] = max(middle[i], 0.0)


cdef inline double expected_in(Path* path, Index channel, double length, bint mixed) noexcept nogil:
    return length * positive(path.rates[channel]) if not mixed or path.leaping[channel] else 0.0


cdef inline inlined draw_leaving(
    Path* path, Index first, Index last, double length, double mass, bint mixed
) noexcept nogil:
    """For one source's channels. Each person's chance of one is what it expects over `mass`.
    Arrivals wait in `inflow`."""
    cdef Index j, source = path.channels[first].source
    cdef bint outside = source == path.states
    cdef double moved, expected, people = POISSON_TRIALS if outside else path.x[source]
    for j in range(first, last):
        expected = expected_in(path, j, length, mixed)
        if expected == 0.0 or people == 0.0:
            continue
        if expected > MOST_PEOPLE and outside:
            fail(path, TOO_MANY, path.channels[j].target, expected)
            continue
        if path.on_average:
            moved = people * min(expected / mass, 1.0)
        else:
            moved = binomial(&path.random, people, expected / mass)
        people, mass = people - moved, max(mass - expected, 1e-300)
        path.inflow[path.channels[j].target] += moved
        path.firings[j] += moved
        path.size += moved * path.to_size[j]
        path.inflow[path.states + 1] += moved * path.to_watched[j]
    if not outside:
        path.x[source] = people


cdef inline inlined draw_leap(Path* path, double length, bint mixed, bint is_map) noexcept nogil:
    """A map may take more from a state than it holds, if its arrivals make up for it. Such a state
    waits for a second round, in which they too may leave, at the chance that keeps the mean."""
    cdef Index i, j, first, last, source, turn
    cdef double total, people
    cdef double* expected_arrivals = path.outflow
    cdef bint waiting = False
    for i in range(path.states + 2):  # the last is the change of what is watched
        path.inflow[i] = 0.0
    if is_map:
        clear(expected_arrivals, path.states + 1)
    for turn in range(2):
        first = 0
        while first < path.count:
            source, last, total = path.channels[first].source, first, 0.0
            while last < path.count and path.channels[last].source == source:
                total += expected_in(path, last, length, mixed)
                last += 1
            if is_map and turn == 0:
                path.leaping[first] = total > path.x[source] * (1.0 + RATE_ROUNDING)
                waiting |= path.leaping[first]
            if not is_map or path.leaping[first] == turn:
                people = POISSON_TRIALS if source == path.states else path.x[source]
                if turn:
                    people += expected_arrivals[source]
                    path.x[source], path.inflow[source] = path.x[source] + path.inflow[source], 0.0
                    if total > people * (1.0 + RATE_ROUNDING):
                        fail(path, OVERDRAWN, source, total - people)
                draw_leaving(path, first, last, length, max(people, total), mixed)
                for j in range(first, last if is_map else first):
                    expected_arrivals[path.channels[j].target] += expected_in(path, j, 1.0, False)
            first = last
        if not waiting:
            break
    for i in range(path.states):
        path.x[i] += path.inflow[i]
        path.r[1 + i] = path.x[i]
        if path.x[i] > MOST_PEOPLE:
            fail(path, TOO_MANY, i, path.x[i])
    watch_change(path, path.inflow[path.states + 1])


cdef void map_step(Path* path, double stop) noexcept nogil:
    """The chain binomial: each flow's value is the number that it is expected to move."""
    cdef Index j
    read_rates(path, path.clock)
    for j in range(path.count):
        checked(path, j, path.rates[j])
    if not path.failure:
        path.clock = stop
        draw_leap(path, 1.0, False, True)


cdef inline double end_of_leap(Path* path, double stop, double length) noexcept nogil:
    # Where a leap is too short for the clock, the rates have run away.
    if not path.clock + length > path.clock:
        fail(path, TOO_MANY, path.states, INFINITY)
    return stop if path.clock + 1.000001 * length >= stop else path.clock + length


cdef void leap_until(Path* paths, Index count, double stop, Watch watch) noexcept nogil:
    """Each part of a leap waits for the part before, so several members take turns at each."""
    cdef Path* moving[TOGETHER]
    cdef Path* path
    cdef Index i, left
    while True:
        left = 0
        for i in range(count):
            if paths[i].clock < stop and not paths[i].failure:
                moving[left] = paths + i
                left += 1
                read_rates(paths + i, paths[i].clock)
        if not left or must_stop(watch, left * (2 * paths.program.length + 16 * paths.count)):
            return
        for i in range(left):
            path = moving[i]
            add_flows(path, False)
            path.length = stop - path.clock
            if path.tolerance:
                path.length = shortened_if_steep(path, longest_leap(path, path.length))
        for i in range(left):
            predict_middle(moving[i], moving[i].length, False)
        for i in range(left):
            read_rates(moving[i], moving[i].clock + 0.5 * moving[i].length)
        for i in range(left):
            path = moving[i]
            if not path.failure:
                path.clock = end_of_leap(path, stop, path.length)
                draw_leap(path, path.length, False, False)
