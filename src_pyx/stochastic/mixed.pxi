# A mixed leap. Channels that touch a small count first fire one by one, with the large counts at
# their predicted middle. The others then leap, at the means of their rates over those events.
# An event cuts the leap short if it doubles a leaping rate, or takes a count far from its start.

cdef double EVENTS_A_DRAW = 2.0  # a leap with fewer is slower than its events one by one
cdef double NEGLIGIBLE_EVENTS = 1e-3  # so few that a leap all but never passes a capacity


cdef bint treat_ends_as_small(Path* path, double unseen) noexcept nogil:
    """Of each channel that is steep however short the leap, as one into a ward that is nearly full.
    Returns whether that has left none."""
    cdef Index j, end
    cdef bint changed = True
    while changed:
        if is_steady_in_reach(path, 0.0, unseen):
            return True
        changed = False
        for j in range(path.count):
            end = path.channels[j].target
            if path.small[end] or not path.is_read[end]:
                end = path.channels[j].source
            if is_steep(path, j, unseen) and path.is_read[end] and not path.small[end]:
                path.small[end] = changed = True
    return False


cdef bint leap_pays(Path* path, double length) noexcept nogil:
    cdef Index j
    cdef double events = 0.0
    for j in range(path.count):
        events += expected_in(path, j, length, True)
    return events >= EVENTS_A_DRAW * (path.count + 4)


cdef double plan_leap(Path* path, double room) noexcept nogil:
    """Choose the channels that leap, and return the length; or 0 if single events are better."""
    cdef Index j
    cdef double length, unseen
    for j in range(path.states):
        path.small[j] = path.is_read[j] and path.x[j] < path.least_leaping
    add_flows(path, False)
    path.longest *= 1.25
    length = min(longest_leap(path, room), path.longest)
    for j in range(path.count):
        path.leaping[j] = may_leap(path, j)
    if not leap_pays(path, length):
        return 0.0
    unseen = NEGLIGIBLE_EVENTS / length
    if not is_steady_in_reach(path, length, unseen):
        if not treat_ends_as_small(path, unseen):
            return 0.0
        while not is_steady_in_reach(path, length, unseen):
            length *= 0.5
        for j in range(path.count):
            path.leaping[j] = may_leap(path, j)
    return length if leap_pays(path, length) else 0.0


cdef void mix_until(Path* path, double stop, Watch watch) noexcept nogil:
    """Leaps where they pay, and else some events of every channel."""
    cdef Index j
    cdef bint all_leap
    cdef const double* rates = path.rates
    while path.clock < stop and not (path.failure or watch.stopped):
        if path.exact_events:
            path.exact_events = fire_until(path, stop, path.exact_events, False, watch)
            if path.exact_events:
                return
            continue
        read_rates(path, path.clock)
        path.length = plan_leap(path, stop - path.clock)
        if not path.length:
            path.exact_events = 16 * (path.count + 8)
            continue
        path.leap_start, path.leap_end = path.clock, end_of_leap(path, stop, path.length)
        if path.failure or must_stop(watch, 9 * path.program.length + 16 * path.count):
            return
        all_leap, path.summed = True, False
        for j in range(path.count):
            all_leap &= path.leaping[j]
        if not all_leap:
            add_flows(path, True)
        predict_middle(path, path.length, True)
        read_rates(path, path.clock + 0.5 * path.length)
        if not all_leap:
            fire_within_leap(path, watch)
            path.rates = path.mean_rates
        path.clock = path.leap_end
        if not (path.failure or watch.stopped):
            draw_leap(path, path.length, True, False)
        path.rates = rates


cdef void fire_within_leap(Path* path, Watch watch) noexcept nogil:
    """Leaves the means of the leaping rates, and the leap's length, which the events may cut."""
    cdef Index j
    scalar.copy(path.before, path.x, path.states)
    for j in range(path.count):
        path.mean_rates[j], path.rate_changes[j] = positive(path.rates[j]), 0.0
        path.most_rates[j] = 2.0 * path.mean_rates[j] + NEGLIGIBLE_EVENTS / path.length
    fire_until(path, path.leap_end, ENDLESS, True, watch)
    if path.leap_end < path.leap_start + 0.999999 * path.length:
        # Its middle was not the predicted one, so cuts are kept rare.
        path.longest, path.length = 0.4 * path.length, path.leap_end - path.leap_start
    for j in range(path.count if path.length > 0.0 else 0):
        path.mean_rates[j] += path.rate_changes[j] / path.length
