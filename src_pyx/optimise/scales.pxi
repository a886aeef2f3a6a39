# The size by which each constraint's violation is measured. A group is one limit over all steps,
# or one budget.

# A constraint is met if it holds to this share of its scale.
cdef double MET_TOLERANCE = 1e-6
CONSTRAINT_TOLERANCE = MET_TOLERANCE


cdef inline Index groups_of(Transcription nlp) noexcept nogil:
    return nlp.limit_count + nlp.budget_count


cdef inline Index group_at(Transcription nlp, Index constraint) noexcept nogil:
    cdef Index limits = nlp.constraint_count - nlp.budget_count
    return constraint % nlp.limit_count if constraint < limits else (
        nlp.limit_count + constraint - limits
    )


cdef inline bint is_floor(Transcription nlp, Index group) noexcept nogil:
    return group < nlp.limit_count and nlp.floors[group] >= 0


cdef inline double slack_of(Transcription nlp, Index c, double value) noexcept nogil:
    return min(nlp.high[c] - value, value - nlp.low[c])


cdef inline bint nearer_high(Transcription nlp, Index c, double value) noexcept nogil:
    return nlp.high[c] - value < value - nlp.low[c]


cdef inline double bound_size(Transcription nlp, Index c, double value) noexcept nogil:
    """Of the bound that is nearer to the value, or that it breaks."""
    return nlp.sizes[<Index> nearer_high(nlp, c, value), c]


cdef inline bint near_floor(Transcription nlp, Index c, double value) noexcept nogil:
    return is_floor(nlp, group_at(nlp, c)) and not nearer_high(nlp, c, value)


cdef void find_scales(
    Transcription nlp, const double* values, Index stride, const double* given, double* scales
) noexcept nogil:
    """A constraint's scale is the size of its bound. A bound of 0 has none, and takes the scale
    `given` for its group. A floor takes its state's peak, as `turned_negative` has the last word
    on it. `scales` has room for those peaks at its end."""
    cdef Index c, group
    cdef double* peaks = scales + nlp.constraint_count
    cdef bint sizeless = False
    for c in range(nlp.constraint_count):
        scales[c] = bound_size(nlp, c, values[c * stride])
        sizeless |= scales[c] == 0.0
    if not sizeless:
        return
    scalar.copy(peaks, given, groups_of(nlp))
    for c in range(nlp.constraint_count):
        group = group_at(nlp, c)
        peaks[group] = max(peaks[group], fabs(values[c * stride]))
    for c in range(nlp.constraint_count):
        if scales[c] == 0.0:
            group = group_at(nlp, c)
            scales[c] = (
                peaks[group] if near_floor(nlp, c, values[c * stride]) else given[group]
            ) or 1.0
