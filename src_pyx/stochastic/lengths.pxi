# How long a leap may be. No count changes by more than a share of itself, as in Cao, Gillespie and
# Petzold (2006), doi 10.1063/1.2159468. That is enough for rates of mass action. One such as
# k * (K - H) is far steeper, so the rates are also bounded over the states that a leap may reach.

cdef double UNSEEN_EVENTS = 0.05  # that the change of a rate may hide in a leap
cdef double SPREAD_OF_RATES = 20.0  # in tolerances: two counts' product, each by its gross flows


cdef inline bint may_leap(Path* path, Index channel) noexcept nogil:
    return not (
        path.small[path.channels[channel].source] or path.small[path.channels[channel].target]
    )


cdef double longest_leap(Path* path, double room) noexcept nogil:
    """A whole part of the room."""
    cdef Index i
    cdef double x, change, speed = 0.0, length
    for i in range(path.states):
        x, change = path.x[i], fabs(path.inflow[i] - path.outflow[i])
        if not path.is_read[i]:
            continue
        if x < path.least_leaping:  # which must not grow far past that, event by event
            speed = max(speed, 2.0 * change / path.least_leaping)
        else:
            change = max(change / max(x, 1.0), 0.5 * path.outflow[i] / x if x else 0.0)
            speed = max(speed, change / path.tolerance)
    length = room / max(ceil(room * speed), 1.0)
    while path.timed and length > SHORTEST_WINDOW * fabs(path.clock + room):
        if is_steady_in_time(path, length):
            break
        length *= 0.5
    return length


cdef bint is_steady_in_time(Path* path, double length) noexcept nogil:
    """Whether the time alone changes each rate that may leap by little."""
    cdef Index j
    cdef double people, unseen
    cdef const Range* bounds = path.ranges + path.program.results
    bound_rates(path, path.clock + length)
    for j in range(path.count):
        people = min(path.x[path.channels[j].source], path.x[path.channels[j].target])
        unseen = UNSEEN_EVENTS + (path.tolerance ** 3 * people if people < OUTSIDE else 0.0)
        if may_leap(path, j) and path.x[path.channels[j].source] and not (
            bounds[j].high - bounds[j].low
            <= 4.0 * path.tolerance * min(bounds[j].high, OUTSIDE) + unseen / length
        ):
            return False
    return True


cdef inline double most_events(double expected) noexcept nogil:
    return expected + 4.0 * sqrt(expected)


cdef void bound_in_reach(Path* path, double length) noexcept nogil:
    """The rates, over the counts that a leap may reach. Chance may always add a few events. A small
    count is held where it is, as its events are followed one by one."""
    cdef Index i
    cdef double x, down, up, few = path.tolerance * path.least_leaping
    for i in range(path.states):
        x = path.x[i]
        if path.small[i]:
            down = up = 0.0
        else:
            down = max(most_events(length * path.outflow[i]), few) if path.outflow[i] else 0.0
            up = max(most_events(length * path.inflow[i]), few) if path.inflow[i] else 0.0
        path.ranges[1 + i] = Range(max(x - down, 0.0), x + up)
    bound_in_time(path, path.clock)


cdef inline bint is_steep(Path* path, Index channel, double unseen) noexcept nogil:
    """By the bounds at hand. A change of the rate by `unseen` is always let pass."""
    cdef Range rate = path.ranges[path.program.results + channel]
    cdef double allowed = SPREAD_OF_RATES * path.tolerance * max(rate.low, 0.0) + unseen
    return path.x[path.channels[channel].source] != 0.0 and not rate.high - rate.low <= allowed


cdef bint is_steady_in_reach(Path* path, double length, double unseen) noexcept nogil:
    cdef Index j
    bound_in_reach(path, length)
    for j in range(path.count):
        if is_steep(path, j, unseen):
            return False
    return True


cdef double shortened_if_steep(Path* path, double length) noexcept nogil:
    """Where every channel leaps. Bounds may never close, but hardly any event is left by then."""
    cdef Index i
    cdef double busiest = 0.0
    for i in range(path.states):
        if path.is_read[i]:
            busiest = max(busiest, path.inflow[i] + path.outflow[i])
    while busiest * length > UNSEEN_EVENTS:
        if is_steady_in_reach(path, length, UNSEEN_EVENTS / length):
            break
        length *= 0.5
    return length
