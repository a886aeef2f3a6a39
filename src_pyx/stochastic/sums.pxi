# A tree of sums over the channels' rates, from which one is chosen. Choosing and updating take time
# in the log of their number. A sum is always added afresh, so no rounding builds up.

cdef enum:
    BRANCHES = 8
    MOST_LEVELS = 12


cdef struct Sums:
    double* levels[MOST_LEVELS]  # the rates first, each padded with zeros to whole groups
    Index counts[MOST_LEVELS]
    Index top  # the level of one group
    double total


cdef Index lay_out_sums(Sums* sums, Index count, double* zeros) noexcept nogil:
    """Returns how many of the zeros it takes."""
    cdef Index groups, size = 0
    sums.top = 0
    while True:
        groups = max((count + BRANCHES - 1) // BRANCHES, 1)
        sums.levels[sums.top], sums.counts[sums.top] = zeros + size, count
        size += groups * BRANCHES
        if groups == 1:
            return size
        sums.top, count = sums.top + 1, groups


cdef inline inlined add_group(Sums* sums, Index level, Index group) noexcept nogil:
    cdef const double* v = sums.levels[level] + group * BRANCHES
    sums.levels[level + 1][group] = (
        ((v[0] + v[1]) + (v[2] + v[3])) + ((v[4] + v[5]) + (v[6] + v[7]))
    )


cdef inline inlined add_top(Sums* sums) noexcept nogil:
    cdef Index i
    cdef const double* values = sums.levels[sums.top]
    cdef double total = values[0]
    for i in range(1, sums.counts[sums.top]):
        total += values[i]
    sums.total = total


cdef inline inlined add_all(Sums* sums) noexcept nogil:
    cdef Index level, group
    for level in range(sums.top):
        for group in range(sums.counts[level + 1]):
            add_group(sums, level, group)
    add_top(sums)


cdef inline inlined add_above(Sums* sums, const int* changed, Index count) noexcept nogil:
    """`changed` are places among the rates, in rising order."""
    cdef Index level, i, group, last
    for level in range(sums.top):
        last = -1
        for i in range(count):
            group = changed[i] >> (3 * (level + 1))
            if group != last:
                add_group(sums, level, group)
                last = group
    add_top(sums)


cdef inline inlined_index choose(const Sums* sums, double share) noexcept nogil:
    """Rounding may pick a rate of 0."""
    cdef Index level, i, passed, place = 0, width = sums.counts[sums.top]
    cdef double so_far, before, left = share * sums.total
    cdef const double* values
    for level in range(sums.top, -1, -1):
        values, so_far, before, passed = sums.levels[level] + place * BRANCHES, 0.0, 0.0, 0
        # No branch, since none could be predicted.
        for i in range(width - 1):
            so_far += values[i]
            passed += so_far <= left
            if level:
                before += values[i] * (so_far <= left)
        place = min(place * BRANCHES + passed, sums.counts[level] - 1)
        left, width = left - before, BRANCHES
    return place
